"""Separations in a periodic box. A box size of 0 stands for open boundaries."""

import numpy as np

from hbt_db.arrays import F32, Array
from hbt_db.jit import inline


@inline
def nearest_image(separation: float, box: float) -> float:
    """For separations within one and a half boxes."""
    half = 0.5 * box
    return separation - (box if separation > half else 0.0) + (box if separation < -half else 0.0)


def stored_positions(positions: Array, box: float | None) -> F32:
    """Positions as float32 that lie in [0, box) after rounding."""
    if not box:
        return positions.astype(np.float32)
    rounded = np.mod(positions, box, dtype=np.float64).astype(np.float32)
    return np.where(rounded >= min(np.float64(box), np.float64(np.float32(box))), np.float32(0), rounded)
