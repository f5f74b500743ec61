"""Hilbert order, in which any run of particles is compact in space."""

import numpy as np

from hbt_db.compute.arrays import F32, U64, Array
from hbt_db.compute.chunks import Helpers, in_chunks
from hbt_db.compute.jit import bare_kernel, either_way, span, unsigned
from hbt_db.compute.sorting import bit_length, sort
from hbt_db.spatial.gravity.layout import X, Y, Z

_AXIS_BITS = 15


def _rotate_left(bits: Array, by: Array) -> Array:
    return ((bits << by % 3) | (bits >> 3 - by % 3)) & 7


def _three_levels() -> Array:
    """Maps (orientation, 3 bits of x, of y, of z) to (next orientation, 9 bits of the curve)."""
    corner, axis, x, y, z = np.indices((8, 3, 8, 8, 8)).reshape(5, -1)
    step_of_octant = np.argsort([step ^ (step >> 1) for step in range(8)])
    entry_corner, entry_axis = np.array([0, 0, 0, 3, 3, 6, 6, 5]), np.array([0, 1, 1, 2, 2, 1, 1, 0])
    digits = np.zeros_like(x)
    for bit in (2, 1, 0):
        octant = (x >> bit & 1) | (y >> bit & 1) << 1 | (z >> bit & 1) << 2
        step = step_of_octant[_rotate_left(octant ^ corner, 2 - axis)]
        corner = corner ^ _rotate_left(entry_corner[step], axis + 1)
        axis = (axis + entry_axis[step] + 1) % 3
        digits = digits << 3 | step
    return ((corner * 3 + axis) << 9 | digits).astype(np.uint16)


_TABLE = _three_levels()


@bare_kernel
def _extent(block: F32, count: int) -> float:
    """Half the side of the cube about the origin that holds the particles."""
    largest = np.int32(0)  # floats of one sign order as their bits do, and integer extremes vectorise
    for axis in (X, Y, Z):
        for i in span(0, count):
            largest = max(largest, np.float32(abs(block[axis, i])).view(np.int32))
    return max(float(np.int32(largest).view(np.float32)), 1e-30)


@in_chunks
def _curve_keys(start: int, stop: int, block: F32, half_side: float, column_bits: int, keys: U64) -> None:
    """Keys that sort along the curve, with each particle's column in the low bits."""
    scale = 0.4999 * (1 << _AXIS_BITS) / half_side
    dropped = max(0, 3 * _AXIS_BITS + column_bits - 63)
    for i in span(start, stop):
        x = np.int64((block[X, i] + half_side) * scale)
        y = np.int64((block[Y, i] + half_side) * scale)
        z = np.int64((block[Z, i] + half_side) * scale)
        key = entry = np.int64(0)
        for level in range(_AXIS_BITS // 3):
            shift = _AXIS_BITS - 3 - 3 * level
            cell = (x >> shift & 7) << 6 | (y >> shift & 7) << 3 | (z >> shift & 7)
            entry = np.int64(_TABLE[unsigned(entry & ~511 | cell)])
            key = key << 9 | entry & 511
        keys[i] = key >> dropped << column_bits | np.int64(i)


@either_way
def sort_along_curve(team: Helpers, block: F32, count: int, keys: U64, spare: U64) -> int:
    """Fill `keys` in Hilbert order. Returns how many low bits hold each one's column, below its cell."""
    column_bits = bit_length(count)
    _curve_keys(team, count, block, _extent(block, count), column_bits, keys)
    sort(team, keys, count, spare)
    return column_bits
