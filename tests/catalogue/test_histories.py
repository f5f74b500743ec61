"""Queries that follow tracks, and the views."""

import numpy as np
import pytest

from tests.catalogue.truth import (
    FINDERS,
    View,
    assert_rows,
    distance,
    grouped,
    key,
    offset,
    relative_velocity,
)
from tests.catalogue.universe import NUMBERS


@pytest.fixture(scope="module")
def view(tables):
    return View(tables)


@pytest.fixture(scope="module")
def eventful(tables, view):
    """Tracks that revived, sank, were quasi-haloes, and have the largest tree."""
    tracks = [next(e.track_id for e in tables.events if e.kind == kind) for kind in ("revival", "sinking")]
    tracks.append(next(s.track_id for s in view.subhaloes if s.host_id is None))
    return [*tracks, max(view.lives, key=lambda track: len(view.tree(view.lives[track][-1])))]


def test_branch_history(universe, tables, view, eventful):
    events, sources = grouped(tables.events, key), {key(s): s.n_source for s in tables.sources}
    following = dict(zip(NUMBERS, [*NUMBERS[1:], None], strict=True))
    for track in eventful:
        expected = []
        for s in view.lives[track]:
            host = view.host.get((s.snapshot, s.host_id))
            now = ", ".join(sorted(e.kind for e in events[key(s)])) or None
            later = {e.kind for e in events[following[s.snapshot], track]} & {"sinking", "disruption"}
            place = (host.central_track_id, host.m200c, distance(s, host)) if host else (None,) * 3
            epoch = (s.snapshot, view.epoch[s.snapshot].redshift)
            expected.append(
                (
                    *epoch,
                    s.m_bound,
                    s.v_max,
                    s.host_id,
                    *place,
                    sources[key(s)],
                    now,
                    min(later, default=None),
                )
            )
        assert_rows(
            universe.query("branch_history", track_id=track),
            "snapshot redshift m_bound v_max host_id central_track_id host_m200c "
            "distance n_source events ending",
            expected,
        )


