"""What is known of the simulation behind a finder's trees: from its files, or from the user."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from hbt_db.errors import HbtError
from hbt_db.settings.values import parse_named
from hbt_db.settings.words import Assignments, did_you_mean, split_assignments


def _within(**bounds: float) -> Any:
    return field(default=None, metadata=bounds)


@dataclass(frozen=True)
class Facts:
    """In the catalogue's units; None where unknown."""

    box_size: float | None = _within(above=0)
    resolved_volume: float | None = _within(above=0)
    omega_m: float | None = _within(above=0, high=10)
    omega_lambda: float | None = _within(low=-10, high=10)
    omega_baryon: float | None = _within(low=0, high=10)
    hubble_param: float | None = _within(low=0.01, high=10)
    w0: float | None = _within(low=-3, high=-0.1)
    wa: float | None = _within(low=-5, high=3)
    particle_mass: float | None = _within(above=0)
    masses_include_subhaloes: bool | None = None
    boundary_types: tuple[int, ...] | None = _within(low=0)
    scale_factors: tuple[float, ...] | None = _within(above=0)  # of snapshots 0, 1, 2 and so on


def parse_facts(given: Assignments) -> dict[str, Any]:
    """The user's settings, checked, as arguments for `Facts`."""
    known, parsed = {each.name: each for each in fields(Facts)}, {}
    for name, value in split_assignments(given).items():
        if name not in known:
            raise HbtError(
                f"{name!r} is not a setting for another finder's trees.{did_you_mean(name, known)}\n"
                f"Choose from {', '.join(known)}."
            )
        try:
            is_file = name == "scale_factors" and isinstance(value, str | Path) and "," not in str(value)
            listed = np.loadtxt(value, ndmin=1, encoding="utf-8-sig") if is_file else value
        except (OSError, ValueError) as error:
            raise HbtError(f"{value}: cannot be read ({error}).\nList one scale factor a line.") from None
        parsed[name] = parse_named(name, known[name].type, listed, **known[name].metadata)
    return parsed
