"""A block of particles: float32 rows with a column for each, so that a kernel can read a row's lanes."""

import numpy as np

from hbt_db.compute.arrays import F32
from hbt_db.compute.jit import inline
from hbt_db.compute.lanes import LANES, lane_numbers, read, where, write

# The reach is where the softening spline ends. The potential is the positive sum of m / r, for G = 1.
X, Y, Z, MASS, INVERSE_REACH, POTENTIAL, VX, VY, VZ = range(9)
BLOCK_ROWS = 9  # callers may add rows of their own


def new_block(rows: int, count: int) -> F32:
    """Room for `count` particles in whole lanes; the extra keeps the rows out of step in the cache."""
    return np.empty((rows, (count // LANES + 1) * LANES + 16), np.float32)


@inline
def pad(block: F32, row: int, count: int, value: float) -> None:
    """Fill the lanes that `count` particles leave spare."""
    first = (count - 1) // LANES * LANES
    write(block, row, first, where(lane_numbers() < count - first, read(block, row, first), value))
