"""Queries over matches, sizes and profiles."""

import numpy as np
import pytest

import hbt_db
from tests.catalogue.truth import FINDERS, View, assert_rows, grouped
from tests.catalogue.universe import NUMBERS, PEER, empty_run, store

MATCHED = NUMBERS[-2]


def by_id(tables, finder):
    return {getattr(s, "subhalo_id", s.track_id): s for s in View(tables, finder).during(MATCHED)}


@pytest.fixture
def pairs(tables):
    ours, theirs = (by_id(tables, finder) for finder in FINDERS)
    order = sorted(tables.matches, key=lambda m: (0, m.track_id) if m.side == "own" else (1, m.subhalo_id))
    return [(m, ours.get(m.track_id), theirs.get(m.subhalo_id)) for m in order]


def test_cross_match(universe, pairs):
    expected = [(m.side, m.category, a and a.m_bound, b and b.m_bound) for m, a, b in pairs]
    assert_rows(universe.query("cross_match"), "side category m_own m_external", expected)


def test_match_summary(universe, pairs):
    expected = []
    for side in ("own", "external"):
        rows = [(m, a, b, a if side == "own" else b) for m, a, b in pairs if m.side == side]
        rows = [row for row in rows if row[-1].n_bound >= 25]
        for category, group in sorted(grouped(rows, lambda row: row[0].category).items()):
            ratio = (
                None
                if category == "unmatched"
                else np.median([a.m_bound / b.m_bound for _, a, b, _ in group])
            )
            shared = np.mean([m.n_shared > 0.95 * s.n_bound for m, *_, s in group])
            expected.append((side, category, len(group), len(group) / len(rows), ratio, shared))
    columns = "side category n fraction median_mass_ratio fraction_mostly_shared"
    assert_rows(universe.query("match_summary", min_n_bound=25), columns, expected)


def test_unilateral_matches_are_the_situations_of_appendix_d(tmp_path):
    # ID: (rank, x, the ID it is matched to, the situation). Ours are below 100.
    story = {
        0: (0, 5.0, 100, None), 100: (0, 5.0, 0, None),
        1: (1, 5.1, 100, "missed_in_central"), 101: (1, 5.2, 0, "missed_in_central"),
        2: (2, 0.001, 102, None), 102: (2, 0.001, 2, None),
        3: (3, 9.995, 102, "overlapping"), 4: (4, 0.1, 102, "missed_in_satellite"),
        5: (5, 6.0, 100, "outweighed"), 105: (5, 6.0, 5, "inner_part"),
        6: (6, 7.0, 106, None), 106: (6, 7.05, 6, None),
        7: (7, 7.05, 106, "switch"), 107: (7, 7.0, 6, "switch"),
    }  # fmt: skip
    tables = empty_run([0])
    tables["external_snapshots"].append({"finder": PEER})
    for i, (rank, x, target, situation) in story.items():
        row = {"finder": PEER, "track_id": i, "subhalo_id": i, "rank": rank, "x": x}
        tables["subhaloes" if i < 100 else "external_subhaloes"].append(row)
        match = {
            "side": "own" if i < 100 else "external",
            "category": "unilateral" if situation else "bilateral",
        }
        tables["matches"].append(row | match | {"track_id": min(i, target), "subhalo_id": max(i, target)})
    expected = [
        (min(i, target), max(i, target), situation, abs((x - story[target][1] + 5) % 10 - 5))
        for i, (_, x, target, situation) in sorted(story.items())
        if situation
    ]
    result = hbt_db.open(store(tmp_path / "d.duckdb", tables)).query("unilateral_matches")
    assert_rows(result, "track_id subhalo_id situation", [row[:3] for row in expected])
    np.testing.assert_allclose(result["separation"], [row[3] for row in expected], atol=1e-6)


@pytest.mark.parametrize("finder", FINDERS)
def test_satellite_sizes_and_density_profile(universe, tables, finder):
    subhaloes = by_id(tables, finder)
    sizes = sorted((s for s in tables.sizes if s.finder == finder), key=lambda s: s.subhalo_id)
    assert_rows(
        universe.query("satellite_sizes", finder=finder),
        "subhalo_id m_bound r_eq_over_r_tidal r_eq_002_over_r_tidal",
        [
            (s.subhalo_id, subhaloes[s.subhalo_id].m_bound, s.r_eq / s.r_tidal, s.r_eq_002 / s.r_tidal)
            for s in sizes
        ],
    )
    chosen = sizes[1].subhalo_id
    shells = [p for p in tables.profiles if (p.finder, p.subhalo_id) == (finder, chosen)]
    assert_rows(
        universe.query("density_profile", finder=finder, subhalo_id=chosen),
        "r_inner density_bound density_total",
        sorted((p.r_inner, p.density_bound, p.density_bound + p.density_background) for p in shells),
    )
