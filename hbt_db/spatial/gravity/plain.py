"""The two inner loops, over particles and over nodes, in plain NumPy.

This is the specification of `vectorised.py`, and what runs under NUMBA_DISABLE_JIT=1. A group is a
block of exactly GROUP targets, whose POTENTIAL row collects the result. No softening reaches beyond
`reach`, which only the vectorised loops need to know.
"""

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32
from hbt_db.spatial.gravity import layout
from hbt_db.spatial.gravity.layout import BRANCHES, GROUP, INVERSE_REACH, LEAF, MASS, POTENTIAL, X, Y, Z


def _offsets(group: F32, attractor: F32) -> F64:
    return group[[X, Y, Z]].astype(np.float64) - attractor[[X, Y, Z], None].astype(np.float64)


def _softened(group: F32, attractor: F32, distance: F64, newtonian: F64) -> F64:
    """Monaghan & Lattanzio's cubic spline where it reaches, with the larger softening of each pair."""
    inverse_reach = np.minimum(group[INVERSE_REACH], attractor[INVERSE_REACH])
    u = distance * inverse_reach
    inner = 2.8 - 16 / 3 * u**2 + 9.6 * u**4 - 6.4 * u**5
    outer = 3.2 - 1 / (15 * u) - 32 / 3 * u**2 + 16 * u**3 - 9.6 * u**4 + 32 / 15 * u**5
    return np.select([u < 0.5, u < 1], [inner * inverse_reach, outer * inverse_reach], newtonian)


def _due_to_particle(group: F32, block: F32, j: int, own: int) -> F64:
    distance = np.linalg.norm(_offsets(group, block[:, j]), axis=0).clip(min=1e-15)
    potential = block[MASS, j] * _softened(group, block[:, j], distance, 1 / distance)
    return np.where(own + np.arange(GROUP) == j, 0, potential)


def add_leaves(group: F32, reach: float, block: F32, leaves: I32, count: int, stop: int, own: int) -> None:
    """Add the block's particles below `stop` in `leaves[:count]`; target k skips particle own + k."""
    for leaf in leaves[:count]:
        for j in range(leaf * LEAF, min((leaf + 1) * LEAF, stop)):
            group[POTENTIAL] += _due_to_particle(group, block, j, own)


def add_children(group: F32, reach: float, level: F32, parents: I32, count: int, opened: I32) -> int:
    """Add the level's children of `parents[:count]`, but list and count those too near to some target."""
    n_opened = 0
    for parent in parents[:count]:
        for child in range(parent * BRANCHES, (parent + 1) * BRANCHES):
            node = level[child]
            x, y, z = _offsets(group, node)
            distance = np.sqrt(x * x + y * y + z * z)
            if distance.min() ** 2 <= node[layout.OPENING_SQUARED]:
                opened[n_opened] = child
                n_opened += 1
                continue
            quadrupole = node[layout.QXX : layout.QYZ + 1] @ [x * x, y * y, z * z, x * y, x * z, y * z]
            multipole = 1 / distance + quadrupole / distance**5
            group[POTENTIAL] += node[MASS] * _softened(group, node, distance, multipole)
    return n_opened
