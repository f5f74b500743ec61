"""The paper's stories, told through the real engine."""

import numpy as np
import pytest

from tests.story import BOX

both_presets = pytest.mark.parametrize("preset", [None, "paper"])


@pytest.fixture
def pair(story):
    """A dwarf that has its own group in snapshot 0, and is in the giant's in snapshot 1."""
    giant, dwarf = story.add_halo(2000), story.add_halo(400)
    story.snapshot()
    story.fall_in(dwarf, into=giant)
    story.snapshot()
    return giant, dwarf


@pytest.fixture
def family(story):
    """A moon that joins a dwarf in snapshot 1; both join a giant in snapshot 2."""
    giant, dwarf, moon = story.add_halo(3000), story.add_halo(600), story.add_halo(100)
    story.snapshot()
    story.fall_in(moon, into=dwarf, offset=(0, 0.04, 0), velocity=(0, 0, 80))
    story.snapshot()
    story.fall_in(dwarf, into=giant, offset=(0.2, 0, 0), velocity=(0, 900, 0), carrying=[moon])
    story.snapshot()
    return giant, dwarf, moon


@both_presets
def test_birth(story, preset):
    early, late = story.add_halo(300), story.add_halo(100)
    late.groups[:] = -1
    story.snapshot()
    late.groups[:] = 7
    story.snapshot()
    result = story.trace(preset)
    born = result.find(late, 1)
    assert result.find(late, 0) is None
    assert (born.track_id, born.host_id, born.rank, born.n_bound) == (1, 7, 0, 100)
    assert result.events(1) == [(1, "birth", None)]
    assert [(link.track_id, link.n_shared) for link in result.links("main")] == [
        (result.find(early, 0).track_id, 300)
    ]


@both_presets
def test_infall(story, pair, preset):
    giant, dwarf = pair
    result = story.trace(preset)
    central, satellite = result.find(giant, 1), result.find(dwarf, 1)
    assert (satellite.track_id, satellite.rank, satellite.depth) == (result.find(dwarf, 0).track_id, 1, 1)
    assert satellite.parent_track_id == central.track_id
    assert sorted(satellite.particle_ids) == dwarf.ids.tolist()
    assert sorted(central.particle_ids) == giant.ids.tolist()
    assert result.events(satellite.track_id)[-1] == (1, "infall", central.track_id)


@both_presets
def test_stripping_then_rebinding(story, pair, preset):
    _, dwarf = pair
    story.strip(dwarf, 0.45)
    story.snapshot()
    story.strip(dwarf, 0.1)
    story.snapshot()
    result = story.trace(preset)
    assert [result.find(dwarf, n).n_bound for n in range(4)] == [400, 400, 220, 360]
    assert result.find(dwarf, 3).m_peak == result.find(dwarf, 1).m_bound
    assert story.trace(preset, source_update="immediate").find(dwarf, 3).n_bound == 220


def test_source_update(story, pair):
    _, dwarf = pair
    dwarf.motions *= 0.5
    for fraction in (0.4, 0.6, 0.7, 0.85, 0):
        story.strip(dwarf, fraction)
        story.snapshot()
    result = story.trace("paper")
    steps = [result.find(dwarf, n) for n in range(2, 7)]
    assert [s.n_bound for s in steps] == [240, 160, 120, 60, 160]  # rebinding stops at the new source
    assert [s.n_source for s in steps] == [400, 400, 400, 160, 160]
    assert [s.n_reserve for s in steps] == [0, 160, 160, 60, 60]
    assert [s.replaced_snapshot for s in steps] == [0, 0, 0, 5, 5]
    assert [s.core_fraction for s in steps] == pytest.approx([0.25, 0.2, 0.2, 0.1875, 0.1875])
    assert story.trace("paper", source_update="none").find(dwarf, 6).n_bound == 400


@both_presets
def test_nested_infall(story, family, preset):
    result = story.trace(preset)
    giant, dwarf, moon = (result.find(halo, 2) for halo in family)
    assert (moon.depth, moon.parent_track_id, moon.n_bound) == (2, dwarf.track_id, 100)
    relations = result.rows(
        f"FROM sat_of_sat WHERE snapshot = 2 AND track_id = {moon.track_id} ORDER BY levels"
    )
    assert [(r.ancestor_track_id, r.levels) for r in relations] == [(dwarf.track_id, 1), (giant.track_id, 2)]
    assert result.events(moon.track_id) == [(0, "birth", None), (1, "infall", dwarf.track_id)]


def test_a_satellite_borrows_what_its_own_satellite_loses(story, family):
    _, dwarf, moon = family
    lost = moon.outer(0.3)
    moon.offsets[lost], moon.motions[lost] = (
        dwarf.centre - moon.centre + dwarf.offsets[200:230] * 1.01,
        [0, 0, -330],
    )
    story.snapshot()
    result = story.trace()
    assert (result.find(dwarf, 3).n_bound, result.find(moon, 3).n_bound) == (630, 70)
    assert (result.find(dwarf, 3).n_source, result.find(moon, 3).n_source) == (600, 100)  # the deepest wins
    assert story.trace(satellite_accretion=False).find(dwarf, 3).n_bound == 600


@both_presets
def test_satellite_merger(story, family, preset):
    _, dwarf, moon = family
    dwarf.motions *= 1.5
    story.dissolve(moon, into=dwarf)
    story.snapshot()
    result = story.trace(preset)
    survivor, [merger] = result.find(dwarf, 3), result.links("merger")
    assert (merger.snapshot, merger.track_id) == (2, result.find(moon, 2).track_id)
    assert (merger.descendant_track_id, merger.n_shared) == (survivor.track_id, 100)
    assert (survivor.rank, survivor.n_bound) == (1, 700)
    story.snapshot(scale_factor=1.2)  # by default the moon keeps its source until a dynamical time has passed
    assert story.trace(preset).find(dwarf, 4).n_source == 700
    assert result.track(merger.track_id).fate == "disrupted"


