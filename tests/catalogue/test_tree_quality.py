from itertools import combinations, pairwise, permutations

import numpy as np
import pytest

import hbt_db
from hbt_db.store.connection import writing
from tests.catalogue.truth import FINDERS, View, assert_rows, distance, grouped, key, relative_velocity
from tests.catalogue.universe import SOFTENING


@pytest.fixture(params=FINDERS)
def finder(request):
    return request.param


@pytest.fixture
def view(tables, finder):
    return View(tables, finder)


def largest_first(rows):
    return sorted(rows, key=lambda s: (-s.n_bound, s.track_id, s.snapshot))


def births(view, fewest):
    firsts = (life[0] for life in view.lives.values())
    return [
        s for s in firsts if s.snapshot > view.numbers[0] and not view.into[key(s)] and s.n_bound >= fewest
    ]


def ends(view, fewest):
    lasts = (life[-1] for life in view.lives.values())
    return [s for s in lasts if s.snapshot < view.last and not view.descendant(s) and s.n_bound >= fewest]


def jumps(view, fewest):
    for life in view.lives.values():
        for s, later in pairwise(life):
            arriving = s.n_bound + sum(p.n_bound for p in view.progenitors(later) if p is not s)
            if (
                s.n_bound >= fewest
                and view.numbers.index(later.snapshot) > view.numbers.index(s.snapshot) + 1
            ):
                yield "gap", s
            if s.n_bound >= fewest and 2 * arriving < later.n_bound:
                yield "doubling", s
        for before, s, after in zip(life, life[1:], life[2:], strict=False):
            low, high = sorted([before.n_bound, after.n_bound])
            if low >= fewest and not low / 1.5 <= s.n_bound <= 1.5 * high:
                yield "spike" if s.n_bound > high else "dip", s


def growth(view, fewest):
    for track, life in sorted(view.lives.items()):
        m, t = np.array([s.m_bound for s in life]), np.array([view.epoch[s.snapshot].time for s in life])
        beta = 2 / np.pi * np.arctan((t[1:] + t[:-1]) * np.diff(m) / (np.diff(t) * (m[1:] + m[:-1])))
        counts = [min(a.n_bound, b.n_bound) >= fewest for a, b in pairwise(life)] + [False]
        for i in np.flatnonzero(counts):
            yield track, life[i].snapshot, beta[i], (beta[i + 1] - beta[i]) / 2 if counts[i + 1] else None


def test_births_from_nothing(universe, view, finder):
    result = universe.query("births_from_nothing", finder=finder)
    assert_rows(result, "snapshot track_id", map(key, largest_first(births(view, 100))))


def test_ends_without_descendant(universe, view, finder):
    result = universe.query("ends_without_descendant", finder=finder)
    assert_rows(result, "snapshot track_id", map(key, largest_first(ends(view, 30))))


def test_branch_jumps(universe, view, finder):
    found = sorted((-s.n_bound, s.track_id, s.snapshot, fault) for fault, s in jumps(view, 50))
    assert {row[-1] for row in found} == {"gap", "spike", "dip", "doubling"}
    result = universe.query("branch_jumps", finder=finder)
    assert_rows(result, "track_id snapshot fault", [row[1:] for row in found])


def test_main_branch_lengths(universe, view, finder):
    expected = [
        (s.track_id, sum(past.snapshot <= 14 for past in view.lives[s.track_id]))
        for s in view.during(14)
        if s.n_bound >= 100
    ]
    assert_rows(
        universe.query("main_branch_lengths", finder=finder, snapshot=14), "track_id length", expected
    )


def test_branching_ratio(universe, view, finder):
    counted = [s for s in view.subhaloes if s.snapshot > view.numbers[0] and s.n_bound >= 40]
    values, n = np.unique([len(view.progenitors(s)) for s in counted], return_counts=True)
    result = universe.query("branching_ratio", finder=finder, min_n_bound=40)
    assert_rows(result, "n_progenitors n fraction", zip(values, n, n / n.sum(), strict=True))


