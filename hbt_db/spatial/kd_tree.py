"""A balanced k-d tree kept as a heap: the root is node 1, and node n has children 2n and 2n + 1."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I64, Array
from hbt_db.compute.jit import kernel, subroutine
from hbt_db.compute.threads import Team

LEAF = 16  # the most points in a leaf
_POINTS_PER_TASK = 1 << 16


class KdTree(NamedTuple):
    points: F64  # (n, 3), leaf after leaf
    rows: I64  # where each point was in the input
    boxes: F64  # (nodes, 6): a node's lower and upper corner. The second half of the nodes are the leaves


def build_kd_tree(positions: Array, team: Team) -> KdTree:
    points = np.array(positions, np.float64, order="C")
    rows = np.arange(len(points))
    depth = (len(points) // LEAF).bit_length()
    boxes = np.empty((2 << depth, 6))
    for level in range(depth + 1):
        n_nodes = 1 << level
        split = partial(_split_nodes, points, rows, boxes, n_nodes, level == depth)
        team.over(split, n_nodes, max(1, n_nodes * _POINTS_PER_TASK // max(1, len(points))))
    return KdTree(points, rows, boxes)


@subroutine
def node_edge(count: int, index: int, n_nodes: int) -> int:
    """The first point of a level's node; exact, as `n_nodes` is a power of two."""
    return int(index * (count / n_nodes))


@kernel
def _split_nodes(
    points: F64, rows: I64, boxes: F64, n_nodes: int, is_leaf: bool, start: int, stop: int
) -> None:
    for index in range(start, stop):
        low, high = node_edge(len(points), index, n_nodes), node_edge(len(points), index + 1, n_nodes)
        node, widest = n_nodes + index, 0
        for axis in range(3):
            least, most = np.inf, -np.inf
            for i in range(low, high):
                least, most = min(least, points[i, axis]), max(most, points[i, axis])
            boxes[node, axis], boxes[node, 3 + axis] = least, most
            if most - least > boxes[node, 3 + widest] - boxes[node, widest]:
                widest = axis
        if not is_leaf:
            _select(points, rows, widest, low, high - 1, node_edge(len(points), 2 * index + 1, 2 * n_nodes))


@subroutine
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
