"""The expansion of a universe of matter, curvature and dark energy with w(a) = w0 + wa (1 - a)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hbt_db.model.constants import GYR_IN_S, MPC_IN_CM, G

SPEED_OF_LIGHT = 299_792.458  # km/s
MPC_PER_KMS_IN_GYR = MPC_IN_CM / 1e5 / GYR_IN_S
_SIMPSON_NODES = np.linspace(0, 1, 513)[1:]  # the integrand vanishes at 0
_SIMPSON_WEIGHTS = np.array([*[4, 2] * 255, 4, 1]) / (3 * 512)


def critical_density(hubble: float) -> float:
    """Msun/h per (Mpc/h)^3, for H in km/s per Mpc/h."""
    return 3 * hubble**2 / (8 * math.pi * G)


def virial_overdensity(omega_m_then: float, omega_lambda: float | None) -> float:
    """Bryan & Norman's fit, relative to the critical density."""
    x = omega_m_then - 1
    if omega_lambda == 0:
        return 18 * math.pi**2 + 60 * x - 32 * x * x
    return 18 * math.pi**2 + 82 * x - 39 * x * x


@dataclass(frozen=True)
class Cosmology:
    """Its methods take one scale factor or an array, and raise ValueError if one is never reached."""

    omega_m: float
    omega_lambda: float
    hubble_param: float
    w0: float = -1.0
    wa: float = 0.0

    def hubble(self, scale_factor: ArrayLike) -> NDArray[np.float64]:
        """H in km/s per physical Mpc/h, that is 100 E(z)."""
        a = np.asarray(scale_factor, np.float64)
        return 100 * np.sqrt(self._a3_e2(a) / a**3)

    def age(self, scale_factor: ArrayLike) -> NDArray[np.float64]:
        """Gyr since the Big Bang. Each value costs 512 evaluations, so interpolate for long arrays."""
        end = np.asarray(scale_factor, np.float64)
        # In terms of √a the integrand is smooth at the Big Bang.
        a = end[..., None] * _SIMPSON_NODES**2
        integral = (_SIMPSON_WEIGHTS * a / np.sqrt(self._a3_e2(a))).sum(axis=-1)
        return 2 * np.sqrt(end) * integral * MPC_PER_KMS_IN_GYR / (100 * self.hubble_param)

    def comoving_distance(self, scale_factor: ArrayLike) -> NDArray[np.float64]:
        """Along the line of sight from a = 1, in Mpc/h."""
        start = np.sqrt(np.asarray(scale_factor, np.float64))
        nodes, weights = np.polynomial.legendre.leggauss(48)
        roots = start[..., None] + (1 - start[..., None]) * (nodes + 1) / 2  # of a
        return SPEED_OF_LIGHT / 100 * (1 - start) * (weights / np.sqrt(self._a3_e2(roots**2))).sum(axis=-1)

    def _a3_e2(self, a: NDArray[np.float64]) -> NDArray[np.float64]:
        curvature = 1 - self.omega_m - self.omega_lambda
        dark_energy = self.omega_lambda * a ** (-3 * (self.w0 + self.wa)) * np.exp(-3 * self.wa * (1 - a))
        a3_e2 = self.omega_m + curvature * a + dark_energy
        if not (a3_e2 > 0).all():
            raise ValueError(
                f"a universe with Ωm = {self.omega_m:g} and ΩΛ = {self.omega_lambda:g} "
                f"does not expand from a Big Bang to a = {a.max():g}"
            )
        return a3_e2
