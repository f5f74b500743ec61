"""The exact nearest neighbours in space of every point of a k-d tree, found a leaf at a time."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, I64, Array
from hbt_db.compute.jit import bare_kernel, inline, span, unsigned
from hbt_db.spatial.phase_space.kd_tree import LEAF, Forest, KdTree, node_edge, tree_of

NEIGHBOURS = 32  # with the point itself
_CROWD = 2 * NEIGHBOURS  # with so many in reach, the reach is drawn in
_LANES = 32  # a loop of a multiple of this length vectorises without a slow remainder
# A reach is a squared distance. It is only a guess that saves time, and grows until it holds enough.
_POINT_MARGIN = 1.3  # over what the previous point needed
_LEAF_MARGIN = 1.2  # of a leaf's list of leaves, so that it serves the next points too
_GROWTH = 1.5
_LEAST_REACH = 1e-30


class Shortlist(NamedTuple):
    """Points near one point. Those at equal distances rank by their rows in the input."""

    points: I32
    rows: I32
    distances: F32  # squared

    @classmethod
    def empty(cls) -> "Shortlist":
        room = _CROWD + LEAF + _LANES
        return cls(np.zeros(room, np.int32), np.zeros(room, np.int32), np.zeros(room, np.float32))


class _Scratch(NamedTuple):
    near: Shortlist
    spare: Shortlist
    near_leaf: I64  # the nodes within reach of the present leaf
    near_point: I64  # those of them within reach of the present point


def nearest_neighbours(forest: Forest, start_leaf: int, stop_leaf: int) -> tuple[int, I32]:
    """The first point of these leaves, counted through all trees, and each one's nearest, in order."""
    neighbours = np.empty(((stop_leaf - start_leaf) * LEAF, NEIGHBOURS), np.int32)
    near_leaf, near_point = np.empty((2, np.diff(forest.first_boxes).max() + 1), np.int64)
    scratch = _Scratch(Shortlist.empty(), Shortlist.empty(), near_leaf, near_point)
    first, count = _search_trees(forest, start_leaf, stop_leaf, scratch, neighbours)
    return first, neighbours[:count]


@inline
def squared_distance(vectors: Array, i: int, j: int) -> float:
    x = np.float64(vectors[i, 0] - vectors[j, 0])
    y = np.float64(vectors[i, 1] - vectors[j, 1])
    z = np.float64(vectors[i, 2] - vectors[j, 2])
    return x * x + y * y + z * z


@inline
def sort_shortlist(near: Shortlist, count: int, spare: Shortlist) -> None:
    """Sort by counting who is nearer. That vectorises and never branches, so for so few it is the fastest."""
    for i in range(count):
        spare.points[i] = near.points[i]
        spare.rows[i] = near.rows[i]
        spare.distances[i] = near.distances[i]
    padded = (count + _LANES - 1) // _LANES * _LANES
    for i in range(count, padded):
        spare.distances[i] = np.nan  # neither nearer than any, nor tied
    for i in range(count):
        distance = spare.distances[i]
        row = spare.rows[i]
        place = np.int32(0)
        for j in range(padded):
            wins_tie = (spare.distances[j] == distance) & (spare.rows[j] < row)
            place = np.int32(place + ((spare.distances[j] < distance) | wins_tie))
        near.points[place] = spare.points[i]
        near.rows[place] = row
        near.distances[place] = distance


@inline
def _squared_gap(boxes: F64, node: int, low: tuple[float, ...], high: tuple[float, ...]) -> np.float32:
    """Between a node's box and another, rounded as distances are, so that no tie is lost."""
    x = max(boxes[node, 0] - high[0], low[0] - boxes[node, 3], 0.0)
    y = max(boxes[node, 1] - high[1], low[1] - boxes[node, 4], 0.0)
    z = max(boxes[node, 2] - high[2], low[2] - boxes[node, 5], 0.0)
    return np.float32(x * x + y * y + z * z)


