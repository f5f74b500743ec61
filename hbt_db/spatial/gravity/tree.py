"""A Barnes-Hut tree with quadrupoles, over a block of particles in Hilbert order.

Nodes are runs of 8, 32, 128... consecutive particles, so the tree has no pointers and a height that
depends on the count alone, even when particles coincide. It is a float32 table with a row for each node.
The top four come first, and the children of node n are the four from 4n + 4.
"""

import numpy as np

from hbt_db.compute.arrays import F32
from hbt_db.compute.jit import bare_kernel, inline, span
from hbt_db.compute.sorting import bit_length
from hbt_db.spatial.gravity.layout import INVERSE_REACH, MASS, X, Y, Z

# A node's first five fields are a block's rows. At offset d, its quadrupole adds a potential of
# (QXX x² + QYY y² + QXY xy + QXZ xz + QYZ yz) / d⁵ + QDD / d³, which spares the term in z².
OPENING_SQUARED, QXX, QYY, QXY, QXZ, QYZ, QDD = range(5, 12)
_FIELDS = 12

LEAF, BRANCHES = 8, 4
DIRECT_LIMIT = 256  # up to this many particles, summing every pair is faster than a walk
OPENING_ANGLE = 0.85  # a node's radius over its distance from the nearest target
_ELONGATED = 3.2  # times the length its quadrupole implies: in a filament, errors all have one sign
_SMOOTH = 0.15  # within the spline, only a node this small against its reach stands for its particles


def new_tree(count: int) -> F32:
    return np.empty((count // 3 + 16, _FIELDS), np.float32)


@bare_kernel
def count_levels(count: int) -> int:
    """Levels of nodes, the leaves being level 0."""
    return 0 if count <= DIRECT_LIMIT else (bit_length(count - 1) - 2) // 2


@inline
def first_node(count: int, level: int) -> int:
    return ((1 << 2 * (count_levels(count) - level)) - BRANCHES) // 3


@inline
def _sum_moments(node: F32, parts: F32, members: range, of_nodes: bool) -> None:
    """The mass, centre and quadrupole of some particles or smaller nodes, which are columns of `parts`."""
    mass = x = y = z = 0.0
    for c in members:
        m = np.float64(parts[MASS, c])
        mass += m
        x, y, z = x + m * parts[X, c], y + m * parts[Y, c], z + m * parts[Z, c]
    share = 1 / max(mass, 1e-300)
    cx, cy, cz = np.float32(x * share), np.float32(y * share), np.float32(z * share)
    xx = yy = zz = xy = xz = yz = np.float32(0)
    for c in members:
        dx, dy, dz = parts[X, c] - cx, parts[Y, c] - cy, parts[Z, c] - cz
        mx, my, mz = parts[MASS, c] * dx, parts[MASS, c] * dy, parts[MASS, c] * dz
        xx, yy, zz = xx + mx * dx, yy + my * dy, zz + mz * dz
        xy, xz, yz = xy + mx * dy, xz + mx * dz, yz + my * dz
    node[X], node[Y], node[Z], node[MASS] = cx, cy, cz, mass
    node[QXX], node[QYY], node[QDD] = 1.5 * (xx - zz), 1.5 * (yy - zz), zz - 0.5 * (xx + yy)
    node[QXY], node[QXZ], node[QYZ] = 3 * xy, 3 * xz, 3 * yz
    if of_nodes:
        for c in members:
            for field in range(QXX, _FIELDS):
                node[field] += parts[field, c]


@inline
def _set_opening(node: F32, block: F32, particles: range) -> None:
    """The distance within which the node cannot stand for its particles."""
    # Floats of one sign order as their bits do, and integer extremes vectorise.
    farthest, low, high = np.int32(0), np.int32(2**31 - 1), np.int32(0)
    cx, cy, cz = node[X], node[Y], node[Z]
    for i in particles:
        dx, dy, dz = block[X, i] - cx, block[Y, i] - cy, block[Z, i] - cz
        farthest = max(farthest, np.float32(dx * dx + dy * dy + dz * dz).view(np.int32))
        bits = np.float32(block[INVERSE_REACH, i]).view(np.int32)
        low, high = min(low, bits), max(high, bits)
    radius = np.sqrt(np.int32(farthest).view(np.float32))
    softest = np.int32(low).view(np.float32)
    zz = np.float64(node[QDD])
    diagonal = (node[QXX] + zz) ** 2 + (node[QYY] + zz) ** 2 + zz**2
    off_diagonal = np.float64(node[QXY]) ** 2 + np.float64(node[QXZ]) ** 2 + np.float64(node[QYZ]) ** 2
    length = np.sqrt(np.sqrt((2 * diagonal + off_diagonal) / 3) / max(node[MASS], 1e-300))
    opening = max(radius / OPENING_ANGLE, _ELONGATED * length)
    if low != high:  # mixed softenings have no one kernel
        opening = max(opening, radius + 1 / softest)
    elif radius * softest > _SMOOTH:
        opening = max(opening, 1 / softest)
    node[INVERSE_REACH] = softest
    node[OPENING_SQUARED] = max(opening * opening, 2e-30)


@bare_kernel
def build_level(block: F32, count: int, level: int, tree: F32, start: int, stop: int) -> None:
    """Make the level's nodes that begin with particles start..stop, once the level below is whole."""
    size, base = LEAF << 2 * level, first_node(count, level)
    end = -(-stop // size) if stop < count else -(-count // (size * BRANCHES)) * BRANCHES
    for k in range(-(-start // size), end):
        node = tree[base + k]
        if k * size >= count:  # an empty sibling is far away, and never opened
            node[:] = 0
            node[X], node[INVERSE_REACH] = 1e6, 1e20
            continue
        particles, child = span(k * size, min(count, (k + 1) * size)), BRANCHES * (base + k + 1)
        if level:
            _sum_moments(node, tree.T, span(child, child + BRANCHES), level > 0)
        else:
            _sum_moments(node, block, particles, level > 0)
        _set_opening(node, block, particles)
