"""What every reader yields, in Msun/h, comoving Mpc/h, peculiar km/s and Gyr."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.cosmology import Cosmology, critical_density

NO_GROUP = -1
MIN_TYPES = 6  # per-type tuples are at least this long, whatever the files hold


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
    boundary_types: tuple[int, ...] = ()  # a zoom's low-resolution particles
    w0: float = -1.0  # dark energy has w(a) = w0 + wa (1 - a)
    wa: float = 0.0

    @property
    def cosmology(self) -> Cosmology:
        """Only for a run that expands."""
        assert self.omega_m is not None and self.omega_lambda is not None
        return Cosmology(self.omega_m, self.omega_lambda, self.hubble_param, self.w0, self.wa)

    def softenings_at(self, scale_factor: float) -> tuple[float, ...]:
        """Physical softenings. A type without one has no particles, and is given the smallest."""
        physical = [
            comoving and min(comoving * scale_factor, cap or math.inf)
            for comoving, cap in zip(self.softening_comoving, self.softening_max_physical, strict=True)
        ]
        smallest = min(filter(None, physical), default=0.0)
        return tuple(softening or smallest for softening in physical)

    def expanding_epoch(
        self, number: int, a: float, n_particles: int, hubble: float | None = None, time: float | None = None
    ) -> "Epoch":
        """The epoch at scale factor `a`, with H and the age from the cosmology unless they are given."""
        if hubble is None:
            hubble = float(self.cosmology.hubble(a))
        if time is None:
            time = float(self.cosmology.age(a))
        omega_m = self.cosmology.omega_m / a**3 * (100 / hubble) ** 2
        density = critical_density(hubble)
        return Epoch(number, a, time, hubble, density, omega_m, self.softenings_at(a), n_particles)

    def static_epoch(self, number: int, time: float, n_particles: int, hubble_0: float | None) -> "Epoch":
        """The epoch of a run without expansion. Its H0 only sets the density that haloes are cut at."""
        density = critical_density(hubble_0) if hubble_0 else None
        omega_m = self.omega_m if density else None
        return Epoch(number, 1.0, time, 0.0, density, omega_m, self.softenings_at(1.0), n_particles)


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


@dataclass(frozen=True)
class Snapshot:
    """One output of a simulation, or one slice of it."""

    simulation: Simulation
    epoch: Epoch
    particles: Particles
    origin: str  # the file to name in an error
    length_unit: float = 1.0  # the input's own, in Mpc/h: lengths among the settings are given in it
    doubts: tuple[str, ...] = ()  # the reader's warnings, which for a slice are left to whoever has them all

    @classmethod
    def from_arrays(
        cls,
        number: int,
        *,
        ids: ArrayLike,
        positions: ArrayLike,
        velocities: ArrayLike,
        masses: ArrayLike,
        softening: float | Sequence[float],
        groups: ArrayLike | None = None,
        types: ArrayLike = DARK_MATTER,
        thermal_energies: ArrayLike | None = None,
        box_size: float | None = None,
        scale_factor: float | None = None,
        time: float | None = None,
        omega_m: float | None = None,
        omega_lambda: float | None = None,
        omega_baryon: float | None = None,
        hubble_param: float | None = None,
        hubble: float | None = None,
        max_physical_softening: float | Sequence[float] | None = None,
        fields: Mapping[str, ArrayLike] | None = None,
        boundary_types: Sequence[int] | None = None,
        w0: float = -1.0,
        wa: float = 0.0,
    ) -> "Snapshot":
        """A checked copy of arrays in Msun/h, comoving Mpc/h, peculiar km/s and Gyr.

        A cosmological snapshot needs `scale_factor`, `omega_m` and `hubble_param`; it is flat unless
        `omega_lambda` says otherwise, and `hubble` (100 E(z)) and `time` replace the computed values.
        One without expansion needs `time`; there `hubble` only sets the critical density.
        `masses` and `types` may be single values, and softenings one value or one per type.
        Negative `groups` mean no group; without `groups` they are found by friends-of-friends.
        `box_size` makes the volume periodic. `fields` are further arrays with a row per particle, such as
        `sfr`. `boundary_types`, a zoom's low-resolution types, are recognised by their masses if not given.
        """
        from hbt_db.model import from_arrays  # it builds the classes of this module

        origin = f"snapshot {number} (in memory)"
        try:
            particles = from_arrays.checked_particles(
                ids=ids,
                positions=positions,
                velocities=velocities,
                masses=masses,
                types=types,
                groups=groups,
                thermal_energies=thermal_energies,
                fields=fields or {},
                box_size=box_size,
            )
            simulation = from_arrays.checked_simulation(
                particles,
                box_size=box_size,
                expanding=scale_factor is not None,
                omega_m=omega_m,
                omega_lambda=omega_lambda,
                omega_baryon=omega_baryon,
                hubble_param=hubble_param,
                w0=w0,
                wa=wa,
                softening=softening,
                max_physical_softening=max_physical_softening,
                boundary_types=boundary_types,
            )
            epoch = from_arrays.checked_epoch(
                simulation, number, len(particles), scale_factor=scale_factor, time=time, hubble=hubble
            )
        except (ValueError, TypeError, OverflowError) as error:
            raise HbtError(f"{origin}: {error}.\nCorrect the arguments of Snapshot.from_arrays.") from None
        return cls(simulation, epoch, particles, origin)


def by_type(lengths: float | Sequence[float] | None, n_types: int) -> tuple[float | None, ...]:
    """One softening for all types, or a list by type; None where it is 0 or not given."""
    values = [] if lengths is None else [float(value) for value in np.ravel(lengths)]
    if not all(0 <= value < math.inf for value in values):
        raise ValueError("softenings must be finite and not negative")
    values = values * n_types if len(values) == 1 else (values + [0.0] * n_types)[:n_types]
    return tuple(value or None for value in values)
