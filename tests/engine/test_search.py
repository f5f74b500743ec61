"""The search finds what history has missed, in a late start or between distant snapshots."""

import numpy as np
import pytest

import hbt_db
from hbt_db.model.constants import GAS, STARS
from tests.smooth_haloes import MASS, SHAPES, smooth_halo, softening_for
from tests.story import BOX, PARTICLE_MASS, Story, directions


def add_family(story):
    """A host across the box's corner, with a satellite that has one of its own, and a dwarf."""
    host = story.add_halo(4000, at=(0.01, BOX - 0.01, 0.01))
    satellite, sat_of_sat, dwarf = story.add_halo(1000), story.add_halo(80, radius=0.006), story.add_halo(120)
    story.fall_in(sat_of_sat, into=satellite, offset=(-0.06, 0, 0), velocity=(0, 0, 250))
    story.fall_in(satellite, into=host, offset=(-0.25, 0, 0), velocity=(0, 400, 0), carrying=[sat_of_sat])
    story.fall_in(dwarf, into=host, offset=(0, 0.12, 0), velocity=(400, 0, 0))
    return host, satellite, sat_of_sat, dwarf


@pytest.fixture(scope="module")
def late(tmp_path_factory):
    story = Story(tmp_path_factory.mktemp("late"))
    family = add_family(story)
    story.snapshot(scale_factor=0.5)
    story.snapshot(scale_factor=0.51)
    return story, family, story.trace()


def test_the_first_snapshot_has_its_satellites_whole_and_nested(late):
    _, family, result = late
    host, satellite, sat_of_sat, dwarf = found = [result.find(halo, 0) for halo in family]

    assert len(result.rows("FROM subhaloes WHERE snapshot = 0")) == 4
    for halo, subhalo in zip(family, found, strict=True):
        assert subhalo.n_bound == pytest.approx(len(halo.ids), rel=0.2)
        assert np.isin(subhalo.particle_ids, halo.ids).mean() > 0.8
    assert [each.rank for each in (host, satellite, dwarf, sat_of_sat)] == [0, 1, 2, 3]
    assert sat_of_sat.parent_track_id == satellite.track_id
    assert satellite.parent_track_id == dwarf.parent_track_id == host.track_id


def test_they_are_traced_on_with_an_origin_of_their_own_and_no_infall(late):
    _, family, result = late
    tracks = [result.find(halo, 0).track_id for halo in family]

    assert [result.find(halo, 1).track_id for halo in family] == tracks
    assert [result.track(track).origin for track in tracks] == ["halo"] + 3 * ["phase_space"]
    assert all(result.events(track) == [(0, "birth", None)] for track in tracks)
    assert result.catalogue.check() == []
    assert [value for _, _, value in result.catalogue.query("tree_quality").fetchall()[:5]] == [0] * 5


@pytest.mark.parametrize("choice", [{"preset": "paper"}, {"phase_space_search": False}])
def test_without_the_search_a_first_host_has_only_its_central(late, choice):
    story, _, _ = late
    assert [track.origin for track in story.trace(**choice).rows("FROM tracks")] == ["halo"]


def test_neither_threads_nor_the_order_of_the_file_matter(late):
    story, _, expected = late
    story.shuffle()
    everything = "FROM subhaloes JOIN bound_particles USING (snapshot, track_id) ORDER BY snapshot, track_id"
    assert story.trace(threads=3).rows(everything) == expected.rows(everything)


@pytest.mark.filterwarnings("ignore:.*no subhaloes were found")
def test_a_host_without_a_history_is_searched_even_after_a_resume(tmp_path):
    story = Story(tmp_path)
    family, later_family = add_family(story), add_family(story)
    story.leave(later_family[0], carrying=later_family[1:], group=-1)
    groups = [halo.groups.copy() for halo in family]
    story.leave(family[0], offset=(0, 0, 0), carrying=family[1:], group=-1)
    story.snapshot()  # 0: no groups yet
    for halo, group in zip(family, groups, strict=True):
        halo.groups = group
    story.snapshot()  # 1: the first haloes
    story.leave(later_family[0], offset=(0, 0, 0), carrying=later_family[1:])
    story.snapshot()  # 2: a second host appears, without a history

    for stop in (1, 2, 3):
        catalogue = hbt_db.trace(story.snapshots[:stop], tmp_path / "resumed.duckdb", progress=False)
    births = catalogue.sql("SELECT birth_snapshot, origin, count(*) FROM tracks GROUP BY ALL ORDER BY ALL")
    assert births.fetchall() == [(n, *kind) for n in (1, 2) for kind in [("halo", 1), ("phase_space", 3)]]


