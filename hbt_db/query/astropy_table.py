"""Columns and their units as an Astropy table. Astropy is optional, so only `Result.astropy` imports this."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.cosmology.units import littleh
from astropy.table import Column, MaskedColumn, QTable


def astropy_table(arrays: Mapping[str, np.ndarray], units: Mapping[str, str], meta: dict[str, Any]) -> QTable:
    table = QTable(meta=meta)
    for name, array in arrays.items():
        values = _stacked(array)
        kind = MaskedColumn if np.ma.isMaskedArray(values) else Column
        unit = _astropy_unit(units[name]) if name in units and values.dtype.kind in "iuf" else None
        # Astropy's units cannot say whether a length is comoving, so the description keeps our words.
        table.add_column(kind(values, unit=unit, description=units.get(name)), name=name)
    return table


def _astropy_unit(text: str) -> u.UnitBase | None:
    """None if Astropy does not know it. In our units "per" divides by all that follows it."""
    text = re.sub(r"\b(comoving|physical)\b *", "", text)
    text = re.sub(r"\bh\b", "littleh", text)  # to Astropy, h is an hour
    unit = u.dimensionless_unscaled
    for place, product in enumerate(re.sub(r"\s*([/*^])\s*", r"\1", text).split(" per ")):
        for factor in product.split():  # Astropy would read Mpc/h km/s as Mpc / (h km) / s
            raised = re.fullmatch(r"\(([^()]*)\)\^(-?\d+)", factor)  # and takes no power of a bracket
            base, power = (raised[1], int(raised[2])) if raised else (factor, 1)
            try:
                with u.add_enabled_units([littleh]):
                    unit *= u.Unit(base) ** (-power if place else power)
            except ValueError:
                return None
    return unit


def _stacked(array: np.ndarray) -> np.ndarray:
    """Lists of one length become a second axis, so that they can have a unit."""
    if array.dtype != object or np.ma.is_masked(array) or not len(array):
        return array
    if not all(isinstance(row, np.ndarray) and row.shape == np.shape(array[0]) for row in array):
        return array
    stack = np.ma.stack if any(map(np.ma.isMaskedArray, array)) else np.stack
    return stack(list(array))
