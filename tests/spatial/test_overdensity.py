import numpy as np
import pytest

from hbt_db.compute.threads import SERIAL
from hbt_db.spatial.overdensity import Spheres, masses_within
from tests.story import directions

DENSITIES = np.array([2e5, 5e4, np.nan])


def isothermal(count, centre, box):
    """M(<r) = count r, for unit masses."""
    positions = centre + ((np.arange(count) + 0.5) / count)[:, None] * directions(
        np.random.default_rng(0), count
    )
    return positions % box if box else positions


def measure(positions, masses, centre, guess, box):
    spheres = Spheres(np.array([centre], float), np.array([guess], float), np.ones(1))
    masses, outgrown = masses_within(
        positions, masses.astype(np.float32), spheres, DENSITIES, 50, box, SERIAL
    )
    assert not outgrown.any()
    return masses[0]


@pytest.mark.parametrize("centre, box", [((5, 5, 5), 10.0), ((0.01, 9.99, 0), 10.0), ((-70, 3, 1e3), 0.0)])
@pytest.mark.parametrize("guess", [30, 5000, 1e6])
def test_isothermal_sphere_from_any_guess(centre, box, guess):
    count = 20_000
    expected = count * np.sqrt(count / (4 / 3 * np.pi * DENSITIES))
    found = measure(isothermal(count, centre, box), np.ones(1), centre, guess, box)
    assert found == pytest.approx(expected, rel=1e-3, nan_ok=True)


def test_individual_masses_give_a_self_consistent_sphere_in_any_order():
    rng, positions = np.random.default_rng(1), isothermal(20_000, 5, 10.0)
    masses, order = rng.lognormal(size=20_000).astype(np.float32), rng.permutation(20_000)
    found = measure(positions, masses, (5, 5, 5), 3000, 10.0)
    radius = np.cbrt(found[0] / (4 / 3 * np.pi * DENSITIES[0]))
    assert found[0] == pytest.approx(
        masses[np.linalg.norm(positions - 5, axis=1) <= radius].sum(dtype=float), rel=1e-6
    )
    assert np.array_equal(
        found, measure(positions[order], masses[order], (5, 5, 5), 3000, 10.0), equal_nan=True
    )


def test_a_diffuse_group_has_no_sphere():
    positions = np.indices((5, 5, 5)).reshape(3, -1).T.astype(float).copy()
    assert np.isnan(measure(positions, np.ones(1), (2, 2, 2), 100, 10.0)).all()
