"""Nearest neighbours, from a balanced k-d tree kept as a heap: node n has children 2n and 2n + 1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.jit import kernel, subroutine
from hbt_db.compute.threads import Team

_LEAF = 16
_CHUNK = 1 << 14

Indices = NDArray[np.int64]
Floats = NDArray[np.float64]


def nearest_points(
    positions: NDArray[np.floating[Any]],
    ids: NDArray[np.uint64],
    targets: NDArray[np.floating[Any]],
    reach: float,
    box_size: float | None,
    team: Team,
) -> Indices:
    """For each target, the row of the nearest position (ties by lowest ID), or -1 if none is within reach."""
    points, rows = positions.astype(np.float64), np.arange(len(positions))
    depth = (len(points) // _LEAF).bit_length()
    boxes = np.empty((2 << depth, 6))
    for level in range(depth + 1):
        first = 1 << level

        def split(start: int, stop: int, first: int = first, is_leaf: bool = level == depth) -> None:
            _split_nodes(points, rows, boxes, first, start, stop, is_leaf)

        team.over(split, first, max(1, first // 8))
    ordered_ids, nearest = ids[rows], np.empty(len(targets), np.int64)

    def search(start: int, stop: int) -> None:
        chunk, stack = targets[start:stop].astype(np.float64), np.empty(depth + 2, np.int64)
        _search(points, ordered_ids, boxes, chunk, reach, box_size or np.inf, stack, nearest[start:stop])

    team.over(search, len(targets), _CHUNK)
    return np.where(nearest >= 0, rows[nearest], -1)


@subroutine
def _edge(count: int, index: int, n_nodes: int) -> int:
    """The first point of a level's node; exact, as `n_nodes` is a power of two."""
    return int(count * (index / n_nodes))


@kernel
def _split_nodes(
    points: Floats, rows: Indices, boxes: Floats, n_nodes: int, start: int, stop: int, is_leaf: bool
) -> None:
    for index in range(start, stop):
        low, high = _edge(len(points), index, n_nodes), _edge(len(points), index + 1, n_nodes)
        node, widest = n_nodes + index, 0
        for axis in range(3):
            least, most = np.inf, -np.inf
            for i in range(low, high):
                least, most = min(least, points[i, axis]), max(most, points[i, axis])
            boxes[node, axis], boxes[node, 3 + axis] = least, most
            if most - least > boxes[node, 3 + widest] - boxes[node, widest]:
                widest = axis
        if not is_leaf:
            _select(points, rows, widest, low, high - 1, _edge(len(points), 2 * index + 1, 2 * n_nodes))


@subroutine
def _select(points: Floats, rows: Indices, axis: int, low: int, high: int, middle: int) -> None:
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


@subroutine
def _gap(boxes: Floats, node: int, targets: Floats, target: int, period: float) -> float:
    """The squared distance to a node's box, a little understated so that rounding loses no tie."""
    total = 0.0
    for axis in range(3):
        below, above = (
            boxes[node, axis] - targets[target, axis],
            targets[target, axis] - boxes[node, 3 + axis],
        )
        total += min(max(below, above, 0.0), period + min(below, above)) ** 2
    return total * (1 - 1e-9)


@kernel
def _search(
    points: Floats,
    ids: NDArray[np.uint64],
    boxes: Floats,
    targets: Floats,
    reach: float,
    period: float,
    stack: Indices,
    nearest: Indices,
) -> None:
    n_leaves = len(boxes) // 2
    for target in range(len(targets)):
        best, best_distance = -1, reach * reach
        stack[0], height = 1, 1
        while height:
            height -= 1
            node = stack[height]
            if _gap(boxes, node, targets, target, period) > best_distance:
                continue
            while node < n_leaves:
                left = _gap(boxes, 2 * node, targets, target, period)
                right = _gap(boxes, 2 * node + 1, targets, target, period)
                node = 2 * node + (1 if right < left else 0)
                if max(left, right) <= best_distance:
                    stack[height] = node ^ 1
                    height += 1
                if min(left, right) > best_distance:
                    node = 0
                    break
            if node == 0:
                continue
            leaf = node - n_leaves
            for i in range(_edge(len(points), leaf, n_leaves), _edge(len(points), leaf + 1, n_leaves)):
                distance = 0.0
                for axis in range(3):
                    offset = abs(points[i, axis] - targets[target, axis])
                    distance += min(offset, period - offset) ** 2
                if distance < best_distance or (
                    distance == best_distance and (best < 0 or ids[i] < ids[best])
                ):
                    best, best_distance = i, distance
        nearest[target] = best
