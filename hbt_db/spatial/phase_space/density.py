"""The phase-space density at each particle of a host, and its nearest neighbours in phase space.

Of a particle's nearest neighbours in space, those nearest in phase space set the density. A speed is weighed
against a distance by the circular speed of the neighbourhood itself, which is the speed at which a self-bound
clump of that density would move inside. Only distances and speeds enter, so no direction is special.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, I64, Array
from hbt_db.compute.jit import ZERO, bare_kernel, unsigned
from hbt_db.compute.threads import Team
from hbt_db.model.constants import G
from hbt_db.spatial.phase_space.kd_tree import Forest
from hbt_db.spatial.phase_space.neighbours import (
    NEIGHBOURS,
    Shortlist,
    nearest_neighbours,
    sort_shortlist,
    squared_distance,
)

PHASE_NEIGHBOURS = 20  # with the particle itself
LINKS = 10  # how many of the nearest others are kept
_LEAST_SIZE2 = 1e-24  # (Mpc/h)^2; this and the next keep the density finite for equal positions or velocities
_LEAST_SPREAD = 1e-6  # as a share of the neighbourhood's squared size or speed
_LEAVES_PER_TASK = 512
_PARTICLES_PER_TASK = 1 << 16


class Field(NamedTuple):
    """By particle, in the order of the tree."""

    log_density: F32  # but for a constant
    links: I32  # (n, LINKS), nearest first


class _Sample(NamedTuple):
    """The particles in the order of the tree."""

    positions: F64
    velocities: F32
    masses: F32
    rows: I64
    softening: float


def phase_space_field(
    forest: Forest, velocities: Array, masses: Array, softening: float, team: Team
) -> Field:
    """Needs at least NEIGHBOURS particles a tree. `velocities` and `masses` are in the input's order."""
    count = len(forest.rows)
    sample = _Sample(
        forest.points,
        np.empty((count, 3), np.float32),
        np.empty(count, np.float32),
        forest.rows,
        float(softening),
    )
    field = Field(np.empty(count, np.float32), np.empty((count, LINKS), np.int32))

    def gather(start: int, stop: int) -> None:
        sample.velocities[start:stop] = velocities[forest.rows[start:stop]]
        sample.masses[start:stop] = masses[forest.rows[start:stop]]

    def measure(start_leaf: int, stop_leaf: int) -> None:
        first, neighbours = nearest_neighbours(forest, start_leaf, stop_leaf)
        _measure(sample, first, neighbours, Shortlist.empty(), Shortlist.empty(), field)

    team.over(gather, count, _PARTICLES_PER_TASK)
    team.over(measure, len(forest.boxes) // 2, _LEAVES_PER_TASK)
    return field


@bare_kernel
def _measure(
    sample: _Sample, first: int, neighbours: I32, near: Shortlist, spare: Shortlist, field: Field
) -> None:
    positions, velocities, masses, rows, softening = sample
    for i in range(first, first + len(neighbours)):
        size2 = _LEAST_SIZE2
        mass = 0.0
        for k in range(NEIGHBOURS):
            j = unsigned(neighbours[i - first, k])
            near.points[k] = j
            near.rows[k] = rows[j]
            near.distances[k] = squared_distance(positions, unsigned(i), j)
            size2 += near.distances[k] / NEIGHBOURS
            mass += masses[j]
        speed2 = G * mass / np.sqrt(size2 + softening * softening)
        time2 = size2 / speed2
        for k in range(NEIGHBOURS):
            near.distances[k] += time2 * squared_distance(velocities, unsigned(i), unsigned(near.points[k]))
        sort_shortlist(near, ZERO + NEIGHBOURS, spare)

        spread_x = _LEAST_SPREAD * size2
        spread_v = _LEAST_SPREAD * speed2
        mass = 0.0
        for k in range(PHASE_NEIGHBOURS):
            j = unsigned(near.points[k])
            spread_x += squared_distance(positions, unsigned(i), j)
            spread_v += squared_distance(velocities, unsigned(i), j)
            mass += masses[j]
        field.log_density[i] = np.log(mass) - 1.5 * np.log(spread_x * spread_v)
        for k in range(LINKS):
            field.links[i, k] = near.points[k + 1]
