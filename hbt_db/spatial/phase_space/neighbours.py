"""The exact nearest neighbours in space of particles that are in Hilbert order.

A box encloses each run of 32 particles, and another each run of 32 boxes, so that a run is tested as lanes.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from hbt_db.compute.arrays import F32, I64, U64
from hbt_db.compute.chunks import CHUNK, Helpers, in_chunks
from hbt_db.compute.jit import ZERO, inline, span, unsigned
from hbt_db.compute.lanes import LANES, Lanes, read, where, write
from hbt_db.compute.sorting import bit_length, float_key, key_float, sort_keys, sort_scratch
from hbt_db.spatial.gravity.layout import X, Y, Z

NEIGHBOURS = 32  # with the particle itself
_CROWD = 2 * NEIGHBOURS  # with so many in reach, the reach is drawn in
_GROWTH, _LEAST_REACH = 1.5, 1e-30
_HIGH = 3  # a box's rows are its lowest X, Y and Z, and from here its highest
_MOST_LEVELS = 8
_SORTING_ROOM = len(sort_scratch(_CROWD + LANES))


class Search(NamedTuple):
    block: F32
    n_particles: int
    boxes: F32  # by level, row and box
    # Room for each chunk of the particles:
    keys: U64  # of those in reach, by squared distance and column
    spare_keys: U64
    waiting: I64  # the runs that are yet to be tested, each with its level in the low bits
    gaps: F32


@in_chunks
def _enclose(start: int, stop: int, parts: F32, high: int, boxes: F32) -> None:
    for first in range(start, stop, LANES):
        for axis in (X, Y, Z):
            least, most = np.inf, -np.inf
            for k in span(first, min(first + LANES, stop)):
                least, most = min(least, parts[axis, k]), max(most, parts[high + axis, k])
            boxes[axis, first // LANES], boxes[_HIGH + axis, first // LANES] = least, most


@register_jitable
def prepare_search(team: Helpers, block: F32, count: int) -> Search:
    n_levels, n_chunks = (bit_length(count - 1) - 1) // 5, count // CHUNK + 1
    boxes = np.full((n_levels, 2 * _HIGH, count // LANES + LANES), np.inf, np.float32)
    parts, n_parts = block, count
    for level in range(n_levels):
        _enclose(team, n_parts, parts, _HIGH if level else ZERO, boxes[level])
        parts, n_parts = boxes[level], -(-n_parts // LANES)
    keys, spare = (
        np.empty((n_chunks, _CROWD + LANES), np.uint64),
        np.empty((n_chunks, _SORTING_ROOM), np.uint64),
    )
    waiting, gaps = (
        np.empty((n_chunks, _MOST_LEVELS * LANES), np.int64),
        np.empty((n_chunks, LANES), np.float32),
    )
    return Search(block, count, boxes, keys, spare, waiting, gaps)


@inline
def _squared_gap(parts: F32, high: int, first: int, axis: int, coordinate: float) -> Lanes:
    """The same steps serve particles and boxes, so that rounding loses no tie."""
    below, above = read(parts, axis, first) - coordinate, coordinate - read(parts, high + axis, first)
    gap = where(below > 0.0, below, where(above > 0.0, above, 0.0))
    return gap * gap


@inline
def _list_in_reach(search: Search, i: int, reach: float) -> int:
    """List the keys of particles in reach of the i-th, among them the nearest, and say how many they are."""
    block, chunk = search.block, i // CHUNK
    keys, waiting, gaps = search.keys[chunk], search.waiting[chunk], search.gaps[chunk]
    waiting[0], n_waiting, count = len(search.boxes), 1, ZERO
    while n_waiting:
        n_waiting -= 1
        run, level = divmod(waiting[n_waiting], _MOST_LEVELS)
        parts, high, first = search.boxes[level - 1] if level else block, _HIGH if level else 0, run * LANES
        squared = _squared_gap(parts, high, first, X, block[X, i]) + _squared_gap(
            parts, high, first, Y, block[Y, i]
        )
        write(search.gaps, chunk, 0, squared + _squared_gap(parts, high, first, Z, block[Z, i]))
        if level:
            for k in range(LANES - 1, -1, -1):
                waiting[unsigned(n_waiting)] = (first + k) * _MOST_LEVELS + level - 1
                n_waiting += gaps[k] <= np.float32(reach)
            continue
        for k in span(0, min(LANES, search.n_particles - first)):
            keys[unsigned(count)] = float_key(gaps[k]) | unsigned(first) + k
            count += gaps[k] <= np.float32(reach)
        if count >= _CROWD:
            sort_keys(keys, count, search.spare_keys[chunk])
            count, reach = NEIGHBOURS, key_float(keys[NEIGHBOURS - 1])
            if reach == 0:  # a pile of particles on one spot: none can be nearer
                break
    return count


@inline
def find_nearest(search: Search, i: int, reach: float) -> float:
    """Sort the keys of the i-th particle's neighbours. `reach` guesses the result: their largest r²."""
    while True:
        count = _list_in_reach(search, i, reach)
        if count >= NEIGHBOURS:
            sort_keys(search.keys[i // CHUNK], count, search.spare_keys[i // CHUNK])
            return key_float(search.keys[i // CHUNK, NEIGHBOURS - 1])
        reach = max(_GROWTH * reach, _LEAST_REACH)
