"""What every reader yields, in Msun/h, comoving Mpc/h, peculiar km/s and Gyr."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

NO_GROUP = -1


@dataclass(frozen=True)
class Simulation:
    """What holds for a whole run. None stands for a value the run does not have."""

    box_size: float | None  # None without periodic boundaries
    expanding: bool
    omega_m: float | None
    omega_lambda: float | None
    omega_baryon: float | None
    hubble_param: float
    # The tuples are indexed by particle type.
    particle_masses: tuple[float | None, ...]  # None where masses differ or the type is absent
    softening_comoving: tuple[float | None, ...]  # Plummer-equivalent
    softening_max_physical: tuple[float | None, ...]


@dataclass(frozen=True)
class Epoch:
    """What a snapshot's header says."""

    number: int
    scale_factor: float  # 1 without expansion
    time: float  # Gyr
    hubble: float  # km/s per physical Mpc/h, that is 100 E(z); 0 without expansion
    critical_density: float | None  # Msun/h per physical (Mpc/h)^3
    omega_m: float | None  # at this epoch
    softenings: tuple[float, ...]  # by type: physical Mpc/h, Plummer-equivalent
    n_particles: int


@dataclass(frozen=True)
class Particles:
    """Particles in any order. Arrays are C-contiguous, but masses and types may be broadcast scalars."""

    ids: NDArray[np.uint64]
    positions: NDArray[np.floating[Any]]  # (n, 3), float32 or float64; in [0, box_size) if periodic
    velocities: NDArray[np.float32]  # (n, 3)
    masses: NDArray[np.float32]
    types: NDArray[np.uint8]
    groups: NDArray[np.signedinteger[Any]] | None  # int32 or int64 FoF label, or NO_GROUP; None if unknown
    thermal_energies: NDArray[np.float32] | None = None  # (km/s)^2; 0 for all but gas

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: NDArray[np.integer[Any]]) -> "Particles":
        columns: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(self)}
        return Particles(**{name: _take(column, rows) for name, column in columns.items()})


def is_uniform(column: NDArray[Any]) -> bool:
    """Whether the column is one value, broadcast."""
    return len(column) > 0 and column.strides[0] == 0


def _take(column: NDArray[Any] | None, rows: NDArray[np.integer[Any]]) -> NDArray[Any] | None:
    if column is None:
        return None
    return np.broadcast_to(column[0], len(rows)) if is_uniform(column) else column.take(rows, axis=0)


@dataclass(frozen=True)
class Snapshot:
    """One output of a simulation, or one slice of it."""

    simulation: Simulation
    epoch: Epoch
    particles: Particles
    origin: str  # the file to name in an error
