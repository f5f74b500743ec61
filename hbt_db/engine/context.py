"""The simulation, epoch and settings of one step."""

from dataclasses import dataclass

import numpy as np

from hbt_db.compute.arrays import F64
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.cosmology import MPC_PER_KMS_IN_GYR, virial_overdensity
from hbt_db.model.simulation import Epoch, Simulation
from hbt_db.settings.physics import Physics

# The time to cross a halo of 200 times the critical density at its circular speed, 2R/V, in units of 1/H.
_DYNAMICAL_TIME = 0.2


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
        """NaN without a cosmology."""
        return virial_overdensity(self.epoch.omega_m or np.nan, self.simulation.omega_lambda)

    @property
    def dynamical_time(self) -> float:
        """Of haloes, in Gyr. Without expansion it is that of today's."""
        hubble = (self.epoch.hubble or 100.0) * self.simulation.hubble_param
        return _DYNAMICAL_TIME * MPC_PER_KMS_IN_GYR / hubble

    @property
    def softening(self) -> float:
        """The physical softening of dark matter, or of the only type."""
        return float(np.nan_to_num(self.epoch.softenings[min(DARK_MATTER, self.n_types - 1)]))

    @property
    def _critical_density(self) -> float:
        return (self.epoch.critical_density or np.nan) * self.epoch.scale_factor**3

    @property
    def virial_density(self) -> float:
        """Comoving."""
        return self._critical_density * self.virial_overdensity

    def densities(self) -> F64:
        """The comoving densities of the 200c, 200m and virial spheres; NaN where the run defines none."""
        overdensities = [200, 200 * (self.epoch.omega_m or np.nan), self.virial_overdensity]
        return self._critical_density * np.array(overdensities)
