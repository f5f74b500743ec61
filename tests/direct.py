"""Gravity and unbinding by direct summation in float64, written from the papers alone."""

import numpy as np

from hbt_db.model.constants import G


def spline_depth(r, reach):
    """Minus the potential of a unit mass (Springel, Yoshida & White 2001, equation A3)."""
    u = np.maximum(r / reach, 1e-30)
    inner = 14 / 5 - 16 / 3 * u**2 + 48 / 5 * u**4 - 32 / 5 * u**5
    outer = 16 / 5 - 1 / (15 * u) - 32 / 3 * u**2 + 16 * u**3 - 48 / 5 * u**4 + 32 / 15 * u**5
    return np.select([u < 0.5, u < 1], [inner, outer], 1 / u) / reach


def depths(positions, masses, softenings, chosen=None):
    """For G = 1. A pair takes the larger of its softenings."""
    count = len(positions)
    masses, reach = np.broadcast_to(masses, count), np.broadcast_to(2.8 * np.asarray(softenings), count)
    result = []
    for i in range(count) if chosen is None else chosen:
        pairs = masses * spline_depth(
            np.linalg.norm(positions - positions[i], axis=1), np.maximum(reach, reach[i])
        )
        pairs[i] = 0
        result.append(pairs.sum())
    return np.array(result)


def unbind_gradually(positions, velocities, masses, softening):
    """The default rule for a source without voters, as docs/algorithm.md states it."""
    rows = np.arange(len(positions))
    while len(rows) >= 20:
        motion = velocities[rows] - np.average(velocities[rows], axis=0, weights=masses[rows])
        energies = 0.5 * (motion**2).sum(axis=1) - G * depths(positions[rows], masses[rows], softening)
        rows, energies = rows[np.argsort(energies)], np.sort(energies)
        if np.mean(energies <= 0) >= 0.995:
            return rows[energies <= 0]
        rows = rows[: -min(len(rows) // 10, np.count_nonzero(energies > 0.02 * energies[-1]))]
    return rows[:0]


def unbind(positions, velocities, masses, softening, frame="core", hubble=0.0):
    """Appendix A, in physical coordinates with the Hubble flow included. Indices, most bound first."""
    rows = np.arange(len(positions))
    while True:
        depth = G * depths(positions[rows], masses[rows], softening)
        weights = masses[rows] * {
            "core": depth >= np.sort(depth)[-max(20, int(0.25 * len(rows) + 0.5))],
            "centre_of_potential": depth,
        }.get(frame, 1)
        motion = velocities[rows] - np.average(velocities[rows], axis=0, weights=weights)
        if frame == "minimum_potential":  # the same peculiar velocity, at the deepest particle
            centre = np.average(positions[rows], axis=0, weights=weights)
            motion -= hubble * (positions[rows[depth.argmax()]] - centre)
        energies = 0.5 * (motion**2).sum(axis=1) - depth
        bound = rows[np.argsort(energies)][: np.count_nonzero(energies <= 0)]
        if len(bound) < 20:
            return bound[:0]
        if len(bound) >= 0.995 * len(rows):
            return bound
        rows = bound
