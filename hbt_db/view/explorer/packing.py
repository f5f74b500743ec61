"""Arrays as short text, which web/unpacking.js reads back."""

import base64
import zlib

import numpy as np
from numpy.typing import ArrayLike, NDArray

_KEPT_BITS = 14  # over four decimal digits; the page shows three


def pack(values: ArrayLike) -> str:
    """Doubles, regrouped so that all first bytes come first, and so on: like bytes compress well together."""
    doubles = np.ascontiguousarray(values, "<f8")
    planes = doubles.view(np.uint8).reshape(-1, 8).T
    return base64.b64encode(zlib.compress(planes.tobytes())).decode()


def shortened(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Rounded, so that most of their bytes are zero."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 2**_KEPT_BITS), exponent - _KEPT_BITS)


def on_grid(positions: NDArray[np.float64], tolerance: float) -> NDArray[np.float64]:
    """Rounded to a power of two that is no larger than the tolerance, for the same reason."""
    spacing = 2.0 ** np.floor(np.log2(tolerance))
    return np.asarray(np.round(positions / spacing) * spacing)
