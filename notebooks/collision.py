"""A small version of the paper's head-on collision, for those who have no such run.

The small halo's particles attract each other, and all particles move in the large halo's rigid potential.
"""

import numpy as np

from hbt_db import Snapshot
from hbt_db.model.constants import G

GYR = 977.8  # in one Mpc/(km/s)
SOFTENING = 0.01


class Nfw:
    def __init__(self, mass, radius, concentration):
        self.total, self.radius, self.scale = mass, radius, radius / concentration

    def mass(self, r):
        x, c = np.minimum(r, self.radius) / self.scale, self.radius / self.scale
        return self.total * (np.log1p(x) - x / (1 + x)) / (np.log1p(c) - c / (1 + c))

    def sample(self, rng, count):
        """Positions, and Gaussian velocities with the dispersion of the isotropic Jeans equation."""
        grid = np.geomspace(1e-3, 1, 1000) * self.radius
        density = 1 / (grid * (grid + self.scale) ** 2)
        pressure = np.cumsum((density * G * self.mass(grid) / grid**2 * np.gradient(grid))[::-1])[::-1]
        r = np.interp(rng.random(count) * self.total, self.mass(grid), grid)
        directions = rng.normal(size=(count, 3))
        positions = directions * (r / np.linalg.norm(directions, axis=1))[:, None]
        return positions, rng.normal(size=(count, 3)) * np.interp(r, grid, np.sqrt(pressure / density))[
            :, None
        ]

    def acceleration(self, positions):
        r = np.sqrt(np.einsum("ij,ij->i", positions, positions) + SOFTENING**2)
        return positions * (-G * self.mass(r) / r**3)[:, None]


def self_gravity(positions, particle_mass):
    x = positions - positions.mean(axis=0)
    squares = np.einsum("ij,ij->i", x, x)
    distances = np.sqrt(squares + squares[:, None] - 2 * x @ x.T + SOFTENING**2)
    weights = 1 / (distances * distances * distances)
    return G * particle_mass * (weights @ x - weights.sum(axis=1)[:, None] * x)


def simulate_collision(n_large=5000, n_small=300, n_snapshots=16, seed=1):
    """Snapshots 0.2 Gyr apart. The haloes are one group from when their virial spheres touch."""
    rng = np.random.default_rng(seed)
    large, small = Nfw(1e14, 1.2, 5), Nfw(1e12, 0.26, 12)
    x, v = np.concatenate([large.sample(rng, n_large), small.sample(rng, n_small)], axis=1)
    is_small = np.arange(len(x)) >= n_large
    x[is_small, 0] -= 2.5
    v[is_small, 0] += 1000
    masses = np.where(is_small, small.total / n_small, large.total / n_large)

    snapshots, n_steps, have_met = [], 40, False
    step = 0.2 / GYR / n_steps
    for number in range(n_snapshots):
        have_met |= np.median(x[is_small, 0]) > -(large.radius + small.radius)
        snapshots.append(
            Snapshot.from_arrays(
                number,
                ids=np.arange(len(x)),
                positions=x,
                velocities=v,
                masses=masses,
                # The outermost particles are in no group, as in a real run.
                groups=np.where(
                    is_small, int(not have_met), np.where(np.linalg.norm(x, axis=1) < large.radius, 0, -1)
                ),
                softening=SOFTENING,
                time=0.2 * number,
                hubble=70,
                omega_m=0.3,
            )
        )
        for _ in range(n_steps):
            x += v * step / 2
            v += large.acceleration(x) * step
            v[is_small] += self_gravity(x[is_small], small.total / n_small) * step
            x += v * step / 2
    return snapshots