@inline
def _list_leaves(boxes: F64, leaf_node: int, reach: float, nodes: I64) -> slice:
    """List the leaves within reach of a leaf, and say where in `nodes` they stand.

    The tree is walked level by level, so that no test waits for the one before.
    """
    low = (boxes[leaf_node, 0], boxes[leaf_node, 1], boxes[leaf_node, 2])
    high = (boxes[leaf_node, 3], boxes[leaf_node, 4], boxes[leaf_node, 5])
    nodes[0] = 1
    opened = 0
    count = 1
    while nodes[opened] < len(boxes) // 2:
        for side in range(2):
            child = unsigned(2 * nodes[opened] + side)
            nodes[unsigned(count)] = child
            count += int(_squared_gap(boxes, child, low, high) <= reach)
        opened += 1
    return slice(opened, count)


@inline
def _shortlist_points(tree: KdTree, i: int, reach: float, leaves: I64, scratch: _Scratch) -> int:
    """List points within reach of point i, among them the nearest, and say how many are listed."""
    points, rows, boxes = tree
    near = scratch.near
    point = (points[i, 0], points[i, 1], points[i, 2])
    n_near = 0
    for node in leaves:
        scratch.near_point[unsigned(n_near)] = node
        n_near += int(_squared_gap(boxes, unsigned(node), point, point) <= reach)

    n_leaves = len(boxes) // 2
    count = unsigned(0)
    for node in scratch.near_point[:n_near]:
        start = node_edge(len(points), node - n_leaves, n_leaves)
        stop = node_edge(len(points), node - n_leaves + 1, n_leaves)
        for j in span(start, stop):
            distance = np.float32(squared_distance(points, unsigned(i), j))
            near.points[count] = j
            near.rows[count] = rows[j]
            near.distances[count] = distance
            count += unsigned(distance <= reach)
        if count >= _CROWD:
            sort_shortlist(near, int(np.int64(count)), scratch.spare)
            count = unsigned(NEIGHBOURS)
            reach = near.distances[NEIGHBOURS - 1]
            if reach == 0:  # a pile of particles on one spot: none can be nearer
                break
    return int(np.int64(count))


@inline
def _search_leaves(
    forest: Forest, t: int, start_leaf: int, stop_leaf: int, scratch: _Scratch, neighbours: I32
) -> int:
    """Returns how many points they hold."""
    tree = tree_of(forest, t)
    points, _, boxes = tree
    n_leaves = len(boxes) // 2
    first = node_edge(len(points), start_leaf, n_leaves)
    reach = squared_distance(points, first, first + 1)
    leaves = scratch.near_leaf[:0]
    for leaf in range(start_leaf, stop_leaf):
        leaf_reach = -1.0
        for i in range(node_edge(len(points), leaf, n_leaves), node_edge(len(points), leaf + 1, n_leaves)):
            while True:
                if reach > leaf_reach:
                    leaf_reach = _LEAF_MARGIN * reach
                    listed = _list_leaves(boxes, n_leaves + leaf, leaf_reach, scratch.near_leaf)
                    leaves = scratch.near_leaf[listed]
                count = _shortlist_points(tree, i, reach, leaves, scratch)
                if count >= NEIGHBOURS:
                    break
                reach = max(_GROWTH * reach, _LEAST_REACH)
            sort_shortlist(scratch.near, count, scratch.spare)
            for k in range(NEIGHBOURS):
                neighbours[i - first, k] = forest.first_points[t] + scratch.near.points[k]
            reach = _POINT_MARGIN * scratch.near.distances[NEIGHBOURS - 1]
    return node_edge(len(points), stop_leaf, n_leaves) - first


@bare_kernel
def _search_trees(
    forest: Forest, start_leaf: int, stop_leaf: int, scratch: _Scratch, neighbours: I32
) -> tuple[int, int]:
    first = count = 0
    for t in range(len(forest.first_boxes) - 1):
        first_leaf, end_leaf = forest.first_boxes[t] // 2, forest.first_boxes[t + 1] // 2
        start, stop = max(start_leaf, first_leaf) - first_leaf, min(stop_leaf, end_leaf) - first_leaf
        if start >= stop:
            continue
        if count == 0:
            n_points = forest.first_points[t + 1] - forest.first_points[t]
            first = forest.first_points[t] + node_edge(n_points, start, end_leaf - first_leaf)
        count += _search_leaves(forest, t, start, stop, scratch, neighbours[count:])
    return first, count
