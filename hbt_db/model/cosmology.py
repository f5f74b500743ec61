"""The expansion of a universe of matter, curvature and a cosmological constant."""

import math

import numpy as np

from hbt_db.model.constants import GYR_IN_S, MPC_IN_CM, G

MPC_PER_KMS_IN_GYR = MPC_IN_CM / 1e5 / GYR_IN_S
_SIMPSON_NODES = np.linspace(0, 1, 513)
_SIMPSON_WEIGHTS = np.array([1, *[4, 2] * 255, 4, 1]) / (3 * 512)


def critical_density(hubble: float) -> float:
    """Msun/h per (Mpc/h)^3, for H in km/s per Mpc/h."""
    return 3 * hubble**2 / (8 * math.pi * G)


def expansion(scale_factor: float, omega_m: float, omega_lambda: float, h: float) -> tuple[float, float]:
    """H in km/s per physical Mpc/h, and the age in Gyr. Raises ValueError if a is never reached."""
    # In terms of √a the integrand is smooth at the Big Bang.
    a = scale_factor * _SIMPSON_NODES**2
    a3_e2 = omega_m + (1 - omega_m - omega_lambda) * a + omega_lambda * a**3
    if not a3_e2.min() > 0:
        raise ValueError(
            f"a universe with Ωm = {omega_m:g} and ΩΛ = {omega_lambda:g} "
            f"does not expand from a Big Bang to a = {scale_factor:g}"
        )
    age = 2 * math.sqrt(scale_factor) * float((_SIMPSON_WEIGHTS * a / np.sqrt(a3_e2)).sum())
    return 100 * math.sqrt(a3_e2[-1] / scale_factor**3), age * MPC_PER_KMS_IN_GYR / (100 * h)
