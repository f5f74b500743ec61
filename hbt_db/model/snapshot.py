"""What every reader yields, in Msun/h, comoving Mpc/h, peculiar km/s and Gyr."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hbt_db.errors import HbtError
from hbt_db.model import cosmology
from hbt_db.model.constants import DARK_MATTER, GAS
from hbt_db.model.particle_checks import checked_masses, finite_range, narrow_labels, wrap_positions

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
        """The epoch at scale factor `a`, with H and the age from ΛCDM unless they are given."""
        assert self.omega_m is not None and self.omega_lambda is not None
        if hubble is None or time is None:
            model = cosmology.expansion(a, self.omega_m, self.omega_lambda, self.hubble_param)
            hubble, time = model[0] if hubble is None else hubble, model[1] if time is None else time
        omega_m = self.omega_m / a**3 * (100 / hubble) ** 2
        density = cosmology.critical_density(hubble)
        return Epoch(number, a, time, hubble, density, omega_m, self.softenings_at(a), n_particles)

    def static_epoch(self, number: int, time: float, n_particles: int, hubble_0: float | None) -> "Epoch":
        """The epoch of a run without expansion. Its H0 only sets the density that haloes are cut at."""
        density = cosmology.critical_density(hubble_0) if hubble_0 else None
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
    velocities: NDArray[np.float32]  # (n, 3)
    masses: NDArray[np.float32]
    types: NDArray[np.uint8]
    groups: NDArray[np.signedinteger[Any]] | None  # int32 or int64 FoF label, or NO_GROUP; None if unknown
    thermal_energies: NDArray[np.float32] | None = None  # (km/s)^2; 0 for all but gas

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: NDArray[np.integer[Any]]) -> "Particles":
        columns: list[Any] = [_take(getattr(self, field.name), rows) for field in fields(self)]
        return Particles(*columns)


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
    length_unit: float = 1.0  # the input's own, in Mpc/h: lengths among the settings are given in it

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
    ) -> "Snapshot":
        """A checked copy of arrays in Msun/h, comoving Mpc/h, peculiar km/s and Gyr.

        A cosmological snapshot needs `scale_factor`, `omega_m` and `hubble_param`; it is flat unless
        `omega_lambda` says otherwise, and `hubble` (100 E(z)) and `time` replace the ΛCDM values.
        One without expansion needs `time`; there `hubble` only sets the critical density.
        `masses` and `types` may be single values, and softenings one value or one per type.
        Negative `groups` mean no group; without `groups` they are found by friends-of-friends.
        `box_size` makes the volume periodic.
        """
        origin = f"snapshot {number} (in memory)"
        try:
            if not isinstance(number, int | np.integer) or not 0 <= number < 2**31:
                raise ValueError("its number must be an integer from 0 to 2^31 - 1")
            _check_scalars(box_size=box_size, scale_factor=scale_factor, hubble_param=hubble_param)
            _check_scalars(omega_m=omega_m, hubble=hubble)
            if not all(value is None or math.isfinite(value) for value in (time, omega_lambda, omega_baryon)):
                raise ValueError("time, omega_lambda and omega_baryon must be finite")
            if scale_factor is None and time is None:
                raise ValueError("it needs scale_factor or, without expansion, time")
            if scale_factor is not None and (omega_m is None or hubble_param is None):
                raise ValueError("with a scale_factor it needs omega_m and hubble_param")
            particles = _particles(
                ids, positions, velocities, masses, types, groups, thermal_energies, box_size
            )
            n_types = max(MIN_TYPES, int(particles.types.max(initial=0)) + 1, np.size(softening))
            simulation = Simulation(
                box_size=box_size and float(box_size),
                expanding=scale_factor is not None,
                omega_m=omega_m,
                omega_lambda=1 - omega_m if omega_lambda is None and omega_m else omega_lambda,
                omega_baryon=omega_baryon,
                hubble_param=hubble_param or 1.0,
                particle_masses=_masses_by_type(particles, n_types),
                softening_comoving=by_type(softening, n_types),
                softening_max_physical=by_type(max_physical_softening, n_types),
            )
            for kind in np.flatnonzero(np.bincount(particles.types)):
                if simulation.softening_comoving[kind] is None:
                    raise ValueError(f"type {kind} needs a softening above 0")
            if scale_factor is None:
                epoch = simulation.static_epoch(int(number), float(time or 0), len(particles), hubble)
            else:
                epoch = simulation.expanding_epoch(
                    int(number), float(scale_factor), len(particles), hubble, time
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


def _check_scalars(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} must be finite and above 0, not {value}")


def _column(name: str, values: ArrayLike, shape: tuple[int, ...], integer: bool = False) -> NDArray[Any]:
    array = np.asarray(values)
    if array.size and array.dtype.kind not in ("iu" if integer else "iuf"):
        raise ValueError(f"{name} must be {'integers' if integer else 'numbers'}, not {array.dtype}")
    if array.ndim == 0 and name in ("masses", "types"):
        return np.broadcast_to(array, shape)
    if array.shape != shape:
        raise ValueError(f"{name} have shape {array.shape}, but the IDs call for {shape}")
    return array


@np.errstate(over="ignore")  # what float32 cannot hold becomes infinite, and is refused as that
def _particles(
    ids: ArrayLike,
    positions: ArrayLike,
    velocities: ArrayLike,
    masses: ArrayLike,
    types: ArrayLike,
    groups: ArrayLike | None,
    thermal_energies: ArrayLike | None,
    box_size: float | None,
) -> Particles:
    n = np.size(ids)
    if isinstance(ids, list | tuple) and all(isinstance(value, int) and value >= 0 for value in ids):
        ids = np.array(ids, np.uint64)  # NumPy would make floats of a list that straddles 2^63
    ids = _column("ids", ids, (n,), integer=True)
    if ids.min(initial=0) < 0:
        raise ValueError("some IDs are negative")
    positions = _column("positions", positions, (n, 3))
    positions = positions.astype(np.float32 if positions.dtype == np.float32 else np.float64, order="C")
    velocities = _column("velocities", velocities, (n, 3)).astype(np.float32, order="C")
    if n:
        wrap_positions(positions, box_size)
        finite_range(velocities, "velocities")
    types = _column("types", types, (n,), integer=True)
    if types.min(initial=0) < 0 or types.max(initial=0) > 255:
        raise ValueError("types must lie from 0 to 255")
    is_one_type = n > 0 and types.min() == types.max()
    types = np.broadcast_to(np.uint8(types[0]), n) if is_one_type else types.astype(np.uint8)
    labels = energies = None
    if groups is not None:
        groups = _column("groups", groups, (n,), integer=True)
        if groups.max(initial=0) > np.iinfo(np.int64).max:
            raise ValueError("group labels must be below 2^63")
        labels = narrow_labels(np.maximum(groups.astype(np.int64), NO_GROUP))
    if thermal_energies is not None:
        energies = np.where(types == GAS, _column("thermal_energies", thermal_energies, (n,)), 0).astype("f4")
        if n and finite_range(energies, "thermal energies")[0] < 0:
            raise ValueError("some thermal energies are negative")
    masses = checked_masses(_column("masses", masses, (n,)).astype(np.float32))
    return Particles(ids.astype(np.uint64), positions, velocities, masses, types, labels, energies)


def _masses_by_type(particles: Particles, n_types: int) -> tuple[float | None, ...]:
    of_type = (particles.masses[particles.types == kind] for kind in range(n_types))
    return tuple(float(m[0]) if len(m) and m.min() == m.max() else None for m in of_type)
