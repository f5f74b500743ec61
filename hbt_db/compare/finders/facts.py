"""What is known of the simulation behind a finder's trees: from its files, or from the user."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from hbt_db.errors import HbtError
from hbt_db.settings.values import parse_value
from hbt_db.settings.words import did_you_mean, split_assignments

Assignments = Mapping[str, Any] | Iterable[str] | None  # a dict, or texts like "box_size=62.5"

_BOUNDS: dict[str, dict[str, Any]] = {
    "omega_m": {"above": 0, "high": 10},
    "omega_lambda": {"low": -10, "high": 10},
    "omega_baryon": {"low": 0, "high": 10},
    "hubble_param": {"low": 0.01, "high": 10},
    "w0": {"low": -3, "high": -0.1},
    "wa": {"low": -5, "high": 3},
    "boundary_types": {"low": 0},
}


@dataclass(frozen=True)
class Facts:
    """In the catalogue's units; None where unknown."""

    box_size: float | None = None
    resolved_volume: float | None = None
    omega_m: float | None = None
    omega_lambda: float | None = None
    omega_baryon: float | None = None
    hubble_param: float | None = None
    w0: float | None = None
    wa: float | None = None
    particle_mass: float | None = None
    boundary_types: tuple[int, ...] | None = None
    scale_factors: tuple[float, ...] | None = None  # of snapshots 0, 1, 2 and so on


def as_mapping(given: Assignments) -> Mapping[str, Any]:
    if isinstance(given, Mapping):
        return given
    return split_assignments([given] if isinstance(given, str) else given or ())


def parse_facts(given: Assignments) -> dict[str, Any]:
    """The user's settings, checked, as arguments for `Facts`."""
    kinds = {field.name: field.type for field in fields(Facts)}
    parsed = {}
    for name, value in as_mapping(given).items():
        if name not in kinds:
            raise HbtError(
                f"{name!r} is not a setting for another finder's trees.{did_you_mean(name, kinds)}\n"
                f"Choose from {', '.join(kinds)}."
            )
        try:
            is_file = name == "scale_factors" and isinstance(value, str | Path) and "," not in str(value)
            listed = np.loadtxt(value, ndmin=1, encoding="utf-8-sig") if is_file else value
        except (OSError, ValueError) as error:
            raise HbtError(f"{value}: cannot be read ({error}).\nList one scale factor a line.") from None
        try:
            parsed[name] = parse_value(kinds[name], listed, **_BOUNDS.get(name, {"above": 0}))
        except ValueError as wanted:
            raise HbtError(f"{name} cannot be {value!r}.\nGive {wanted}.") from None
    return parsed