@both_presets
def test_ejection_leaves_the_list(story, family, preset):
    _, dwarf, moon = family
    story.leave(moon)
    story.snapshot()
    result = story.trace(preset)
    ejected = result.find(moon, 3)
    assert (ejected.track_id, ejected.rank, ejected.parent_track_id) == (
        result.find(moon, 0).track_id,
        0,
        None,
    )
    assert [r.track_id for r in result.rows("FROM sat_of_sat WHERE snapshot = 3")] == [
        result.find(dwarf, 3).track_id
    ]
    assert result.events(ejected.track_id)[-1][:2] == (3, "ejection")


@both_presets
def test_fly_by_takes_its_satellite_along(story, family, preset):
    giant, dwarf, moon = family
    story.leave(dwarf, carrying=[moon])
    story.snapshot()
    result = story.trace(preset)
    assert [result.find(halo, 3).track_id for halo in family] == [
        result.find(halo, 0).track_id for halo in family
    ]
    assert [result.find(halo, 3).depth for halo in family] == [0, 0, 1]
    assert result.links("merger") == result.links("splinter") == []
    assert result.events(result.find(moon, 3).track_id)[-1] == (
        3,
        "host_change",
        result.find(dwarf, 3).track_id,
    )
    assert result.find(giant, 3).n_bound == 3000


@pytest.fixture
def hidden(story):
    """Two haloes that the first snapshot has as one."""
    main, part = story.add_halo(1000), story.add_halo(150)
    story.fall_in(part, into=main, offset=(0.08, 0, 0), velocity=(0, 30, 0))
    return main, part


@both_presets
def test_splinter(story, hidden, preset):
    main, part = hidden
    story.snapshot()
    story.leave(part)
    story.snapshot()
    result = story.trace(preset, phase_space_search=False)  # which would find the part at once
    [link], splinter = result.links("splinter"), result.find(part, 1)
    assert (link.track_id, link.descendant_track_id, link.n_shared) == (0, splinter.track_id, 150)
    assert result.find(main, 1).track_id == 0
    assert (result.track(splinter.track_id).origin, splinter.rank) == ("splinter", 0)


def test_only_the_paper_makes_a_satellite_of_a_fragment(story, hidden):
    _, part = hidden
    other = story.add_halo(2000)
    story.snapshot()
    story.fall_in(part, into=other)
    story.snapshot()
    assert story.trace(phase_space_search=False).find(part, 1) is None
    paper = story.trace("paper")
    assert paper.find(part, 1).rank == 1
    assert [link.descendant_track_id for link in paper.links("splinter")] == [paper.find(part, 1).track_id]


@both_presets
def test_quasi_halo(story, preset):
    halo = story.add_halo(60)
    for group in (0, -1, 4):
        halo.groups[:] = group
        story.snapshot()
    result = story.trace(preset)
    life = [result.find(halo, n) for n in range(3)]
    assert [(s.track_id, s.host_id, s.rank, s.n_bound) for s in life] == [
        (0, 0, 0, 60),
        (0, None, 0, 60),
        (0, 4, 0, 60),
    ]


def test_halo_on_the_box_corner_is_the_same_halo(story):
    halo = story.add_halo(500)
    story.snapshot(scale_factor=0.999)
    halo.centre[:] = 0
    story.snapshot(scale_factor=0.9990001)
    result = story.trace()
    middle, corner = result.find(halo, 0), result.find(halo, 1)
    assert (corner.n_bound, corner.most_bound_id) == (500, middle.most_bound_id)
    assert (corner.v_max, corner.r_half) == pytest.approx((middle.v_max, middle.r_half), rel=1e-3)
    assert all(min(x, BOX - x) < 0.02 for x in (corner.x, corner.y, corner.z))
    first, second = result.rows("FROM hosts ORDER BY snapshot")
    assert second.m200c == pytest.approx(first.m200c, rel=0.005)


def test_halo_at_a_quarter_is_the_same_physical_halo(story):
    halo = story.add_halo(500, radius=0.15)  # wide enough for the Hubble flow to matter
    halo.motions[400:] *= np.linspace(1, 5, 100)[:, None]
    story.snapshot(scale_factor=0.25)
    story.snapshot(scale_factor=1.0)
    with pytest.warns(UserWarning, match="too far apart"):
        result = story.trace()
    early, late = result.find(halo, 0), result.find(halo, 1)
    assert 400 < late.n_bound < 490
    assert len(set(early.particle_ids) ^ set(late.particle_ids)) <= 1
    assert (early.v_max, 0.25 * early.r_half) == pytest.approx((late.v_max, late.r_half), rel=0.01)


def test_local_accretion_is_a_diagnostic_only(story):
    giant, dwarf = story.add_halo(2000), story.add_halo(400)
    giant.groups[:] = dwarf.groups[:] = -1
    story.snapshot()
    giant.groups[:], dwarf.groups[:] = 0, 1
    story.snapshot()
    story.fall_in(dwarf, into=giant, velocity=(0, 900, 0))
    giant.offsets[-30:] = dwarf.centre - giant.centre + 1.01 * dwarf.offsets[200:230]
    giant.motions[-30:] = dwarf.velocity
    story.snapshot()
    assert story.trace().find(dwarf, 2).n_bound == 400
    accreting = story.trace(local_accretion=True).find(dwarf, 2)
    assert accreting.n_bound == 430
    assert accreting.n_source == 400 + sum(
        i <= 2000 for i in accreting.particle_ids[:20]
    )  # it keeps its core
