"""The phase-space search on one host, before any unbinding."""

import numba
import numpy as np
import pytest

from hbt_db.compute.threads import Team
from hbt_db.spatial.phase_space.neighbours import NEIGHBOURS, find_nearest, prepare_search
from tests.smooth_haloes import MASS, RADIUS, SHAPES, search, smooth_halo, softening_for
from tests.spatial.test_potential import block_of

HOST = 12_000
PARTICLE_MASS = MASS / HOST


def clump(rng, count, at=(0, 0, 0), moving=(0, 0, 0), compactness=1.0):
    radius = RADIUS * (count / HOST) ** (1 / 3) / compactness
    positions, velocities = smooth_halo(rng, count, "plummer", mass=count * PARTICLE_MASS, radius=radius)
    return positions + at, velocities + moving


def assemble(*parts):
    """Positions, velocities, masses, and the part that each particle is from."""
    positions, velocities = (np.concatenate(column) for column in zip(*parts, strict=True))
    part_of = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    return positions, velocities, np.full(len(positions), PARTICLE_MASS), part_of


def main_candidate(found, chosen):
    """The candidate that holds most of the chosen particles, and the share that it holds."""
    counts = np.bincount(found.source_of[chosen])
    return counts.argmax(), counts.max() / counts.sum()


@pytest.fixture(scope="module")
def family():
    rng = np.random.default_rng(1)
    return assemble(
        smooth_halo(rng, HOST),
        clump(rng, 1500, at=(0.25, 0, 0), moving=(0, 400, 0)),
        clump(rng, 100, at=(0.29, 0, 0), moving=(0, 400, 200)),
        clump(rng, 60, at=(0, -0.1, 0.1), moving=(300, 0, 0)),
    )


@numba.njit
def nearest_of_each(block, count):
    room, found, reach = prepare_search(None, block, count), np.empty((count, NEIGHBOURS), np.uint32), 0.0
    for i in range(count):
        reach = find_nearest(room, i, reach)
        found[i] = room.keys[0, :NEIGHBOURS]
    return found


@pytest.mark.parametrize("layout", ["cusp", "lattice", "line", "few"])
def test_neighbours_are_those_of_a_direct_search_with_ties_by_column(layout):
    rng = np.random.default_rng(2)
    positions = {
        "cusp": rng.normal(size=(1100, 3)) * rng.random((1100, 1)) ** 6,
        "lattice": rng.integers(0, 7, (700, 3)).astype(float),
        "line": np.outer(rng.random(300), (0, 1, 0)),
        "few": rng.random((NEIGHBOURS, 3)),
    }[layout]
    positions = positions.astype(np.float32)
    found = nearest_of_each(block_of(positions, 1.0, 1.0), len(positions))

    distances = ((positions[:, None] - positions) ** 2).sum(axis=2)
    assert np.array_equal(found, np.argsort(distances, axis=1, kind="stable")[:, :NEIGHBOURS])


def test_satellites_and_a_sat_of_sat_are_found_and_nested(family):
    *particles, part_of = family
    found = search(*particles)
    candidates, shares = zip(*(main_candidate(found, part_of == part) for part in range(4)), strict=True)

    host, satellite, sat_of_sat, dwarf = candidates
    assert host == 0
    assert len(set(candidates)) == 4
    assert all(set(part_of[found.densest[c]]) == {part} for part, c in enumerate(candidates))
    assert min(shares) > 0.8
    assert list(found.parents[[host, satellite, sat_of_sat, dwarf]]) == [-1, host, satellite, host]


def test_a_satellite_crossing_the_very_centre_is_told_apart_by_its_speed():
    rng = np.random.default_rng(3)
    *particles, part_of = assemble(smooth_halo(rng, HOST), clump(rng, 300, moving=(900, 0, 0)))
    found = search(*particles)
    candidate, share = main_candidate(found, part_of == 1)

    assert candidate > 0
    assert share > 0.5
    assert np.mean(part_of[found.source_of == candidate] == 1) > 0.7


def test_the_main_body_is_the_heaviest_and_neither_the_densest_nor_the_most_numerous():
    rng = np.random.default_rng(4)
    positions, velocities, masses, part_of = assemble(
        smooth_halo(rng, 500), clump(rng, 2000, at=(0.4, 0, 0), moving=(0, 300, 0), compactness=3)
    )
    masses[part_of == 0] = MASS / 500
    found = search(positions, velocities, masses)

    assert main_candidate(found, part_of == 0)[0] == 0
    assert main_candidate(found, part_of == 1)[0] == 1


@pytest.mark.parametrize("shape", SHAPES)
def test_a_smooth_halo_keeps_nearly_all_in_its_main_body(shape):
    count = 30_000
    positions, velocities = smooth_halo(np.random.default_rng(5), count, **SHAPES[shape])
    found = search(positions, velocities, np.full(count, MASS / count), softening=softening_for(count))
    assert np.mean(found.source_of == 0) > 0.95


def test_neither_threads_nor_order_nor_direction_nor_frame_matter(family):
    positions, velocities, masses, _ = family
    expected = search(positions, velocities, masses)
    rng = np.random.default_rng(6)
    order = rng.permutation(len(masses))
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]

    with Team(3) as team:
        assert np.array_equal(search(positions, velocities, masses, team).source_of, expected.source_of)
    shuffled = search(positions[order], velocities[order], masses[order])
    assert np.array_equal(shuffled.source_of, expected.source_of[order])
    turned = search(positions @ turn + 7, velocities @ turn - 500, masses)
    assert np.mean(turned.source_of == expected.source_of) > 0.999  # rounding may reorder near ties
    assert np.array_equal(turned.parents, expected.parents)


@pytest.mark.parametrize("count", [NEIGHBOURS, 500])
def test_particles_on_one_spot_are_one_body(count):
    found = search(np.ones((count, 3)), np.zeros((count, 3)), np.ones(count), softening=0)
    assert np.array_equal(found.source_of, np.zeros(count))
    assert list(found.parents) == [-1]
