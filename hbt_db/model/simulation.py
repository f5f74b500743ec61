"""What holds for a whole run, and the moment of one snapshot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hbt_db.model.cosmology import Cosmology, critical_density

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
    gas_is_mesh: bool = False  # cells, which are no resolution elements of mass, and cannot be followed
    mean_separation: float | None = None  # of the fine dark matter, in comoving Mpc/h
    resolved_volume: float | None = None  # the box, or the part of it that a zoom's fine particles come from

    @property
    def mean_density(self) -> float:
        """Of matter, comoving."""
        return (self.omega_m or 0) * critical_density(100)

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


def by_type(lengths: float | Sequence[float] | None, n_types: int) -> tuple[float | None, ...]:
    """One softening for all types, or a list by type; None where it is 0 or not given."""
    values = [] if lengths is None else [float(value) for value in np.ravel(lengths)]
    if not all(0 <= value < math.inf for value in values):
        raise ValueError("softenings must be finite and not negative")
    values = values * n_types if len(values) == 1 else (values + [0.0] * n_types)[:n_types]
    return tuple(value or None for value in values)
