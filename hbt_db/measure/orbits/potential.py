"""A halo's spherical potential, as a table of squared circular speeds at set multiples of its size."""

import numpy as np

from hbt_db.compute.arrays import F64, Array
from hbt_db.measure.orbits.integration import RADII, RADII_PER_OCTAVE
from hbt_db.model.constants import G

_LOG_STEP = np.log(2) / RADII_PER_OCTAVE
_SIZE_OVER_R_HALF = 3.0  # about R200m / r_half of an NFW halo
_NFW_R_MAX_OVER_R_S = 2.16258


def halo_size(r200m: Array, r_half: Array) -> F64:
    """R200m, or its like for a halo that has none."""
    return np.where(np.isnan(r200m), _SIZE_OVER_R_HALF * r_half, r200m).astype(np.float64)


def squared_speeds(bodies: Array) -> F64:
    """GM(<r)/r at RADII for each body: measured where it was, else from the trace; 0 for an orphan."""
    measured = bodies["circular_speeds"].astype(np.float64) ** 2
    return np.nan_to_num(np.where(np.isnan(measured), _from_trace(bodies), measured))


def _from_trace(bodies: Array) -> F64:
    """The NFW profile with the body's v_max and r_max, bent to reach its M200m or else cut at its mass."""
    v_max, r_max, m200m, r200m, m_bound, scale_factor = (
        bodies[name][:, None] for name in ("v_max", "r_max", "m200m", "r200m", "m_bound", "scale_factor")
    )
    radii = halo_size(bodies["r200m"], bodies["r_half"])[:, None] * RADII

    def nfw(radius: F64) -> F64:
        return v_max**2 * _nfw_shape(_NFW_R_MAX_OVER_R_S * radius / r_max) / _nfw_shape(_NFW_R_MAX_OVER_R_S)

    with np.errstate(invalid="ignore", divide="ignore"):
        model = nfw(radii)
        inner = np.minimum(r_max, r200m / 2)
        outwardness = np.clip(np.log(radii / inner) / np.log(r200m / inner), 0, 1)
        bent = model * (G * m200m / (scale_factor * r200m) / nfw(r200m)) ** outwardness
        cut = np.minimum(model, G * m_bound / (scale_factor * radii))
    return np.where(np.isnan(m200m), cut, bent)


def _nfw_shape(x: F64 | float) -> F64:
    return np.log1p(x) / x - 1 / (1 + np.asarray(x))


class Potentials:
    """Many haloes, with no mass beyond their tables. Radii are in units of each one's size."""

    def __init__(self, table: F64) -> None:
        self._table = table
        shells = _LOG_STEP * (table[:, 1:] + table[:, :-1]) / 2
        self._depths = np.cumsum(np.column_stack([shells, table[:, -1]])[:, ::-1], axis=1)[:, ::-1]

    def at(self, radii: F64) -> tuple[F64, F64]:
        """The squared circular speed and the potential, at one radius in each."""
        rows = np.arange(len(radii))
        place = np.clip(np.log(radii / RADII[0]) / _LOG_STEP, 0, len(RADII) - 1)
        outer = np.minimum(place.astype(int) + 1, len(RADII) - 1)
        at_outer = self._table[rows, outer]
        squared = at_outer + (outer - place) * (self._table[rows, outer - 1] - at_outer)
        depth = self._depths[rows, outer] + (outer - place) * _LOG_STEP * (squared + at_outer) / 2
        keplerian = np.minimum(RADII[-1] / radii, 1)
        return squared * keplerian, -depth * keplerian

    def circular_momenta(self, energies: F64) -> F64:
        """The angular momentum of the circular orbit of each energy; NaN where that is not negative."""
        low = np.full(len(energies), RADII[0])
        high = np.full(len(energies), 1e6)
        for _ in range(24):
            radii = np.sqrt(low * high)
            squared, potential = self.at(radii)
            is_too_small = potential + squared / 2 < energies
            low = np.where(is_too_small, radii, low)
            high = np.where(is_too_small, high, radii)
        return np.where(energies < 0, radii * np.sqrt(squared), np.nan)
