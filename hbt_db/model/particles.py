"""A snapshot's particles, as columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.model.constants import BLACK_HOLES, GAS, STARS

NO_GROUP = -1
# The fields that mean the same for every code: their units, and the types that have them.
CANONICAL = {
    "sfr": ("Msun/yr", (GAS,)),
    "temperature": ("K", (GAS,)),
    "metallicity": ("", (GAS, STARS)),
    "formation_time": ("Gyr", (STARS,)),
    "initial_mass": ("Msun/h", (STARS,)),
    "black_hole_mass": ("Msun/h", (BLACK_HOLES,)),
}


@dataclass(frozen=True)
class Particles:
    """Particles in any order. Arrays are C-contiguous, but masses and types may be broadcast scalars."""

    ids: NDArray[np.uint64]
    positions: NDArray[np.floating[Any]]  # (n, 3), float32 or float64; in [0, box_size) if periodic
    velocities: NDArray[np.float32]  # (n, 3); NaN, broadcast, if they were not asked for
    masses: NDArray[np.float32]
    types: NDArray[np.uint8]
    groups: NDArray[np.signedinteger[Any]] | None  # int32 or int64 FoF label, or NO_GROUP; None if unknown
    thermal_energies: NDArray[np.float32] | None = None  # (km/s)^2; 0 for all but gas
    # Further arrays by name, a row per particle: NaN, or 0 for integers, where a type lacks one.
    fields: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: NDArray[np.integer[Any]]) -> "Particles":
        columns: dict[str, Any] = {
            name: None if column is None else _take(column, rows)
            for name, column in vars(self).items()
            if name != "fields"
        }
        return Particles(
            **columns, fields={name: _take(column, rows) for name, column in self.fields.items()}
        )


def is_uniform(column: NDArray[Any]) -> bool:
    """Whether the column is one value, broadcast."""
    return len(column) > 0 and column.strides[0] == 0


def _take(column: NDArray[Any], rows: NDArray[np.integer[Any]]) -> NDArray[Any]:
    if is_uniform(column):
        return np.broadcast_to(column[0], (len(rows), *column.shape[1:]))
    return column.take(rows, axis=0)
