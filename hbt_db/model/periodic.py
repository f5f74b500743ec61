"""Positions and separations in a periodic box. A box size of 0 stands for open boundaries."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Separation = TypeVar("Separation", float, NDArray[Any])


def nearest_image(separation: Separation, box: float) -> Separation:
    """The shortest way round the box, for one number or an array, of up to one and a half boxes."""
    half = 0.5 * box
    return separation - box * (separation > half) + box * (separation < -half)


def separation(positions: NDArray[Any], origin: NDArray[Any], box: float | None) -> NDArray[np.float64]:
    """`positions - origin` the short way round, in double precision."""
    return nearest_image(np.subtract(positions, origin, dtype=np.float64), box or 0.0)


def stored_positions(positions: NDArray[Any], box: float | None) -> NDArray[np.float64]:
    """Positions in double precision that lie in [0, box)."""
    if not box:
        return positions.astype(np.float64)
    wrapped = np.mod(positions, box, dtype=np.float64)
    return np.where(wrapped >= box, 0.0, wrapped)  # a tiny negative coordinate rounds up to the box size
