"""A crowd of orbits in a host that is not round, joined across steps of about a period."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hbt_db.measure.orbits.integration import RADII, join_snapshots

N_ORBITS, N_STEPS, SPEED, SOFTENING = 1500, 200, 5.0, 0.01
AXES = np.array([1.15, 1.0, 0.87])  # of the isothermal potential


def change(_, flat):
    positions, velocities = np.hsplit(flat.reshape(-1, 6), 2)
    squares = np.sum((positions / AXES) ** 2, axis=1, keepdims=True) + SOFTENING**2
    return np.hstack([velocities, -(SPEED**2) * positions / AXES**2 / squares]).ravel()


def test_half_way_the_crowd_is_as_concentrated_as_it_should_be():
    rng = np.random.default_rng(0)
    first = rng.normal(size=(N_ORBITS, 6)) * np.repeat([0.35, 0.5 * SPEED], 3)
    truth = solve_ivp(change, (0, 2), first.ravel(), t_eval=[1, 1.5, 2], rtol=1e-5, atol=1e-5).y
    start, middle, end = truth.T.reshape(3, N_ORBITS, 6)
    fields = (
        np.ones((N_ORBITS, 2)),
        np.full((N_ORBITS, 2, len(RADII)), SPEED**2),
        np.full(N_ORBITS, SOFTENING),
    )
    offsets = (N_STEPS + 1) * np.arange(N_ORBITS + 1)
    paths = np.empty((offsets[-1], 6)), np.empty(N_ORBITS, bool), np.empty((N_ORBITS, 2))

    join_snapshots(0, N_ORBITS, np.stack([start, end], axis=1), fields, offsets, paths)

    halfway = paths[0][offsets[:-1] + N_STEPS // 2]
    found, expected = (np.linalg.norm(states[:, :3], axis=1) for states in (halfway, middle))
    for radius in (0.1, 0.2, 0.3, 0.5):
        assert np.sum(found < radius) == pytest.approx(np.sum(expected < radius), rel=0.15)
