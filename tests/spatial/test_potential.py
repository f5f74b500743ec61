import numpy as np
import pytest

from hbt_db.compute.threads import SERIAL, Team
from hbt_db.spatial.gravity.curve import sort_along_curve
from hbt_db.spatial.gravity.layout import BLOCK_ROWS, INVERSE_REACH, MASS, POTENTIAL, new_block
from hbt_db.spatial.gravity.potential import TreeSpace, add_potentials
from tests import direct
from tests.story import directions


def block_of(positions, masses, softenings):
    block = new_block(BLOCK_ROWS, len(positions))
    columns = block[:, : len(positions)]
    columns[:3], columns[MASS], columns[INVERSE_REACH], columns[POTENTIAL] = (
        positions.T,
        masses,
        1 / (2.8 * softenings),
        0,
    )
    block[:, len(positions) :] = columns[:, -1:]
    return block


def along_curve(block, count, team):
    order = np.empty(count, np.uint64)
    column_bits = sort_along_curve(team, block, count, order, order[:0])
    return order % 2**column_bits


def tree_potentials(positions, masses, softenings, team=SERIAL):
    count = len(positions)
    masses, softenings = np.broadcast_to(masses, count), np.broadcast_to(softenings, count)
    order = along_curve(block_of(positions, masses, softenings), count, team)
    block, result = block_of(positions[order], masses[order], softenings[order]), np.empty(count)
    add_potentials(team, block, count, block, count, 1.0, TreeSpace.up_to(count))
    result[order] = block[POTENTIAL, :count]
    return result


def hernquist(rng, count):
    root = np.sqrt(0.8 * rng.random(count))
    return (0.1 * root / (1 - root))[:, None] * directions(rng, count)


SHAPES = {
    "cusp": hernquist,
    "cube": lambda rng, count: rng.random((count, 3)),
    "disc": lambda rng, count: hernquist(rng, count) * [1, 1, 0.03],
    "filament": lambda rng, count: rng.normal(size=(count, 3)) * [1, 0.02, 0.02],
    "pair": lambda rng, count: hernquist(rng, count) + rng.integers(2, size=(count, 1)) * [5, 0, 0],
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("count", [2, 33, 256, 257, 2049, 20_000])
@pytest.mark.parametrize("softening", [1e-7, 0.003, 0.1])
def test_within_three_per_mille_of_direct_summation(shape, count, softening):
    rng = np.random.default_rng(count)
    positions, chosen = SHAPES[shape](rng, count), rng.permutation(count)[:40]
    errors = (
        tree_potentials(positions, 1.0, softening)[chosen] / direct.depths(positions, 1.0, softening, chosen)
        - 1
    )
    assert np.sqrt(np.mean(errors**2)) < 0.003


def test_individual_masses_and_softenings():
    rng = np.random.default_rng(1)
    positions, heavy = hernquist(rng, 5000), rng.random(5000) < 0.05
    masses, softenings = np.where(heavy, 64, 1) * rng.uniform(0.5, 1.5, 5000), np.where(heavy, 0.03, 0.002)
    errors = (
        tree_potentials(positions, masses, softenings)[:300]
        / direct.depths(positions, masses, softenings, range(300))
        - 1
    )
    assert np.sqrt(np.mean(errors**2)) < 0.003


def test_plummer_sphere_has_its_analytic_potential():
    rng, count = np.random.default_rng(2), 50_000
    radii = 1 / np.sqrt(((np.arange(count) + 0.5) / count) ** (-2 / 3) - 1)
    depths = tree_potentials(radii[:, None] * directions(rng, count), 1 / count, 0.01)
    assert np.abs(depths * np.hypot(radii, 1) - 1).mean() < 0.005


@pytest.mark.parametrize("count", [50, 1000])
def test_coincident_particles_have_the_spline_s_central_depth(count):
    assert tree_potentials(np.full((count, 3), 0.25), 1.0, 0.01) == pytest.approx(
        (count - 1) / 0.01, rel=1e-4
    )


def test_threads_do_not_change_a_bit():
    positions = hernquist(np.random.default_rng(3), 300_000)
    with Team(3) as team:
        assert np.array_equal(
            tree_potentials(positions, 1.0, 1e-4, team), tree_potentials(positions, 1.0, 1e-4)
        )


def test_the_curve_steps_from_each_cell_to_a_neighbour():
    cells = np.indices((16, 16, 16)).reshape(3, -1).T - 7.5
    order = along_curve(block_of(cells, 1.0, 1.0), len(cells), SERIAL)
    assert (np.abs(np.diff(cells[order], axis=0)).sum(axis=1) == 1).all()
