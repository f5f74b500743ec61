"""What becomes of a track that binds nothing: it may revive, it merges, and in the end it may retire."""

import pytest

import hbt_db
from hbt_db.model.constants import BLACK_HOLES


@pytest.fixture
def shocked(story):
    """A dwarf that binds nothing in snapshot 2, and is too fast for the giant to bind."""
    giant, dwarf = story.add_halo(2000), story.add_halo(100)
    story.snapshot()
    story.fall_in(dwarf, into=giant)
    story.snapshot()
    story.strip(dwarf, 1)
    story.snapshot()
    return giant, dwarf


def test_a_shocked_satellite_revives_in_its_host_even_after_a_resume(story, shocked):
    _, dwarf = shocked
    story.snapshot()
    story.strip(dwarf, 0.3)
    story.snapshot()

    result = story.trace()
    revived = result.find(dwarf, 4)
    assert (revived.track_id, revived.rank, revived.n_bound) == (1, 1, 70)
    assert result.events(1)[-2:] == [(2, "disruption", None), (4, "revival", None)]
    [across] = result.rows("FROM links WHERE track_id = 1 AND snapshot = 1")
    assert (across.kind, across.descendant_snapshot, across.n_shared) == ("main", 4, 10)
    assert result.catalogue.check() == []
    assert story.trace("paper").find(dwarf, 4) is None

    for stop in (3, 4, 5):
        resumed = hbt_db.trace(story.snapshots[:stop], story.folder / "resumed.duckdb", progress=False)
    for table in ("subhaloes", "bound_particles", "sources", "links", "orphans"):
        rows = f"FROM {table} ORDER BY ALL"
        assert resumed.sql(rows).fetchall() == result.catalogue.sql(rows).fetchall()


def test_its_source_is_given_up_after_a_dynamical_time(story, shocked):
    _, dwarf = shocked
    story.snapshot(scale_factor=1.05)
    story.snapshot(scale_factor=1.2)
    story.strip(dwarf, 0)
    story.snapshot(scale_factor=1.21)
    assert story.trace().find(dwarf, 5) is None


def test_a_merger_is_linked_once_the_descendant_binds_the_debris(story, shocked):
    giant, dwarf = shocked
    assert story.trace().links("merger") == []
    story.strip(dwarf, 0)
    story.dissolve(dwarf, into=giant)
    story.snapshot()
    story.snapshot()

    result = story.trace()
    [merger] = result.links("merger")
    assert (merger.snapshot, merger.track_id, merger.n_shared) == (1, 1, 10)
    assert (merger.descendant_snapshot, merger.descendant_track_id) == (3, 0)
    assert result.catalogue.check() == []


def test_the_tracks_that_are_followed_do_not_grow_with_history(story):
    giant = story.add_halo(2000)
    pairs = [(story.add_halo(60), story.add_halo(30)) for _ in range(12)]
    for halo in story.haloes[1:]:
        halo.groups[:] = -1
    for k in range(len(pairs)):  # in each snapshot two haloes form, one sinks, and one fades in the field
        for halo in pairs[k]:
            halo.groups[:] = story.new_group()
        if k:
            sinking, fading = pairs[k - 1]
            story.fall_in(sinking, into=giant, offset=(0, 0, 0), velocity=(0, 0, 0))
            sinking.offsets *= 0.2
            story.strip(fading, 1, speed=500)
            fading.groups[:] = -1
        story.snapshot(scale_factor=0.3 * 1.1**k)

    result = story.trace()
    counts = [
        row.n for row in result.rows("SELECT count(*) AS n FROM orphans GROUP BY snapshot ORDER BY snapshot")
    ]
    assert len(result.rows("FROM tracks WHERE fate <> 'alive'")) == 22
    assert len(counts) == 11 and max(counts[5:]) <= max(counts[:5]) <= 4
    assert result.catalogue.check() == []


@pytest.mark.parametrize(("kind", "n_unplaced"), [(BLACK_HOLES, 0), (1, 1)])
def test_an_orphan_outlives_its_most_bound_particle(story, kind, n_unplaced):
    giant, dwarf = story.add_halo(2000), story.add_halo(100)
    dwarf.types[0] = kind
    dwarf.offsets[0] = dwarf.motions[0] = 0
    dwarf.motions[1:] *= 1.3
    dwarf.masses[0] *= 0.01  # so that it lies in the potential of all the others
    story.snapshot()
    story.fall_in(dwarf, into=giant)
    story.strip(dwarf, 1)
    dwarf.present[0] = False
    story.snapshot()
    story.snapshot()

    result = story.trace()
    assert result.find(dwarf, 0).most_bound_id == dwarf.ids[0]
    first, second = result.rows("FROM orphans ORDER BY snapshot")
    assert (first.x is None) == n_unplaced
    assert second.most_bound_id in dwarf.ids[1:] and second.carrier_track_id == 0
