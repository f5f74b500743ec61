"""One definition of bound mass: for centrals, in any orientation, in zooms, and with gas and stars."""

from dataclasses import replace

import numpy as np
import pytest

import hbt_db
from hbt_db.model.constants import G
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run
from tests import direct
from tests.story import SOFTENING, directions

MASSES = "SELECT snapshot, host_id, rank, n_bound FROM subhaloes WHERE host_id NOT NULL ORDER BY ALL"


def test_a_central_is_the_heaviest_in_its_group_and_seldom_reaches_beyond(example_catalogue):
    [(n_hosts, n_too_large, n_outweighed)] = (
        hbt_db.open(example_catalogue)
        .sql(
            """SELECT count(*), count(*) FILTER (n_bound > n_particles), count(*) FILTER (m_bound < heaviest)
               FROM (SELECT *, max(m_bound) OVER (PARTITION BY snapshot, host_id) AS heaviest FROM subhaloes)
               JOIN hosts USING (snapshot, host_id) WHERE rank = 0"""
        )
        .fetchall()
    )
    assert n_hosts > 1000 and n_too_large < 0.01 * n_hosts and n_outweighed == 0


def test_renaming_the_axes_changes_no_mass(example_catalogue, tmp_path):
    run = open_run(EXAMPLE_RUN)

    def turned(snapshot):
        particles = snapshot.particles
        positions, velocities = (
            np.roll(each, 1, axis=1) for each in (particles.positions, particles.velocities)
        )
        return replace(snapshot, particles=replace(particles, positions=positions, velocities=velocities))

    other = hbt_db.trace([turned(run.read(number)) for number in run.numbers], tmp_path / "turned.duckdb")
    ours, theirs = (np.array(each.sql(MASSES).fetchall()) for each in (hbt_db.open(example_catalogue), other))
    assert np.array_equal(ours[:, :3], theirs[:, :3])
    assert theirs[:, 3] == pytest.approx(ours[:, 3], rel=0.1)


def test_a_satellite_that_outweighs_its_central_takes_its_rank_but_not_its_envelope(story):
    first, second, envelope = story.add_halo(1000), story.add_halo(800), story.add_halo(100, radius=0.03)
    envelope.groups[:] = -1
    story.snapshot()
    story.fall_in(second, into=first, offset=(0.3, 0, 0))
    story.fall_in(envelope, into=first, offset=(0, 0, 0), velocity=(0, 0, 0))
    first.kicks[first.outer(0.5)] = 3000 * directions(story.rng, 500)
    story.snapshot()
    result = story.trace()
    assert (result.find(second, 1).rank, result.find(second, 1).n_bound) == (0, 800)
    [demoted] = result.rows("FROM subhaloes WHERE snapshot = 1 AND track_id = 0")
    assert demoted.rank == 1 and 500 < demoted.n_bound <= 600


def test_a_satellite_is_not_drawn_to_a_heavier_clump_in_its_source(story):
    giant, core, outskirts = (
        story.add_halo(3000),
        story.add_halo(150, radius=0.004),
        story.add_halo(350, radius=0.06),
    )
    story.fall_in(outskirts, into=core, offset=(0, 0, 0), velocity=(0, 0, 0))
    story.snapshot()
    story.fall_in(core, into=giant, offset=(0.4, 0, 0))
    story.fall_in(outskirts, into=giant, offset=(-0.4, 0, 0), velocity=(0, 1200, 0))
    story.snapshot()
    result = story.trace()
    assert (result.find(core, 1).track_id, result.find(core, 1).n_bound) == (
        result.find(core, 0).track_id,
        150,
    )


def test_a_halo_whose_group_is_too_small_to_be_bound_is_still_its_central(story):
    halo, _ = story.add_halo(60), story.add_halo(60)
    story.snapshot()
    halo.groups[19:] = -1
    story.snapshot()
    result = story.trace()
    found, [group] = result.find(halo, 1), result.rows("FROM hosts WHERE snapshot = 1 AND host_id = 0")
    assert (found.track_id, found.host_id, found.n_bound) == (0, 0, 60)
    assert (group.central_track_id, group.n_subhaloes, group.m200c) == (0, 1, pytest.approx(60e9))
    assert result.catalogue.check() == []


