"""A snapshot's particles in the form that kernels take."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, U8, U64, Array, Bools
from hbt_db.compute.jit import inline
from hbt_db.model.constants import SPLINE_REACH
from hbt_db.model.snapshot import Epoch, Particles, Simulation, is_uniform
from hbt_db.settings.physics import Physics

_TYPES = 256
_SMALLEST_REACH = 1e-15  # Mpc/h; stands in for no softening


class Bodies(NamedTuple):
    """A column that is the same for all particles has one element: read it with `value_at`."""

    ids: U64
    positions: Array
    velocities: F32
    masses: F32
    types: U8
    thermal_energies: F32
    inverse_reach: F32  # by type: 1 / the physical radius at which the spline ends
    is_tracer: Bools  # by type
    box: float  # 0 without periodic boundaries
    scale_factor: float
    hubble: float
    softening: float  # physical, of dark matter


@inline
def value_at(column: Array, row: int) -> np.float32:
    return column[min(np.uint64(row), np.uint64(len(column) - 1))]


@dataclass(frozen=True)
class Context:
    """What every stage of one step shares."""

    simulation: Simulation
    epoch: Epoch
    physics: Physics

    @property
    def box(self) -> float:
        return float(self.simulation.box_size or 0)

    @property
    def n_types(self) -> int:
        return len(self.epoch.softenings)

    @property
    def virial_overdensity(self) -> float:
        """Bryan & Norman's fit, relative to the critical density; NaN without a cosmology."""
        x = np.nan if self.epoch.omega_m is None else self.epoch.omega_m - 1
        if self.simulation.omega_lambda == 0:
            return 18 * np.pi**2 + 60 * x - 32 * x * x
        return 18 * np.pi**2 + 82 * x - 39 * x * x

    def densities(self) -> F64:
        """The comoving densities of the 200c, 200m and virial spheres; NaN where the run defines none."""
        critical = (self.epoch.critical_density or np.nan) * self.epoch.scale_factor**3
        return critical * np.array([200, 200 * (self.epoch.omega_m or np.nan), self.virial_overdensity])

    def is_tracer(self) -> Bools:
        flags = np.zeros(_TYPES, bool)
        flags[list(self.physics.tracer_types)] = True
        return flags

    def bodies(self, particles: Particles) -> Bodies:
        softenings = np.nan_to_num(np.array(self.epoch.softenings, float))
        reach = np.full(_TYPES, _SMALLEST_REACH)
        reach[: self.n_types] = np.maximum(SPLINE_REACH * softenings, _SMALLEST_REACH)
        thermal = particles.thermal_energies if self.physics.thermal_energy else None
        return Bodies(
            _plain(particles.ids),
            _plain(particles.positions),
            _plain(particles.velocities),
            _collapsed(particles.masses),
            _collapsed(particles.types),
            np.zeros(1, np.float32) if thermal is None else _collapsed(thermal),
            (1 / reach).astype(np.float32),
            self.is_tracer(),
            self.box,
            float(self.epoch.scale_factor),
            float(self.epoch.hubble),
            self.softening,
        )

    @property
    def softening(self) -> float:
        """The physical softening of dark matter, or of the only type."""
        return float(np.nan_to_num(self.epoch.softenings[min(1, self.n_types - 1)]))


def _plain(column: Array) -> Array:
    # Any other layout, or a read-only array, would compile every kernel again.
    return np.require(column, requirements=["C", "A", "W", "E"])


def _collapsed(column: Array) -> Array:
    return column[:1].copy() if is_uniform(column) else _plain(column)
