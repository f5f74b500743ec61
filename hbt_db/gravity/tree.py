"""A Barnes-Hut tree over particles in Hilbert order.

Nodes are runs of 8, 32, 128... consecutive particles, so the tree has no pointers and a depth that
depends on the count alone, even when particles coincide.
"""

import numpy as np

from hbt_db.arrays import F32, I32
from hbt_db.gravity.layout import (
    BRANCHES,
    DEPTH,
    GROUP,
    INVERSE_REACH,
    LEAF,
    MASS,
    OPENING_SQUARED,
    RADIUS,
    RECORD_FIELDS,
    X,
    Y,
    Z,
)
from hbt_db.gravity.pairs import add_newtonian, add_softened
from hbt_db.jit import bare_kernel, inline
from hbt_db.sorting import bit_length

DIRECT_LIMIT = 256  # up to this many sources, summing every pair is faster than a walk
OPENING_ANGLE = 0.6  # a node's radius over its distance from the nearest target
_NOT_A_SOURCE = -2 * GROUP

# Rows of the scratch table of a walk.
_OPEN, _OPEN_NEXT, _FAR_NODES, _NEAR_NODES, _FAR_LEAVES, _NEAR_LEAVES = range(6)


def new_block(rows: int, count: int) -> F32:
    """Room for `count` particles, padded so that the last group can be loaded whole."""
    return np.zeros((rows, (count // GROUP + 1) * GROUP + 16), np.float32)


def new_tree(count: int) -> F32:
    return np.empty((count + count // 5 + 128, RECORD_FIELDS), np.float32)


def walk_scratch(count: int) -> tuple[I32, F32]:
    return np.empty((6, count // 5 + 128), np.int32), np.empty(GROUP, np.float32)


@inline
def _round_up(count: int, multiple: int) -> int:
    return (count + multiple - 1) // multiple * multiple


@inline
def _width(count: int, level: int) -> int:
    """Nodes in a level, filled up with empty ones to whole sets of siblings."""
    return _round_up(((count - 1) >> 3 + 2 * level) + 1, BRANCHES)


@bare_kernel
def count_levels(count: int) -> int:
    """Levels of nodes; the top one has four."""
    return 0 if count <= DIRECT_LIMIT else (bit_length(count - 1) - 2) // 2


@bare_kernel
def copy_particles(block: F32, count: int, start: int, stop: int, tree: F32) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        for field in range(INVERSE_REACH + 1):
            tree[i, field] = block[field, i]
    if stop == count:
        for i in range(count, _round_up(count, LEAF)):
            for field in range(INVERSE_REACH + 1):
                tree[i, field] = 0 if field == MASS else block[field, count - 1]


@bare_kernel
def build_level(count: int, level: int, start: int, stop: int, tree: F32) -> None:
    """Make the level's nodes that begin with particles start..stop, once the level below is whole."""
    below, base = 0, _round_up(count, LEAF)
    for lower in range(level):
        below, base = base, base + _width(count, lower)
    span, children = LEAF << 2 * level, BRANCHES if level else LEAF
    last = _width(count, level) if stop == count else (stop + span - 1) // span
    for k in range((start + span - 1) // span, last):
        node = tree[base + k]
        for field in range(RECORD_FIELDS):
            node[field] = 0
        node[INVERSE_REACH], node[OPENING_SQUARED] = 1e20, -1
        if k * span >= count:
            continue
        mass = x = y = z = 0.0
        for c in range(np.uint64(below + k * children), np.uint64(below + (k + 1) * children)):
            m = np.float64(tree[c, MASS])
            mass, x, y, z = mass + m, x + m * tree[c, X], y + m * tree[c, Y], z + m * tree[c, Z]
        share = 1 / max(mass, 1e-300)
        cx, cy, cz = np.float32(x * share), np.float32(y * share), np.float32(z * share)
        squared, softest, hardest = np.float32(0), np.float32(np.inf), np.float32(0)
        for i in range(np.uint64(k * span), np.uint64(min(count, (k + 1) * span))):
            dx, dy, dz = tree[i, X] - cx, tree[i, Y] - cy, tree[i, Z] - cz
            squared = max(squared, dx * dx + dy * dy + dz * dz)
            softest, hardest = min(softest, tree[i, INVERSE_REACH]), max(hardest, tree[i, INVERSE_REACH])
        radius = np.sqrt(squared)
        # A node of mixed softenings has no one kernel, so it only serves beyond the reach of all.
        opening = max(radius / OPENING_ANGLE, 0.0 if softest == hardest else radius + 1 / softest)
        node[X], node[Y], node[Z], node[MASS] = cx, cy, cz, mass
        node[INVERSE_REACH], node[OPENING_SQUARED], node[RADIUS] = softest, opening * opening, radius


@inline
def _span(block: F32, row: int, start: int, stop: int) -> tuple[np.float32, np.float32]:
    low = high = block[row, start]
    for i in range(np.uint64(start), np.uint64(stop)):
        low, high = min(low, block[row, i]), max(high, block[row, i])
    return low, high


@inline
def _gap_squared(value: np.float32, span: tuple[np.float32, np.float32]) -> np.float32:
    gap = value - min(max(value, span[0]), span[1])
    return gap * gap


@inline
def _walk(
    tree: F32, count: int, levels: int, block: F32, start: int, stop: int, lists: I32
) -> tuple[int, ...]:
    """Sort the tree into nodes and leaves, far or within softening, for one group of targets.

    Appending first and counting afterwards leaves the loop without a branch to mispredict.
    """
    xs, ys, zs = _span(block, X, start, stop), _span(block, Y, start, stop), _span(block, Z, start, stop)
    softest = _span(block, INVERSE_REACH, start, stop)[0]
    base = _round_up(count, LEAF)
    for level in range(levels):
        base += _width(count, level)
    lists[_OPEN, 0] = 0
    opened, far_nodes, near_nodes, current = 1, 0, 0, _OPEN
    for level in range(levels - 1, -1, -1):
        base -= _width(count, level)
        parents, opened = opened, 0
        for p in range(parents):
            first = lists[np.uint64(current), np.uint64(p)] * BRANCHES
            for c in range(BRANCHES):
                k = np.uint64(base + first + c)
                squared = _gap_squared(tree[k, X], xs) + _gap_squared(tree[k, Y], ys)
                squared += _gap_squared(tree[k, Z], zs)
                inverse = min(softest, tree[k, INVERSE_REACH])
                whole, far = squared > tree[k, OPENING_SQUARED], squared * inverse * inverse >= 1
                lists[_FAR_NODES, np.uint64(far_nodes)] = lists[_NEAR_NODES, np.uint64(near_nodes)] = k
                lists[np.uint64(1 - current), np.uint64(opened)] = first + c
                far_nodes += whole & far
                near_nodes += whole & (not far)
                opened += not whole
        current = 1 - current
    far_leaves = near_leaves = 0
    for p in range(opened):
        leaf = lists[np.uint64(current), np.uint64(p)]
        k = np.uint64(base + leaf)
        squared = _gap_squared(tree[k, X], xs) + _gap_squared(tree[k, Y], ys) + _gap_squared(tree[k, Z], zs)
        # The margin keeps a target's own leaf near when the softening is lost in rounding.
        reach = np.float32(1.001) * tree[k, RADIUS] + np.float32(1) / min(softest, tree[k, INVERSE_REACH])
        far = squared > reach * reach
        lists[_FAR_LEAVES, np.uint64(far_leaves)] = lists[_NEAR_LEAVES, np.uint64(near_leaves)] = leaf * LEAF
        far_leaves += far
        near_leaves += not far
    return far_nodes, near_nodes, far_leaves, near_leaves


@bare_kernel
def add_depths(
    tree: F32, count: int, block: F32, start: int, stop: int, own: bool, sign: float, lists: I32, sums: F32
) -> None:
    """Add `sign` times the depth due to the tree's `count` particles to the block's start..stop.

    With `own`, the tree was built from this block, and no particle acts on itself.
    """
    levels = count_levels(count)
    for first in range(start, stop, GROUP):
        last, itself = min(first + GROUP, stop), first if own else _NOT_A_SOURCE
        for k in range(GROUP):
            sums[k] = 0
        if levels == 0:
            lists[_NEAR_LEAVES, 0] = 0
            add_softened(sums, block, first, tree, lists[_NEAR_LEAVES], 1, count, itself)
        else:
            far_nodes, near_nodes, far_leaves, near_leaves = _walk(
                tree, count, levels, block, first, last, lists
            )
            add_newtonian(sums, block, first, tree, lists[_FAR_NODES], far_nodes, 1, itself)
            add_newtonian(sums, block, first, tree, lists[_FAR_LEAVES], far_leaves, LEAF, itself)
            add_softened(sums, block, first, tree, lists[_NEAR_NODES], near_nodes, 1, _NOT_A_SOURCE)
            add_softened(sums, block, first, tree, lists[_NEAR_LEAVES], near_leaves, LEAF, itself)
        for k in range(last - first):
            block[DEPTH, np.uint64(first + k)] += np.float32(sign) * sums[k]


@inline
def build_tree(block: F32, count: int, tree: F32) -> None:
    copy_particles(block, count, np.int64(0), count, tree)
    for level in range(count_levels(count)):
        build_level(count, level, np.int64(0), count, tree)