def test_in_the_paper_s_preset_a_halo_does_not_merge_with_its_reborn_self(story):
    halo, _ = story.add_halo(21), story.add_halo(60)
    newcomers = story.add_halo(8, at=halo.centre, radius=0.008)
    newcomers.groups[:] = -1
    story.snapshot()
    halo.groups[18:], newcomers.groups[:] = -1, 0
    story.snapshot()
    result = story.trace("paper")
    assert result.rows("FROM subhaloes WHERE snapshot = 1 AND host_id = 0")[0].track_id == 2
    assert result.links("merger") == []


def test_in_the_paper_s_preset_a_sat_of_sat_lends_to_its_parent(story):
    giant, dwarf, moon = story.add_halo(3000), story.add_halo(600), story.add_halo(100)
    story.snapshot()
    story.fall_in(moon, into=dwarf, offset=(0.03, 0, 0))
    story.snapshot()
    story.fall_in(dwarf, into=giant, offset=(0.5, 0, 0), velocity=(0, 1500, 0), carrying=[moon])
    moon.kicks[moon.outer(0.3)] = [0, -330, 0]
    story.snapshot()
    result = story.trace("paper")
    lent = 100 - result.find(moon, 2).n_bound
    assert lent > 10 and result.find(dwarf, 2).n_bound > 600 + lent // 2


def test_boundary_particles_are_counted_but_mark_no_centre_and_make_no_subhalo(story):
    halo, coarse = story.add_halo(300), story.add_halo(60)
    halo.types[:3], coarse.types[5:] = 2, 2
    halo.masses[:3] *= 8
    coarse.masses[5:] *= 8
    halo.offsets[:3] *= 0.1
    halo.motions[:3] = 0
    story.snapshot()
    result = story.trace()
    [found] = result.rows("FROM subhaloes")
    assert found.m_boundary == pytest.approx(halo.masses[:3].sum())
    assert found.n_bound == 300 and found.most_bound_id not in halo.ids[:3]


def test_compact_galaxies_merge_inside_the_softening(story):
    large, small = story.add_halo(400, radius=0.05 * SOFTENING), story.add_halo(100, radius=0.05 * SOFTENING)
    large.motions *= 0.1
    small.motions *= 0.1
    story.snapshot()
    story.fall_in(small, into=large, offset=(0.6 * SOFTENING, 0, 0), velocity=(0, 0, 0))
    story.snapshot()
    assert story.trace().track(1).fate == "sunk"


def test_spin_is_flagged_where_the_total_energy_is_positive(story):
    hot, _ = story.add_halo(300), story.add_halo(300)
    escape = np.sqrt(2 * G * direct.depths(hot.offsets, hot.masses, SOFTENING))
    half = 0.85 * escape[::2, None] * directions(story.rng, 150)
    hot.motions[::2], hot.motions[1::2] = half, -half
    story.snapshot()
    assert [row.spin_is_limit for row in story.trace().rows("FROM subhaloes ORDER BY track_id")] == [
        True,
        False,
    ]


@pytest.mark.parametrize("at", [25, 0])
def test_sinking_pairs_are_found_among_many_satellites(story, at):
    giant = story.add_halo(2000, at=(at, at, at))
    satellites = [story.add_halo(30 + k % 2, at=(5 + k % 20 * 2, 5 + k // 20 * 2, 10)) for k in range(200)]
    story.snapshot()
    for k, satellite in enumerate(satellites):
        if k % 20 == 1:
            story.fall_in(satellite, into=satellites[k - 1], offset=(0.001, 0, 0), velocity=(0, 0, 0))
        else:
            story.fall_in(satellite, giant, story.rng.uniform(-2, 2, 3), story.rng.normal(0, 500, 3))
    story.snapshot()
    mergers = story.trace().links("merger")
    assert [(m.track_id, m.descendant_track_id) for m in mergers] == [
        (k + 1, k + 2) for k in range(0, 200, 20)
    ]
