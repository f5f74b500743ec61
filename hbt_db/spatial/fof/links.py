"""Links points that lie within a distance of each other, on a sparse grid.

Cells are so small that all points in one are friends. Cells, not points, are then joined, and two cells
need only one close pair, so the dense cores of haloes cost no more than their outskirts.
"""

import math
from itertools import pairwise

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64
from hbt_db.compute.jit import kernel, subroutine
from hbt_db.compute.sorting import gather, group_by
from hbt_db.compute.threads import Team

_BITS = 21  # of a cell's key, per axis
_REACH = 2  # friends are at most this many cells apart along an axis
_SIDE = 0.999 / math.sqrt(3)  # of a cell, in linking lengths
MAX_SPAN = 1_200_000  # linking lengths that the keys can cover
_CHUNK = 1 << 16
# Neighbours with larger keys lie in 13 rows along z: the key of each row's middle, less the cell's own.
_ROWS = np.array(
    [
        (x << 2 * _BITS) + (y << _BITS)
        for x in range(_REACH + 1)
        for y in range(-_REACH, _REACH + 1)
        if x or y >= 0
    ]
)


def link_friends(points: F64, length: float, low: float, team: Team) -> tuple[I32, I64]:
    """Each point's cell, and a forest over the cells to pass to `join`. Reorders `points`."""
    side, count = length * _SIDE, len(points)
    assert count < 2**31, "rows are numbered in 32 bits"
    origin = low - (_REACH + 1) * side  # so that no neighbour's coordinate is negative
    keys = np.empty(count, np.int64)
    team.over(
        lambda start, stop: _cell_keys(points[start:stop], origin, side, keys[start:stop]), count, _CHUNK
    )
    keys, order = _sorted(keys, team)
    points[:] = gather(points, order, team)
    cells, starts = np.empty(count, np.int32), np.empty(count + 1, np.int64)
    n_cells = _list_cells(keys, order, cells, starts)
    keys = np.append(keys[:n_cells], np.iinfo(np.int64).max)  # ends every scan
    parents = np.arange(n_cells)

    def link(start: int, stop: int, first_other: int, last_other: int) -> None:
        cursors = np.maximum(np.searchsorted(keys, keys[start] + _ROWS - _REACH), first_other)
        _link_cells(
            points, keys, starts, parents, _ROWS, cursors, start, stop, last_other, origin, side, length
        )

    def link_across(below: int, seam: int, above: int) -> None:
        link(max(below, int(np.searchsorted(keys, keys[seam] - _ROWS[-1] - _REACH))), seam, seam, above)

    # Each thread joins cells within its own slab only. Then neighbouring slabs pair up, until one is left.
    edges = np.unique(np.linspace(0, n_cells, 2 * team.size + 1).astype(np.int64)).tolist()
    team.map(lambda slab: link(slab[0], slab[1], 0, slab[1]), list(pairwise(edges)))
    while len(edges) > 2:
        team.map(lambda k: link_across(*edges[k : k + 3]), range(0, len(edges) - 2, 2))
        edges[:] = [*edges[:-1:2], edges[-1]]
    return cells, parents


def _sorted(keys: I64, team: Team) -> tuple[I64, I32]:
    """With their order. They are dealt into slabs first, and each slab is sorted on a thread."""
    sample = np.sort(keys[:: max(1, len(keys) // 4096)])
    n_slabs = min(256, len(keys) // (_CHUNK // 2) + 1)
    bounds = sample[np.arange(1, n_slabs) * len(sample) // n_slabs] >> 2 * _BITS
    slab_of_plane = np.searchsorted(bounds, np.arange((keys.max() >> 2 * _BITS) + 1)).astype(np.int32)
    slabs = np.empty(len(keys), np.int32)
    team.over(lambda a, b: slab_of_plane.take(keys[a:b] >> 2 * _BITS, out=slabs[a:b]), len(keys), _CHUNK)
    order, edges = group_by(slabs, n_slabs, team)
    keys = gather(keys, order, team)

    def sort_slab(slab: int) -> None:
        rows = slice(edges[slab], edges[slab + 1])
        within = np.argsort(keys[rows])
        keys[rows], order[rows] = keys[rows][within], order[rows][within]

    team.map(sort_slab, range(n_slabs))
    return keys, order


@kernel
def _cell_keys(points: F64, origin: float, side: float, keys: I64) -> None:
    for i in range(len(points)):
        key = 0
        for axis in range(3):
            key = (key << _BITS) + int((points[i, axis] - origin) / side)
        keys[i] = key


@kernel
def _list_cells(keys: I64, order: I32, cells: I32, starts: I64) -> int:
    """Moves the distinct keys to the front, and returns their number."""
    count = 0
    for i in range(len(keys)):
        if count == 0 or keys[i] != keys[count - 1]:
            keys[count], starts[count] = keys[i], i
            count += 1
        cells[order[i]] = count - 1
    starts[count] = len(keys)
    return count


@subroutine
def _root(parents: I64, cell: int) -> int:
    while parents[cell] != cell:
        parents[cell] = parents[parents[cell]]
        cell = parents[cell]
    return cell


@kernel
def _link_cells(
    points: F64,
    keys: I64,
    starts: I64,
    parents: I64,
    rows: I64,
    cursors: I64,
    start: int,
    stop: int,
    last_other: int,
    origin: float,
    side: float,
    length: float,
) -> None:
    """Join cells start to stop with their neighbours before `last_other`. Each row's cursor only advances."""
    for cell in range(start, stop):
        cursors[0] = max(cursors[0], cell + 1)
        for row in range(len(rows)):
            middle, other = keys[cell] + rows[row], cursors[row]
            while keys[other] < middle - _REACH:
                other += 1
            cursors[row] = other
            while keys[other] <= middle + _REACH and other < last_other:
                ours, theirs = _root(parents, cell), _root(parents, other)
                if ours != theirs and _touch(points, starts, cell, other, keys[other], origin, side, length):
                    parents[max(ours, theirs)] = min(ours, theirs)
                other += 1


@subroutine
def _touch(
    points: F64, starts: I64, cell: int, other: int, other_key: int, origin: float, side: float, length: float
) -> bool:
    is_crowded = starts[other + 1] - starts[other] > 4
    for i in range(starts[cell], starts[cell + 1]):
        if is_crowded:
            gap = 0.0
            for axis in range(3):
                centre = origin + (((other_key >> (2 - axis) * _BITS) & ((1 << _BITS) - 1)) + 0.5) * side
                gap += max(abs(points[i, axis] - centre) - 0.501 * side, 0.0) ** 2
            if gap > length * length:
                continue
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        for j in range(starts[other], starts[other + 1]):
            if (points[j, 0] - x) ** 2 + (points[j, 1] - y) ** 2 + (points[j, 2] - z) ** 2 <= length * length:
                return True
    return False


@kernel
def join(parents: I64, cells: I64, others: I64) -> None:
    """Join these pairs too, then point every cell at its root."""
    for i in range(len(cells)):
        ours, theirs = _root(parents, cells[i]), _root(parents, others[i])
        parents[max(ours, theirs)] = min(ours, theirs)
    for cell in range(len(parents)):
        parents[cell] = parents[parents[cell]]  # parents come first, so theirs is final
