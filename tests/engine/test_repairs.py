"""What the defaults add to the paper, and situations from other finders' bug reports."""

import numpy as np
import pytest

from hbt_db import HbtWarning
from tests.story import BOX, directions


def coincide(story, halo, other):
    story.fall_in(halo, into=other, offset=(0, 0, 0), velocity=(0, 0, 0))


def test_a_sunk_core_merges_and_retires(story):
    giant, dwarf = story.add_halo(2000), story.add_halo(300)
    story.snapshot()
    coincide(story, dwarf, giant)
    story.snapshot()
    story.leave(dwarf)
    story.snapshot()
    result = story.trace()
    sunk, [merger] = result.find(dwarf, 0), result.links("merger")
    assert (merger.track_id, merger.descendant_track_id, merger.n_shared) == (sunk.track_id, 0, 300)
    assert result.events(sunk.track_id)[-1] == (1, "sinking", 0)
    assert result.track(sunk.track_id).last_snapshot == 0  # sinking is final
    [first] = result.rows("FROM orphans")
    assert (first.most_bound_id, first.carrier_track_id, first.host_id) == (
        sunk.most_bound_id,
        0,
        giant.group,
    )
    assert story.trace("paper").find(dwarf, 1).track_id == sunk.track_id


def test_siblings_sink_but_cores_that_only_cross_do_not(story):
    giant, large, small, passer = (story.add_halo(n) for n in (3000, 500, 200, 200))
    story.snapshot()
    story.fall_in(large, into=giant, offset=(0.2, 0, 0))
    coincide(story, small, large)
    story.fall_in(passer, into=giant, offset=(0, 0, 0), velocity=(900, 0, 0))
    story.snapshot()
    result = story.trace()
    assert [(m.track_id, m.descendant_track_id) for m in result.links("merger")] == [(2, 1)]
    assert [s.n_bound for s in result.rows("FROM subhaloes WHERE snapshot = 1 ORDER BY rank")] == [
        3000,
        700,
        200,
    ]


def test_a_disrupted_track_revives_across_a_gap(story):
    giant, dwarf = story.add_halo(2000), story.add_halo(100)
    story.snapshot()
    story.fall_in(dwarf, into=giant)
    story.strip(dwarf, 1)
    story.snapshot()
    assert story.trace().links("merger") == []  # the giant binds none of it
    story.strip(dwarf, 0)
    story.leave(dwarf)
    story.snapshot()
    result = story.trace()
    assert result.links("merger") == result.links("splinter") == []
    assert [(m.snapshot, m.descendant_snapshot) for m in result.links("main") if m.track_id == 1] == [(0, 2)]
    assert [kind for _, kind, _ in result.events(1)] == ["birth", "disruption", "revival"]
    assert [orphan.snapshot for orphan in result.rows("FROM orphans")] == [1]
    assert result.track(1).fate == "alive"
    assert story.trace(revival=False).find(dwarf, 2).track_id == 2


def test_one_stray_core_particle_revives_nothing(story):
    dwarf, stranger = story.add_halo(100), story.add_halo(100)
    stranger.groups[:] = -1
    story.snapshot()
    leader = story.trace().find(dwarf, 0).most_bound_id - 1
    story.strip(dwarf, 1)
    story.snapshot()
    stranger.groups[:] = dwarf.groups[leader] = 5
    dwarf.offsets[leader], dwarf.kicks[leader] = 0.91 * (stranger.centre - dwarf.centre), 0
    dwarf.motions[leader] = 100 * np.sqrt(0.3 / 0.91**3 + 0.7) * dwarf.offsets[leader]
    story.snapshot()
    newborn = story.trace().rows("FROM subhaloes WHERE snapshot = 2")
    assert [(s.track_id, s.n_bound) for s in newborn] == [(1, 101)]


def test_a_swap_of_centrals_is_recorded_for_both(story):
    first, second = story.add_halo(1000), story.add_halo(600)
    story.snapshot()
    story.fall_in(second, into=first)
    story.snapshot()
    first.groups[first.outer(0.7)] = -1
    story.strip(first, 0.7)
    story.snapshot()
    result = story.trace()
    assert (result.events(0)[-1], result.events(1)[-1]) == ((2, "central_swap", 1), (2, "central_swap", 0))


def test_a_shocked_core_does_not_cost_the_envelope(story):
    giant, dwarf = story.add_halo(3000), story.add_halo(400)
    story.snapshot()
    story.fall_in(dwarf, into=giant, velocity=(0, 2000, 0))
    dwarf.kicks[:100] = [300, 0, 0]
    story.snapshot()
    assert story.trace().find(dwarf, 1).n_bound > 380
    assert story.trace(frame="core").find(dwarf, 1).n_bound < 250


def test_the_core_outvotes_a_larger_fragment(story):
    core, envelope = story.add_halo(200, radius=0.005), story.add_halo(500, radius=0.08)
    coincide(story, envelope, core)
    story.snapshot()
    story.leave(envelope)
    story.snapshot()
    assert story.trace().find(core, 1).track_id == 0
    assert story.trace("paper").find(envelope, 1).track_id == 0