def test_mass_growth(universe, view, finder):
    assert_rows(universe.query("mass_growth", finder=finder), "track_id snapshot beta xi", growth(view, 100))


def test_mass_swaps(copy, view, finder):
    def r_half(subhalo):
        return 0.005 * 2 ** (subhalo.track_id % 7) * (1 + subhalo.snapshot % 2)

    with writing(copy) as connection:
        for table in ("subhaloes", "external_subhaloes"):
            connection.execute(
                f"UPDATE {table} SET r_half = 0.005 * 2 ** (track_id % 7) * (1 + snapshot % 2)"
            )
    expected = []
    for now, then in pairwise(view.numbers):
        steps = [(s, view.at[then, s.track_id]) for s in view.during(now) if (then, s.track_id) in view.at]
        for (g0, g1), (l0, l1) in permutations(steps, 2):
            if (
                any(
                    a.host_id == b.host_id is not None
                    and distance(a, b) < 2 * (max(map(r_half, (g0, g1))) + max(map(r_half, (l0, l1))))
                    for a, b in ((g0, l0), (g1, l1))
                )
                and g1.m_bound >= 1.3 * g0.m_bound
                and l0.m_bound >= 1.3 * l1.m_bound
                and min(g1.n_bound, l0.n_bound) >= 50
                and 0.5 <= (g1.m_bound - g0.m_bound) / (l0.m_bound - l1.m_bound) <= 2
            ):
                reverses = g0.m_bound < l0.m_bound and g1.m_bound > l1.m_bound
                expected.append((now, g0.track_id, l0.track_id, g1.m_bound, l1.m_bound, reverses))
    columns = "snapshot gainer_track_id loser_track_id m_gainer_after m_loser_after order_reversed"
    assert_rows(hbt_db.open(copy).query("mass_swaps", finder=finder, factor=1.3), columns, expected)


def test_overlapping_cores(universe, view, finder):
    hosts = grouped((s for s in view.subhaloes if s.host_id is not None), lambda s: (s.snapshot, s.host_id))
    expected = [
        (*host, *(getattr(s, "subhalo_id", s.track_id) for s in (a, b)), distance(a, b), speed)
        for host, members in sorted(hosts.items())
        for a, b in combinations(sorted(members, key=lambda s: s.rank), 2)
        if distance(a, b) < 2.8 * SOFTENING
        and (speed := np.linalg.norm(relative_velocity(a, b))) < 0.5 * max(a.v_max, b.v_max)
    ]
    columns = "snapshot host_id subhalo_id other_subhalo_id separation speed"
    assert_rows(universe.query("overlapping_cores", finder=finder), columns, expected)
    one = expected[-1][0]
    result = universe.query("overlapping_cores", finder=finder, snapshot=one)
    assert_rows(result, columns, [row for row in expected if row[0] == one])


def test_tree_quality(universe, view, finder):
    final, steps = view.during(view.last), list(growth(view, 100))
    faults = [fault for fault, _ in jumps(view, 50)]
    expected = {
        "births_from_nothing": len(births(view, 100)),
        "ends_without_descendant": len(ends(view, 30)),
        "gaps": [fault for fault, _ in jumps(view, 30)].count("gap"),
        "spikes_and_dips": faults.count("spike") + faults.count("dip"),
        "unexplained_doublings": faults.count("doubling"),
        "tracks": len(view.lives),
        "final_satellites": sum(s.rank > 0 for s in final),
        "mean_main_branch_length": np.mean([len(view.lives[s.track_id]) for s in final if s.n_bound >= 100]),
        "mean_direct_progenitors": np.mean([n for s in view.subhaloes if (n := len(view.progenitors(s)))]),
        "mean_beta": np.mean([beta for *_, beta, _ in steps]),
        "rms_xi": np.sqrt(np.mean([xi**2 for *_, xi in steps if xi is not None])),
    }
    assert_rows(universe.query("tree_quality", finder=finder), "measure value", expected.items())
