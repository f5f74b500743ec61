"""Converts quantities of Astropy, unyt (yt, swiftsimio) and pynbody to our units, or refuses them.

None of these packages is imported: a quantity is known by the package that defines its unit.
"""

from typing import Any, NamedTuple

import numpy as np

from hbt_db.errors import HbtError


class _Target(NamedTuple):
    """One of our units: a physical unit times a power of h, and comoving or not."""

    physical: str  # as Astropy and unyt write it
    in_pynbody: str
    h_power: int = 0
    is_comoving: bool = False


_TARGETS = {
    "Msun/h": _Target("Msun", "Msol", h_power=-1),
    "comoving Mpc/h": _Target("Mpc", "Mpc", h_power=-1, is_comoving=True),
    "physical Mpc/h": _Target("Mpc", "Mpc", h_power=-1),
    "km/s": _Target("km/s", "km s^-1"),
    "(km/s)^2": _Target("km**2/s**2", "km^2 s^-2"),
    "km/s per physical Mpc/h": _Target("km/(s*Mpc)", "km s^-1 Mpc^-1", h_power=1),
    "Gyr": _Target("Gyr", "Gyr"),
    "Msun/yr": _Target("Msun/yr", "Msol yr^-1"),
    "K": _Target("K", "K"),
    "": _Target("", "1"),
}


def unit_of(value: Any) -> Any:
    """None for plain numbers, and for arrays that could have a unit but were given none."""
    unit = getattr(value, "unit", getattr(value, "units", None))
    return None if type(unit).__name__ == "NoUnit" else unit


def has_unit(value: Any) -> bool:
    """For where nothing is known of h or a, so that a quantity can only be refused."""
    return any(map(has_unit, value)) if isinstance(value, list | tuple) else unit_of(value) is not None


def in_our_units(what: str, value: Any, unit: str, h: float, scale_factor: float = 1.0) -> Any:
    """A quantity, or a list of them, as plain numbers in `unit`. Anything else is returned as it is.

    `unit` is one of `_TARGETS`, or any without h that the package knows. `what` names the value in a refusal.
    """
    if isinstance(value, list | tuple) and not all(type(each) in (int, float) for each in value):
        return [in_our_units(what, each, unit, h, scale_factor) for each in value]
    if (given := unit_of(value)) is None:
        return value
    target = _TARGETS.get(unit) or _Target(unit, unit)
    remedy = f"Give plain numbers in {unit}." if unit else "Give plain numbers."
    converter = _CONVERTERS.get(type(given).__module__.partition(".")[0])
    try:
        if converter is None:
            raise TypeError("only units of Astropy, unyt and pynbody are understood")
        plain, is_physical = converter(value, target, h, scale_factor)
    except Exception as error:  # each package has errors of its own
        raise HbtError(f"{what}: its unit, {given}, cannot be converted ({error}).\n{remedy}") from None
    if target.is_comoving and is_physical is None and not np.isclose(scale_factor, 1, rtol=1e-6):
        raise HbtError(f"{what}: its unit, {given}, does not say whether it is comoving.\n{remedy}")
    factor = h**-target.h_power
    if target.is_comoving and is_physical:
        factor /= scale_factor
    plain = np.asarray(plain) * float(factor)
    return plain if plain.ndim else float(plain)


# Each gives the value in the target's physical unit, and whether a length is physical: None if it cannot say.
_Converted = tuple[Any, bool | None]


def _from_astropy(value: Any, target: _Target, h: float, a: float) -> _Converted:
    """A length over h is taken as comoving, as is the custom."""
    if np.any(getattr(value, "mask", False)):
        raise ValueError("some values are masked")
    quantity = getattr(value, "quantity", value)  # of a table's column
    if hasattr(quantity, "physical"):  # it is a logarithm
        quantity = quantity.physical
    is_per_h = False
    for base, power in zip(quantity.unit.bases, quantity.unit.powers, strict=True):
        if base.name == "littleh":
            quantity, is_per_h = quantity * (h / base) ** power, True
    return quantity.to_value(target.physical), False if is_per_h else None


def _from_unyt(value: Any, target: _Target, h: float, a: float) -> _Converted:
    if hasattr(value, "to_physical"):  # swiftsimio's
        return value.to_physical().to_value(target.physical), True
    # Only yt adds h and comoving units to unyt, and then it knows their values.
    is_of_yt = "pccm" in value.units.registry
    return value.to_value(target.physical or "dimensionless"), True if is_of_yt else None


def _from_pynbody(value: Any, target: _Target, h: float, a: float) -> _Converted:
    return np.asarray(value) * value.units.ratio(target.in_pynbody, a=a, h=h), True


_CONVERTERS = {"astropy": _from_astropy, "unyt": _from_unyt, "pynbody": _from_pynbody}
