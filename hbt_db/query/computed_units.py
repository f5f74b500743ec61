"""The units of what named queries compute. A column that they only pass on keeps its table's unit."""

from collections.abc import Mapping
from typing import Any

MASS = "Msun/h"
LENGTH = "comoving Mpc/h"
SPEED = "km/s"
NUMBER_DENSITY = "1 per comoving (Mpc/h)^3"


def _abundance(mean: str, unit: str) -> dict[str, str]:
    densities = dict.fromkeys(("density", "density_error", "cumulative_density"), NUMBER_DENSITY)
    return {"bin_low": unit, "bin_high": unit, mean: unit} | densities


_UNITS = {
    "backsplash": {"distance": LENGTH, "infall_time": "Gyr"},
    "branch_history": {"distance": LENGTH},
    "concentration_mass": dict.fromkeys(("bin_low", "bin_high", "median_m200c"), MASS),
    "formation_times": {"formation_time": "Gyr"},
    "host_hierarchy": {"distance": LENGTH},
    "host_mass_function": _abundance("mean_mass", MASS),
    "overlapping_cores": {"separation": LENGTH, "speed": SPEED},
    "peak_mass_function": _abundance("mean_mass", MASS),
    "splinter_mass_function": dict.fromkeys(("bin_low", "bin_high", "mean_mass"), MASS),
    "star_formation_history": {"specific_sfr": "1/Gyr"},
    "stellar_mass_function": _abundance("mean_mass", MASS),
    "stellar_to_halo_mass": dict.fromkeys(("bin_low", "bin_high", "median_m200c", "median_m_star"), MASS),
    "unilateral_matches": {"separation": LENGTH},
    "vmax_function": _abundance("mean_v_max", SPEED),
}


def computed_units(query: str, parameters: Mapping[str, Any]) -> dict[str, str]:
    if query != "subhalo_mass_function":
        return _UNITS.get(query, {})
    units: dict[str, str] = {}
    if not parameters["relative"]:
        units |= dict.fromkeys(("bin_low", "bin_high", "mean_mass"), MASS)
    if parameters["per_host_mass"]:
        units |= dict.fromkeys(("f_a", "f_a_error", "f_b", "f_b_error", "power_law"), f"1 per {MASS}")
    return units