@pytest.mark.parametrize("stray_group", [-1, 1])
def test_most_bound_particle_alone_outside_its_group(story, stray_group):
    halo, _ = story.add_halo(300), story.add_halo(300)
    story.snapshot()
    halo.groups[story.trace().find(halo, 0).most_bound_id - 1] = stray_group
    story.snapshot()
    result = story.trace()
    assert [track.track_id for track in result.rows("FROM tracks")] == [0, 1]
    assert (result.find(halo, 1).track_id, result.find(halo, 1).host_id) == (0, 0)


@pytest.mark.parametrize("preset", [None, "paper"])
def test_satellite_partly_in_another_group_and_partly_in_none(story, preset):
    giant, dwarf, neighbour = story.add_halo(2000), story.add_halo(400), story.add_halo(800)
    story.snapshot()
    story.fall_in(dwarf, into=giant)
    neighbour.centre = dwarf.centre + np.array([0.05, 0, 0])
    dwarf.groups[250:330], dwarf.groups[330:] = neighbour.group, -1
    story.snapshot()
    story.snapshot()
    result = story.trace(preset)
    members = [i for row in result.rows("FROM bound_particles WHERE snapshot = 1") for i in row.particle_ids]
    assert len(members) == len(set(members))
    assert result.find(dwarf, 1).n_bound == (250 if preset else 320)
    assert result.catalogue.check() == []


@pytest.mark.parametrize("n_missing", [10, 300])
def test_missing_ids_are_counted_and_reported(story, n_missing):
    giant, dwarf = story.add_halo(2000), story.add_halo(300)
    story.snapshot()
    dwarf.present[np.array(story.trace().find(dwarf, 0).particle_ids[:n_missing]) - 2001] = False
    story.fall_in(dwarf, into=giant)
    story.snapshot()
    with pytest.warns(HbtWarning, match=f"Snapshot 1: {n_missing} collisionless particles"):
        result = story.trace()
    assert [(s.n_missing, s.n_missing_cores) for s in result.rows("FROM snapshots ORDER BY 1")] == [
        (0, 0),
        (n_missing, 1),
    ]
    if n_missing == 300:
        [orphan] = result.rows("FROM orphans")
        assert (orphan.x, orphan.vx, orphan.host_id, orphan.carrier_track_id) == (None,) * 4
        assert result.links("merger") == []
    else:
        assert (result.find(dwarf, 1).track_id, result.find(dwarf, 1).n_bound) == (1, 290)
    assert result.catalogue.check() == []


@pytest.mark.parametrize("count", [50, 600])
def test_fifty_particles_at_one_point(story, count):
    halo = story.add_halo(count)
    halo.offsets[:50] = halo.motions[:50] = 0
    story.snapshot()
    story.snapshot()
    found = story.trace().find(halo, 1)
    assert (found.track_id, found.n_bound, sorted(found.particle_ids[:50])) == (0, count, list(range(1, 51)))
    assert np.isfinite([found.v_max, found.potential_energy, found.kinetic_energy, found.spin]).all()


def test_one_label_for_all_particles_is_warned_of(story):
    story.add_halo(100)
    story.snapshot()
    with pytest.warns(HbtWarning, match="every particle has the same group label.*groups=fof"):
        story.trace()


def test_a_centre_on_the_edge_is_stored_inside_the_box(story):
    halo = story.add_halo(100, at=(BOX - 1e-9, 0, 25))
    halo.offsets[:5] = halo.motions[:5] = 0
    story.snapshot()
    result = story.trace()
    for row in (result.find(halo, 0), *result.rows("FROM hosts")):
        assert (row.x, row.y) == (BOX - 1e-9, 0)


def test_gas_and_new_stars_stay_with_the_satellite_they_are_in(story):
    giant, dwarf, baryons = story.add_halo(2000), story.add_halo(400), story.add_halo(60, radius=0.005)
    baryons.types[:40], baryons.types[40:], baryons.present[:] = 0, 4, False
    baryons.masses *= 0.2
    baryons.motions *= 0.1
    story.snapshot()
    story.fall_in(dwarf, into=giant, offset=(0.3, 0, 0), velocity=(0, 900, 0))
    coincide(story, baryons, dwarf)
    baryons.present[:] = True
    story.snapshot()
    baryons.types[:10] = 4
    story.snapshot()
    result = story.trace()
    first, second = result.rows("FROM subhaloes WHERE rank = 1 ORDER BY snapshot")
    assert (first.n_bound_by_type[:5], second.n_bound_by_type[:5]) == (
        [40, 400, 0, 0, 20],
        [30, 400, 0, 0, 30],
    )
    assert first.m_bound_by_type[0] == pytest.approx(40 * 2e8)
    assert first.most_bound_id not in baryons.ids[:40]


def test_hot_gas_is_unbound_only_if_thermal_energy_counts(story):
    halo = story.add_halo(300)
    halo.types[250:] = 0
    story.snapshot(thermal_energies=lambda h: np.where(h.types == 0, 1e7, 0))
    assert story.trace(thermal_energy=False).find(halo, 0).n_bound == 300
    assert story.trace().find(halo, 0).n_bound == 250


def test_a_group_with_nothing_bound_is_still_a_host(story):
    halo, _ = story.add_halo(40), story.add_halo(40)
    halo.kicks = 3000 * directions(story.rng, 40)
    story.snapshot()
    host = story.trace().rows("FROM hosts WHERE host_id = 0")[0]
    assert (host.central_track_id, host.n_particles, host.m200c) == (None, 40, None)
    assert host.x == pytest.approx(halo.centre[0] + halo.offsets[:, 0].mean() / 0.9)
