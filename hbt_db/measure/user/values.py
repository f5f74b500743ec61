"""What a user's function returns: a number, an array of numbers, or a dictionary of either."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from hbt_db.model.quantities import in_our_units


def plain_value(value: Any, unit: str, h: float, scale_factor: float) -> tuple[Any, pa.DataType]:
    """As floats and lists in the property's unit, with their type. Raises TypeError for anything else."""
    if value is None or value is np.ma.masked:
        return None, pa.null()
    if type(value) in (float, int, np.float64, np.float32, np.int64):
        return float(value), pa.float64()
    if not isinstance(value, Mapping):
        return _numbers(value, unit, h, scale_factor)
    if not value or len({str(key).lower() for key in value}) < len(value):
        raise TypeError("it returned a dictionary with no keys, or two that differ only in case")
    parts = {
        str(key): _numbers(np.nan if part is None else part, unit, h, scale_factor)
        for key, part in value.items()
    }
    kind = pa.struct(sorted((key, kind) for key, (_, kind) in parts.items()))
    return {key: numbers for key, (numbers, _) in parts.items()}, kind


def _numbers(value: Any, unit: str, h: float, scale_factor: float) -> tuple[Any, pa.DataType]:
    numbers = np.ma.asarray(in_our_units("what it returned", value, unit, h, scale_factor))
    if numbers.dtype.kind not in "biuf":
        raise TypeError(f"it returned {type(value).__name__} {value!r:.40}, which is not real numbers")
    kind = pa.float64()
    for _ in range(numbers.ndim):
        kind = pa.list_(kind)
    return np.ma.filled(numbers.astype(np.float64), np.nan).tolist(), kind


def are_alike(first: Any, second: Any) -> bool:
    """Whether two stored values differ by no more than rounding."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(are_alike(first[key], second[key]) for key in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(are_alike, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=1e-6, atol=0))
    return first is None and second is None
