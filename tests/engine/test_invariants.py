"""Seeded random stories, and the example run, against what must always hold."""

from collections import defaultdict
from itertools import permutations

import numpy as np
import pytest

import hbt_db
from hbt_db.engine.host import batches
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run
from tests.science import science_tables

SETTINGS = [
    {},
    {"preset": "paper"},
    {"satellite_accretion": False, "source_update": "immediate", "frame": "centre_of_mass"},
    {"splinters": "all", "central_choice": "heaviest_remnant", "local_accretion": True},
    {"host_choice": "largest_fragment", "orphans": False, "min_bound": 10, "source_update": "none"},
]


def improvise(story, seed):
    rng = story.rng = np.random.default_rng(seed)
    haloes = [story.add_halo(int(n)) for n in rng.choice([25, 40, 80, 150, 400], 12)]
    for halo in haloes:
        halo.types[rng.random(len(halo.ids)) < 0.2 * (seed % 2)] = 0
    for _ in range(8):
        story.snapshot()
        for _ in range(7):
            halo, other = rng.choice(haloes, 2, replace=False)
            match rng.integers(8):
                case 0 | 1:
                    company = [h for h in haloes if h not in (halo, other) and h.group == halo.group]
                    story.fall_in(halo, other, rng.normal(0, 0.05, 3), rng.normal(0, 100, 3), company)
                case 2:
                    story.fall_in(halo, other, (0, 0, 0), (0, 0, 0))
                case 3:
                    story.leave(halo, rng.normal(0, 2, 3), group=rng.choice([None, -1]))
                case 4 | 5:
                    story.strip(halo, rng.choice([0, 0.3, 0.6, 0.9, 1]), rng.choice([200, 3000]))
                case 6:
                    halo.groups[rng.random(len(halo.ids)) < 0.4] = rng.choice([-1, other.group])
                case 7:
                    halo.present = rng.random(len(halo.ids)) < 0.9


def coincident_pairs(catalogue, number, particles, box):
    rows_of = dict(zip(particles.ids.tolist(), range(len(particles)), strict=True))
    cores = defaultdict(list)
    query = f"""SELECT host_id, m_bound, particle_ids
                FROM subhaloes JOIN bound_particles USING (snapshot, track_id)
                WHERE snapshot = {number} AND host_id IS NOT NULL"""
    for host, mass, ids in catalogue.sql(query).fetchall():
        cores[host].append((mass, [rows_of[i] for i in ids if particles.types[rows_of[i]] != 0][:20]))
    count = 0
    for subhaloes in cores.values():
        for (heavy, ours), (light, theirs) in permutations(subhaloes, 2):
            x = (particles.positions - particles.positions[ours[0]].astype(float) + box / 2) % box
            distance = sum(
                np.linalg.norm(q[ours].mean(0) - q[theirs].mean(0)) / np.sqrt(q[ours].var(0).sum())
                for q in (x, particles.velocities.astype(float))
            )
            count += heavy >= light and distance < 1.999
    return count


@pytest.mark.parametrize(("seed", "settings"), [*enumerate(SETTINGS), (1, {}), (2, {})])
def test_random_stories_keep_the_invariants(story, seed, settings, monkeypatch):
    improvise(story, seed)
    result = story.trace(**settings)
    assert result.catalogue.check() == []
    assert result.rows("FROM subhaloes WHERE depth > 0")
    sources = "SELECT snapshot, sum(n_source) AS n FROM sources GROUP BY 1"
    assert not result.rows(f"FROM ({sources}) JOIN snapshots USING (snapshot) WHERE n > n_particles")
    shared = """FROM links AS l JOIN bound_particles AS a USING (snapshot, track_id) JOIN bound_particles AS b
                ON (b.snapshot, b.track_id) = (l.descendant_snapshot, l.descendant_track_id)
                WHERE l.descendant_snapshot = l.snapshot + 1
                AND n_shared <> len(list_intersect(a.particle_ids, b.particle_ids))"""
    assert not result.rows(shared)
    if "preset" not in settings:
        for number, snapshot in enumerate(story.snapshots):
            assert coincident_pairs(result.catalogue, number, snapshot.particles, 50) == 0

    # Neither the order of the particles, nor threads, nor how hosts are batched may change a bit.
    story.shuffle()
    monkeypatch.setattr(batches, "SMALLEST_BATCH", 1)
    assert science_tables(story.trace(threads=3, **settings).path) == science_tables(result.path)


@pytest.mark.slow
def test_no_cores_coincide_in_the_example_unless_sinking_is_off(example_catalogue, tmp_path):
    run, unsunk = (
        open_run(EXAMPLE_RUN),
        hbt_db.trace(EXAMPLE_RUN, tmp_path / "c.duckdb", settings={"sinking": False}),
    )
    counts = [
        [
            coincident_pairs(each, n, run.read(n).particles, 8)
            for each in (hbt_db.open(example_catalogue), unsunk)
        ]
        for n in run.numbers[9::2]
    ]
    assert np.sum(counts, axis=0)[0] == 0 < np.sum(counts, axis=0)[1]


def test_lists_of_the_example_are_disjoint_and_move_as_their_rows_say(example_catalogue):
    run, catalogue = open_run(EXAMPLE_RUN), hbt_db.open(example_catalogue)
    query = "SELECT particle_ids, vx FROM subhaloes JOIN bound_particles USING (snapshot, track_id)"
    for number in run.numbers:
        particles = run.read(number).particles
        speeds = particles.velocities[np.argsort(particles.ids), 0].astype(float)
        lists, stored = zip(*catalogue.sql(f"{query} WHERE snapshot = {number}").fetchall(), strict=True)
        assert len(np.unique(np.concatenate(lists))) == sum(map(len, lists))
        assert [speeds[np.array(ids) - 1].mean() for ids in lists] == pytest.approx(stored, abs=0.01)


def test_a_giant_host_is_the_same_on_any_number_of_threads(story):
    giant, dwarf = story.add_halo(120_000), story.add_halo(2000)
    story.strip(giant, 0.05, speed=1e4)
    story.snapshot()
    story.fall_in(dwarf, into=giant)
    story.strip(giant, 0.45, speed=1e4)
    story.snapshot()
    serial = story.trace()
    assert [serial.find(halo, 1).n_bound for halo in (giant, dwarf)] == [66_000, 2000]
    assert science_tables(story.trace(threads=3).path) == science_tables(serial.path)