def test_a_satellite_that_formed_between_distant_snapshots_is_found(tmp_path):
    story = Story(tmp_path)
    host, dwarf = story.add_halo(3000), story.add_halo(150)
    dwarf.groups[:] = -1
    story.snapshot(scale_factor=0.5)
    story.fall_in(dwarf, into=host, offset=(0.15, 0, 0), velocity=(0, 500, 0))
    story.snapshot(scale_factor=1.0)

    result = story.trace()
    found = result.find(dwarf, 1)
    assert (found.rank, found.n_bound) == (1, pytest.approx(150, rel=0.1))
    assert (result.track(found.track_id).origin, result.track(found.track_id).peak_is_limit) == (
        "phase_space",
        True,
    )
    assert result.find(host, 1).track_id == result.find(host, 0).track_id
    assert result.links("splinter") == result.catalogue.check() == []
    assert story.trace("paper").find(dwarf, 1) is None


def test_a_satellite_keeps_its_track_and_what_it_gained_before_it_fell_in(tmp_path):
    story = Story(tmp_path)
    host, dwarf, eaten = story.add_halo(3000), story.add_halo(500), story.add_halo(100)
    dwarf.groups[200:] = -1
    story.snapshot(scale_factor=0.5)
    story.fall_in(dwarf, into=host, offset=(0.3, 0, 0), velocity=(0, 700, 0))
    story.dissolve(eaten, into=dwarf)
    eaten.motions *= 1.5
    story.snapshot(scale_factor=1.0)

    result = story.trace()
    found = result.find(dwarf, 1)
    assert found.track_id == result.find(dwarf, 0).track_id
    assert found.n_bound == pytest.approx(600, rel=0.05)
    assert not result.track(found.track_id).peak_is_limit
    assert story.trace(phase_space_search=False).find(dwarf, 1).n_bound <= 200


def test_a_cold_clump_in_a_dense_host_is_found(tmp_path):
    story = Story(tmp_path)
    host, clumps = story.add_halo(20_000, radius=0.03), [story.add_halo(60, radius=0.008) for _ in range(8)]
    for clump, offset, motion in zip(clumps, directions(story.rng, 8), directions(story.rng, 8), strict=True):
        story.fall_in(clump, into=host, offset=0.05 * offset, velocity=700 * motion)
    story.snapshot()

    result = story.trace()
    for clump in clumps:
        assert np.isin(clump.ids, result.find(clump, 0).particle_ids).mean() > 0.75
    assert len(result.rows("FROM subhaloes")) == 9


def test_gas_and_stars_go_with_their_dark_matter(tmp_path):
    story = Story(tmp_path)
    host, satellite = story.add_halo(3000), story.add_halo(400)
    for halo in (host, satellite):
        halo.types[1::4], halo.types[2:200:4] = GAS, STARS
        halo.masses[halo.types != 1] = PARTICLE_MASS / 2
    story.fall_in(satellite, into=host, offset=(0.15, 0, 0), velocity=(0, 500, 0))
    story.snapshot()

    found = story.trace().find(satellite, 0)
    assert found.rank == 1
    assert found.n_bound_by_type[GAS] == pytest.approx(100, rel=0.15)
    assert found.n_bound_by_type[STARS] == pytest.approx(50, rel=0.1)


@pytest.mark.parametrize(("kind", "n_satellites"), [(1, 1), (GAS, 0), (2, 0)])
def test_neither_gas_nor_boundary_particles_are_a_seed(tmp_path, kind, n_satellites):
    story = Story(tmp_path)
    host, clump = story.add_halo(2000), story.add_halo(100)
    story.fall_in(clump, into=host, offset=(0.15, 0, 0), velocity=(0, 500, 0))
    clump.types[:] = kind
    clump.masses *= 8 if kind == 2 else 1
    story.snapshot()

    assert story.snapshots[0].simulation.boundary_types == ((2,) if kind == 2 else ())
    assert len(story.trace().rows("FROM subhaloes WHERE rank > 0")) == n_satellites


def test_smooth_haloes_yield_no_satellite(tmp_path):
    rng = np.random.default_rng(1)
    counts = [60, 150, 150, 400, 400, 1000, 3000] * len(SHAPES)
    shapes = np.repeat(list(SHAPES.values()), len(counts) // len(SHAPES))
    haloes = [smooth_halo(rng, count, **shape) for count, shape in zip(counts, shapes, strict=True)]
    positions, velocities = (np.concatenate(column) for column in zip(*haloes, strict=True))
    groups = np.repeat(np.arange(len(counts)), counts)
    snapshot = hbt_db.Snapshot.from_arrays(
        0,
        ids=np.arange(len(groups)),
        positions=positions + 2 * groups[:, None],
        velocities=velocities,
        masses=MASS / np.repeat(counts, counts),
        groups=groups,
        softening=softening_for(3000),
        time=0.0,
    )
    catalogue = hbt_db.trace([snapshot], tmp_path / "smooth.duckdb", progress=False)
    assert catalogue.sql("SELECT rank, count(*) FROM subhaloes GROUP BY ALL").fetchall() == [(0, len(counts))]
