"""A balanced k-d tree for each of many hosts, kept as a heap: the root is node 1, and n has 2n and 2n + 1."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I64, Array, offsets_of
from hbt_db.compute.jit import bare_kernel, inline
from hbt_db.compute.threads import Team

LEAF = 16  # the most points in a leaf
_POINTS_PER_TASK = 1 << 16


class KdTree(NamedTuple):
    points: F64  # (n, 3), leaf after leaf
    rows: I64  # where each point was in the input
    boxes: F64  # (nodes, 6): a node's lower and upper corner. The second half of the nodes are the leaves


class Forest(NamedTuple):
    """The trees' arrays, one after another."""

    points: F64
    rows: I64
    boxes: F64
    first_points: I64  # by tree, and one more
    first_boxes: I64


@inline
def tree_of(forest: Forest, t: int) -> KdTree:
    start, stop = forest.first_points[t], forest.first_points[t + 1]
    boxes = forest.boxes[forest.first_boxes[t] : forest.first_boxes[t + 1]]
    return KdTree(forest.points[start:stop], forest.rows[start:stop], boxes)


def build_forest(positions: Array, offsets: I64, team: Team) -> Forest:
    """Tree t holds positions[offsets[t]:offsets[t + 1]]. All trees grow together, a level at a time."""
    sizes = np.diff(offsets)
    depths = np.frexp(sizes // LEAF)[1].astype(np.int64)
    first_boxes = offsets_of(2 << depths)
    points = np.array(positions, np.float64, order="C")
    forest = Forest(points, np.arange(len(points)), np.empty((first_boxes[-1], 6)), offsets, first_boxes)
    for level in range(depths.max() + 1):
        trees = np.flatnonzero(depths >= level)
        n_nodes = len(trees) << level
        nodes_per_task = max(1, n_nodes * _POINTS_PER_TASK // sizes[trees].sum())
        team.over(partial(_split_nodes, forest, trees, 1 << level), n_nodes, nodes_per_task)
    return forest


@inline
def node_edge(count: int, index: int, n_nodes: int) -> int:
    """The first point of a level's node; exact, as `n_nodes` is a power of two."""
    return int(index * (count / n_nodes))


@bare_kernel
def _split_nodes(forest: Forest, trees: I64, n_nodes: int, start: int, stop: int) -> None:
    """Each of these trees has `n_nodes` at this level, which are counted through all of them."""
    for k in range(start, stop):
        points, rows, boxes = tree_of(forest, trees[k // n_nodes])
        index = k % n_nodes
        low, high = node_edge(len(points), index, n_nodes), node_edge(len(points), index + 1, n_nodes)
        node, widest = n_nodes + index, 0
        for axis in range(3):
            least, most = np.inf, -np.inf
            for i in range(low, high):
                least, most = min(least, points[i, axis]), max(most, points[i, axis])
            boxes[node, axis], boxes[node, 3 + axis] = least, most
            if most - least > boxes[node, 3 + widest] - boxes[node, widest]:
                widest = axis
        if 2 * node < len(boxes):
            _select(points, rows, widest, low, high - 1, node_edge(len(points), 2 * index + 1, 2 * n_nodes))


@inline
def _select(points: F64, rows: I64, axis: int, low: int, high: int, middle: int) -> None:
    """Hoare's selection: afterwards no point before `middle` lies beyond one after it."""
    while low < high:
        pivot, i, j = points[middle, axis], low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                for k in range(3):
                    points[i, k], points[j, k] = points[j, k], points[i, k]
                rows[i], rows[j] = rows[j], rows[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j
