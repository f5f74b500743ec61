"""SUBFIND's columns and headers, which GADGET-4, AREPO and SubLink share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hbt_db.compare.finders.base import Translation, rounded_unit
from hbt_db.compare.finders.facts import Facts
from hbt_db.model.constants import MPC_IN_CM, MSUN_IN_G

RADII = {"r_max": "SubhaloVmaxRad", "r_half": "SubhaloHalfmassRad"}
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


def translate(columns: Translation, units: Units) -> Translation:
    mass, length, speed = units
    columns.take("snapshot", "SnapNum")
    columns.take("n_bound", "SubhaloLen")
    columns.take("m_bound", "SubhaloMass", mass)
    columns.take_vector("", "SubhaloPos", length)
    columns.take_vector("v", "SubhaloVel", speed)
    columns.take_vector("j", "SubhaloSpin", length * speed)
    columns.take("v_max", "SubhaloVmax", speed)
    columns.take("sigma_v", "SubhaloVelDisp", speed)
    columns.take("most_bound_id", "SubhaloIDMostbound")
    for ours, theirs in RADII.items():
        columns.take(ours, theirs, length)
    columns.take("n_bound_by_type", "SubhaloLenType")
    columns.take_list("m_bound_by_type", "SubhaloMassType", mass)
    columns.take_list("r_half_by_type", "SubhaloHalfmassRadType", length)
    columns.take("sfr", "SubhaloSFR", keep=True)  # both codes write Msun/yr, whatever their units
    columns.take("n_particles", "GroupLen")
    columns.take("m_fof", "GroupMass", mass)
    for suffix, name in _SPHERES.items():
        columns.take("m" + suffix, f"Group_M_{name}", mass)
        columns.take("r" + suffix, f"Group_R_{name}", length)
    return columns
