"""A Barnes-Hut tree with quadrupoles, over particles in Hilbert order.

Nodes are runs of 8, 32, 128... consecutive particles, so the tree has no pointers and a height that
depends on the count alone, even when particles coincide.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, I32
from hbt_db.compute.jit import JIT_DISABLED, bare_kernel, inline, span, unsigned
from hbt_db.compute.sorting import bit_length
from hbt_db.spatial.gravity import plain, vectorised
from hbt_db.spatial.gravity.layout import (
    BLOCK_ROWS,
    BRANCHES,
    GROUP,
    INVERSE_REACH,
    LEAF,
    MASS,
    NODE_FIELDS,
    OPENING_SQUARED,
    POTENTIAL,
    QXX,
    QXY,
    X,
    Y,
    Z,
)

add_children = plain.add_children if JIT_DISABLED else vectorised.add_children
add_leaves = plain.add_leaves if JIT_DISABLED else vectorised.add_leaves

DIRECT_LIMIT = 256  # up to this many attractors, summing every pair is faster than a walk
OPENING_ANGLE = 0.85  # a node's radius over its distance from the nearest target
_ELONGATED = 3.2  # times the length its quadrupole implies: in a filament, errors all have one sign
_SMOOTH = 0.15  # within the spline, only a node this small against its reach stands for its particles
_NOT_AN_ATTRACTOR = -2 * GROUP


class Walk(NamedTuple):
    """One thread's scratch space."""

    group: F32
    lists: I32

    @classmethod
    def up_to(cls, count: int) -> "Walk":
        return cls(np.empty((BLOCK_ROWS, GROUP), np.float32), np.empty((2, count // LEAF + 16), np.int32))


def new_block(rows: int, count: int) -> F32:
    """Room for `count` particles in whole groups; the extra keeps the rows out of step in the cache."""
    return np.empty((rows, (count // GROUP + 1) * GROUP + 16), np.float32)


def new_tree(count: int) -> F32:
    return np.empty((count // 5 + 128, NODE_FIELDS), np.float32)


@inline
def _width(count: int, level: int) -> int:
    """Nodes in a level, filled up with empty ones to whole sets of siblings."""
    return (((count - 1) >> 5 + 2 * level) + 1) * BRANCHES


@bare_kernel
def count_levels(count: int) -> int:
    """Levels of nodes; the top one has four."""
    return 0 if count <= DIRECT_LIMIT else (bit_length(count - 1) - 2) // 2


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
    xx = yy = zz = xy = xz = yz = 0.0
    for c in members:
        m = share * parts[MASS, c]
        dx, dy, dz = parts[X, c] - cx, parts[Y, c] - cy, parts[Z, c] - cz
        xx, yy, zz = xx + m * dx * dx, yy + m * dy * dy, zz + m * dz * dz
        xy, xz, yz = xy + m * dx * dy, xz + m * dx * dz, yz + m * dy * dz
        for field in range(QXX, NODE_FIELDS if of_nodes else QXX):
            node[field] += m * parts[field, c]
    half_trace = 0.5 * (xx + yy + zz)
    diagonal = (1.5 * xx - half_trace, 1.5 * yy - half_trace, 1.5 * zz - half_trace)
    off_diagonal = (3 * xy, 3 * xz, 3 * yz)
    for k in range(3):
        node[QXX + k] += diagonal[k]
        node[QXY + k] += off_diagonal[k]
    node[X], node[Y], node[Z] = cx, cy, cz
    node[MASS] = mass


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
    strength = 0.0
    for field in range(QXX, NODE_FIELDS):
        strength += (2 / 3 if field < QXY else 1 / 3) * np.float64(node[field]) ** 2
    opening = max(radius / OPENING_ANGLE, _ELONGATED * np.sqrt(np.sqrt(strength)))
    if low != high:  # mixed softenings have no one kernel
        opening = max(opening, radius + 1 / softest)
    elif radius * softest > _SMOOTH:
        opening = max(opening, 1 / softest)
    node[INVERSE_REACH] = softest
    node[OPENING_SQUARED] = max(opening * opening, 2e-30)


@bare_kernel
def build_level(block: F32, count: int, level: int, start: int, stop: int, tree: F32) -> None:
    """Make the level's nodes that begin with particles start..stop, once the level below is whole."""
    below = base = 0
    for lower in range(level):
        below = base
        base += _width(count, lower)
    size = LEAF << 2 * level
    last = _width(count, level) if stop == count else (stop + size - 1) // size
    for k in range((start + size - 1) // size, last):
        node = tree[base + k]
        for field in range(NODE_FIELDS):
            node[field] = 0
        if k * size >= count:  # an empty node is far away, and never opened
            node[X] = 1e6
            node[INVERSE_REACH] = 1e20
            node[OPENING_SQUARED] = -1
            continue
        particles = span(k * size, min(count, (k + 1) * size))
        if level:
            _sum_moments(node, tree.T, span(below + k * BRANCHES, below + (k + 1) * BRANCHES), level > 0)
        else:
            _sum_moments(node, block, particles, level > 0)
        _set_opening(node, block, particles)


@inline
def load_group(block: F32, start: int, stop: int, group: F32) -> float:
    """Fill the group from these columns, repeating the last; return their smallest inverse reach."""
    for row in (X, Y, Z, INVERSE_REACH):
        for k in span(0, GROUP):  # a block has room for whole groups, so this is a few vector moves
            group[row, k] = block[row, unsigned(start) + k]
        for k in span(stop - start, GROUP):
            group[row, k] = block[row, stop - 1]
    softest = np.int32(2**31 - 1)  # as its bits
    for k in span(0, GROUP):
        group[POTENTIAL, k] = 0
        softest = min(softest, np.float32(group[INVERSE_REACH, k]).view(np.int32))
    return np.float64(np.int32(softest).view(np.float32))


@bare_kernel
def walk_tree(
    attractors: F32,
    count: int,
    tree: F32,
    targets: F32,
    start: int,
    stop: int,
    own: bool,
    sign: float,
    walk: Walk,
) -> None:
    """Add `sign` times the potential due to `count` attractors, and their tree, to the targets start..stop.

    With `own`, the targets are the attractors, and no particle acts on itself.
    """
    group, lists = walk
    levels = count_levels(count)
    size = 0
    for level in range(levels):
        size += _width(count, level)
    softest = np.inf
    for k in range(BRANCHES if levels else count):
        softest = min(softest, tree[size - 1 - k, INVERSE_REACH] if levels else attractors[INVERSE_REACH, k])
    for first in range(start, stop, GROUP):
        last = min(first + GROUP, stop)
        reach = 1.001 / min(softest, load_group(targets, first, last, group))
        # The two lists take turns at holding the nodes that the last level opened.
        n_open = 1 if levels else (count + LEAF - 1) // LEAF
        base = size
        for k in range(n_open):
            lists[levels % 2, k] = k
        for level in range(levels - 1, -1, -1):
            base -= _width(count, level)
            n_open = add_children(group, reach, tree[base:], lists[1 - level % 2], n_open, lists[level % 2])
        add_leaves(group, reach, attractors, lists[0], n_open, count, first if own else _NOT_AN_ATTRACTOR)
        for k in span(0, last - first):
            targets[POTENTIAL, unsigned(first) + k] += np.float32(sign) * group[POTENTIAL, k]
