"""SUBFIND's columns and headers, which GADGET-4, AREPO and SubLink share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hbt_db.compare.finders.base import Finder
from hbt_db.compare.finders.facts import Facts
from hbt_db.model.constants import MPC_IN_CM, MSUN_IN_G
from hbt_db.settings.units import rounded_unit

RADII = {
    "r_max": "SubhaloVmaxRad",
    "r_half": "SubhaloHalfmassRad",
    "r_half_by_type": "SubhaloHalfmassRadType",
}
_SPHERES = {"200c": "Crit200", "200m": "Mean200", "_vir": "TopHat200"}


class Units(NamedTuple):
    mass: float
    length: float
    speed: float


def read_header(values: Mapping[str, Any]) -> tuple[Units, Facts]:
    """From the attributes of a header. Without units it has those of Illustris."""
    length = rounded_unit(values.get("UnitLength_in_cm", 1e-3 * MPC_IN_CM) / MPC_IN_CM)
    mass = rounded_unit(values.get("UnitMass_in_g", 1e10 * MSUN_IN_G) / MSUN_IN_G)
    speed = rounded_unit(values.get("UnitVelocity_in_cm_per_s", 1e5) / 1e5)
    # GADGET-4 may keep h out of its units, and in its Hubble constant instead.
    h_outside = rounded_unit(values["Hubble"] * speed / length / 100) if values.get("Hubble") else 1.0
    units = Units(mass * h_outside, length * h_outside, speed)
    return units, Facts(
        box_size=values.get("BoxSize", 0) * units.length or None,
        omega_m=values.get("Omega0"),
        omega_lambda=values.get("OmegaLambda"),
        omega_baryon=values.get("OmegaBaryon"),
        hubble_param=values.get("HubbleParam", 0) * h_outside or None,
    )


def translate(finder: Finder, units: Units) -> None:
    mass, length, speed = units
    finder.take(snapshot="SnapNum", most_bound_id="SubhaloIDMostbound")
    finder.take(n_bound="SubhaloLen", n_bound_by_type="SubhaloLenType", n_particles="GroupLen")
    finder.take(mass, m_bound="SubhaloMass", m_bound_by_type="SubhaloMassType", m_fof="GroupMass")
    finder.take(length, position="SubhaloPos", **RADII)
    finder.take(speed, velocity="SubhaloVel", v_max="SubhaloVmax", sigma_v="SubhaloVelDisp")
    finder.take(length * speed, angular_momentum="SubhaloSpin")
    finder.take(sfr="SubhaloSFR", keep=True)  # both codes write Msun/yr, whatever their units
    finder.take(mass, **{"m" + suffix: f"Group_M_{name}" for suffix, name in _SPHERES.items()})
    finder.take(length, **{"r" + suffix: f"Group_R_{name}" for suffix, name in _SPHERES.items()})