def test_progenitors(universe, view, eventful):
    for life in (view.lives[track] for track in eventful):
        for top, options in ((life[-1], {}), (middle := life[len(life) // 2], {"snapshot": middle.snapshot})):
            main = [top]
            while earlier := view.progenitors(main[-1]):
                main.append(earlier[0])
            assert_rows(
                universe.query("progenitors", track_id=top.track_id, **options),
                "snapshot track_id m_bound on_main_branch",
                [(*key(s), s.m_bound, s in main) for s in view.tree(top)],
            )


def test_descendants(universe, view, eventful):
    for life in (view.lives[track] for track in eventful):
        for start, options in ((life[0], {}), (life[-1], {"snapshot": life[-1].snapshot})):
            chain = [start]
            while later := view.descendant(chain[-1]):
                chain.append(later)
            result = universe.query("descendants", track_id=start.track_id, **options)
            assert_rows(result, "snapshot track_id n_bound", [(*key(s), s.n_bound) for s in chain])


def test_host_hierarchy(universe, view):
    members = grouped(view.during(view.last), lambda s: s.host_id)
    hosts = sorted((h for h in view.hosts if h.snapshot == view.last), key=lambda h: -h.n_particles)

    def walk(host, s, above):
        yield s.track_id, len(above), distance(s, host), [*above, s.track_id]
        for child in sorted(members[host.host_id], key=lambda c: c.rank):
            if child.parent_track_id == s.track_id:
                yield from walk(host, child, [*above, s.track_id])

    assert max(s.depth for s in members[hosts[0].host_id]) > 1
    for host, options in ((hosts[0], {}), (hosts[1], {"host_id": hosts[1].host_id})):
        expected = walk(host, view.at[view.last, host.central_track_id], [])
        assert_rows(universe.query("host_hierarchy", **options), "track_id depth distance path", expected)


def test_splinter_families(universe, view):
    splinters = sorted(
        (s for s in view.links if s.kind == "splinter"), key=lambda s: (*key(s), s.descendant_track_id)
    )
    families, expected = grouped(splinters, key), {}
    for link in splinters:
        life = view.lives[link.descendant_track_id]
        heir = view.descendant(life[-1])
        masses = (view.at[key(link)].m_bound, life[0].m_bound)
        rejoined = bool(heir) and heir.track_id == link.track_id
        expected[link.descendant_track_id] = (
            *key(link),
            life[0].track_id,
            *masses,
            len(families[key(link)]) - 1,
            rejoined,
        )
    columns = "snapshot parent_track_id splinter_track_id m_parent m_splinter n_siblings rejoined"
    assert_rows(universe.query("splinter_families"), columns, expected.values())
    family = [link.descendant_track_id for link in max(families.values(), key=len)]
    assert_rows(universe.query("splinter_families", track_id=family[0]), columns, map(expected.get, family))


@pytest.mark.parametrize("finder", FINDERS)
def test_formation_times(universe, tables, finder):
    view, expected = View(tables, finder), []
    for s in (s for s in view.during(15) if s.rank == 0 and s.n_bound >= 30):
        life = view.lives[s.track_id]
        first = np.argmax(np.array([past.m_bound for past in life]) >= 0.75 * s.m_bound)
        expected.append((s.track_id, life[first].snapshot, view.epoch[life[first].snapshot].time, first == 0))
    result = universe.query("formation_times", finder=finder, snapshot=15, fraction=0.75, min_n_bound=30)
    assert_rows(result, "track_id formation_snapshot formation_time formed_at_birth", expected)


def test_backsplash(universe, tables, view):
    ejections = grouped(
        (e for e in tables.events if e.kind == "ejection" and e.snapshot <= 20), lambda e: e.track_id
    )
    expected = []
    for s in (s for s in view.during(20) if s.rank == 0 and s.track_id in ejections):
        latest = max(ejections[s.track_id], key=lambda e: e.snapshot)
        former = view.at.get((20, latest.other_track_id))
        inside = [
            (p, view.host[p.snapshot, p.host_id])
            for p in view.lives[s.track_id]
            if p.rank and p.snapshot < 20
        ]
        left = [(p, host) for p, host in inside if host.central_track_id == latest.other_track_id]
        closest = min((distance(p, host) / host.r200m for p, host in left), default=None)
        expected.append(
            (
                s.track_id,
                len(ejections[s.track_id]),
                *key(latest)[:1],
                former and distance(s, former),
                closest,
            )
        )
    columns = "track_id n_ejections ejection_snapshot distance closest_r_over_r200m"
    assert_rows(universe.query("backsplash", snapshot=20), columns, expected)


def test_mergers_view(universe, view):
    expected = []
    for link in sorted((link for link in view.links if link.kind == "merger"), key=key):
        alone = [s for s in view.lives[link.track_id] if s.rank == 0]
        secondary = alone[-1] if alone else None
        primary = secondary and view.at.get((secondary.snapshot, link.descendant_track_id))
        masses = (secondary and secondary.m_bound, primary and primary.m_bound)
        expected.append((*key(link), link.descendant_track_id, *masses, primary and masses[0] / masses[1]))
    columns = "snapshot track_id descendant_track_id m_secondary m_primary mass_ratio"
    assert_rows(universe.sql("FROM mergers ORDER BY snapshot, track_id"), columns, expected)


def test_host_links_view(universe, view):
    expected = [
        (*where, later.snapshot, later.host_id, later.rank == 0 and later.track_id == host.central_track_id)
        for where, host in sorted(view.host.items())
        if host.n_subhaloes and (later := view.descendant(view.at[host.snapshot, host.central_track_id]))
    ]
    columns = "snapshot host_id descendant_snapshot descendant_host_id is_main"
    assert_rows(universe.sql("FROM host_links ORDER BY snapshot, host_id"), columns, expected)


def test_orbits_view(universe, view):
    expected, wrapped = [], 0
    for s in sorted((s for s in view.subhaloes if s.rank > 0), key=key):
        host, epoch = view.host[s.snapshot, s.host_id], view.epoch[s.snapshot]
        central = view.at[s.snapshot, host.central_track_id]
        x = epoch.scale_factor * offset(s, central)
        v, r = relative_velocity(s, central) + epoch.hubble * x, np.linalg.norm(x)
        scaled = r / epoch.scale_factor / np.array([host.r200c, host.r200m])
        expected.append((*key(s), r, *scaled, v @ x / r, np.sqrt(v @ v - (v @ x / r) ** 2)))
        wrapped += abs(s.x - central.x) > 5
    assert wrapped
    columns = "snapshot track_id distance r_over_r200c r_over_r200m v_radial v_tangential"
    assert_rows(universe.sql("FROM orbits ORDER BY snapshot, track_id"), columns, expected)


def test_subhaloes_with_orphans_view(universe, tables, view):
    expected = []
    for row in sorted(tables.subhaloes + tables.orphans, key=key):
        past = [s for s in view.lives[row.track_id] if s.snapshot <= row.snapshot]
        peaks = (max(s.m_bound for s in past), max(s.v_max for s in past))
        expected.append((*key(row), key(row) not in view.at, *peaks, past[-1].snapshot, row.x))
    result = universe.sql("FROM subhaloes_with_orphans ORDER BY snapshot, track_id")
    assert_rows(result, "snapshot track_id is_orphan m_peak v_peak resolved_snapshot x", expected)
