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


def energies_and_circular_momenta(tables: F64, radii: F64, speeds: F64) -> tuple[F64, F64]:
    """Each orbit's energy, and the angular momentum of the circular orbit of that; NaN if it is unbound.

    Each has a halo of its own, with no mass beyond its table. Lengths are in units of the halo's size.
    """
    shells, rows = _LOG_STEP * (tables[:, 1:] + tables[:, :-1]) / 2, np.arange(len(tables))
    depths = np.cumsum(np.column_stack([shells, tables[:, -1]])[:, ::-1], axis=1)[:, ::-1]

    def squared_speed_and_potential(radii: F64) -> F64:
        place = np.clip(np.log(radii / RADII[0]) / _LOG_STEP, 0, len(RADII) - 1)
        outer = np.minimum(place.astype(int) + 1, len(RADII) - 1)
        squared = tables[rows, outer] + (outer - place) * (tables[rows, outer - 1] - tables[rows, outer])
        depth = depths[rows, outer] + (outer - place) * _LOG_STEP * (squared + tables[rows, outer]) / 2
        return np.array([squared, -depth]) * np.minimum(RADII[-1] / radii, 1)

    energies = squared_speed_and_potential(radii)[1] + speeds**2 / 2
    low, high = np.full((len(radii), 2), [RADII[0], 1e6]).T
    for _ in range(24):
        middle = np.sqrt(low * high)
        squared, potential = squared_speed_and_potential(middle)
        low, high = np.where(potential + squared / 2 < energies, (middle, high), (low, middle))
    return energies, np.where(energies < 0, middle * np.sqrt(squared), np.nan)
