"""Between the temperature and the thermal energy of primordial gas."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

GAS_CONSTANT = 8.2544e-3  # Boltzmann's constant over the proton's mass, in (km/s)^2 / K
_HYDROGEN = 0.76  # by mass
_IONISED_ABOVE = 1e4  # K
_ELECTRONS_IF_IONISED = 1 + (1 - _HYDROGEN) / (2 * _HYDROGEN)  # per hydrogen nucleus


def _molecular_weight(electrons: NDArray[Any] | float) -> Any:
    return 4 / (1 + 3 * _HYDROGEN + 4 * _HYDROGEN * electrons)


def usual_molecular_weight(kelvin: NDArray[Any]) -> NDArray[Any]:
    return _molecular_weight(_ELECTRONS_IF_IONISED * (kelvin >= _IONISED_ABOVE))


def temperature(energies: NDArray[Any], electrons: NDArray[Any] | None = None) -> NDArray[Any]:
    """Of monatomic gas, from (km/s)². Without its free electrons, it is taken to be ionised at 10⁴ K."""
    per_weight = energies * (2 / 3 / GAS_CONSTANT)
    if electrons is not None:
        return per_weight * _molecular_weight(electrons)
    ionised, neutral = (per_weight * _molecular_weight(each) for each in (_ELECTRONS_IF_IONISED, 0.0))
    return np.clip(_IONISED_ABOVE, ionised, neutral)
