"""Whether a SUBFIND catalogue's subhalo radii are physical, as GADGET-4's are, or comoving, as AREPO's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.model.constants import G

GADGET4_ONLY = ("SubhaloRankInGr", "SubhaloGroupNr")
EVIDENCE = ("SubhaloMass", "SubhaloVmax", "SubhaloHalfmassRad")

# The upper quartile of (circular speed at the half-mass radius / v_max)^2 is 0.90 to 0.95 in both codes.
_PLAUSIBLE = (0.85, 1.02)
_FEWEST_SUBHALOES = 10


def radii_are_physical(
    columns: Mapping[str, NDArray[Any]], scale_factor: float, gravity_unit: float
) -> bool | None:
    """What the values show, or None if they do not. `gravity_unit` is that of mass / (length speed^2).

    Codes borrow SUBFIND from each other, names and all, so values count for more than the names of fields.
    """
    if not all(name in columns for name in EVIDENCE):
        return None
    mass, v_max, r_half = (columns[name].astype(float) for name in EVIDENCE)
    usable = (v_max > 0) & (r_half > 0)
    if usable.sum() < _FEWEST_SUBHALOES:
        return None
    ratios = G * gravity_unit * mass[usable] / (2 * r_half[usable] * v_max[usable] ** 2)
    if_physical = np.quantile(ratios, 0.75)
    low, high = _PLAUSIBLE
    fits_physical = bool(low < if_physical < high)
    fits_comoving = bool(low < if_physical / scale_factor < high)
    return fits_physical if fits_physical != fits_comoving else None
