"""In-place checks of particle arrays. Each raises ValueError with the cause."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray


def finite_range(values: NDArray[Any], what: str) -> tuple[float, float]:
    """The extremes; 0 if it is empty. NaN spreads to both, so no mask is needed to find it."""
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(f"{what} hold NaN or infinite values")
    return low, high


def wrap_positions(positions: NDArray[np.floating[Any]], box_size: float | None) -> None:
    """Check the positions and, in a periodic box, bring them into [0, box_size)."""
    low, high = finite_range(positions, "positions")
    if box_size is None or (low >= 0 and high < box_size):
        return
    if low < -box_size or high > 2 * box_size:
        raise ValueError(f"positions run from {low:g} to {high:g} Mpc/h, far outside a box of {box_size:g}")
    flat = positions.reshape(-1)
    outside = np.flatnonzero((flat < 0) | (flat >= np.float64(box_size)))
    wrapped = (flat[outside].astype(np.float64) % box_size).astype(flat.dtype)
    wrapped[wrapped >= np.float64(box_size)] = 0  # rounding can land on the edge itself
    flat[outside] = wrapped


def require_energies(energies: NDArray[np.float32]) -> None:
    if finite_range(energies, "thermal energies")[0] < 0:
        raise ValueError("some thermal energies are negative")


def checked_masses(masses: NDArray[np.float32]) -> NDArray[np.float32]:
    """The masses, broadcast from one value if all are equal."""
    if not len(masses):
        return masses
    low, high = finite_range(masses, "masses")
    if low <= 0:
        raise ValueError("some masses are zero or negative")
    return np.broadcast_to(masses[0], len(masses)) if low == high else masses


def narrow_labels(labels: NDArray[np.int64]) -> NDArray[np.signedinteger[Any]]:
    return labels.astype(np.int32) if labels.max(initial=0) <= np.iinfo(np.int32).max else labels
