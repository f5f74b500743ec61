"""Quantities of other packages are converted or refused, and never stripped of their units."""

import astropy.units as u
import numpy as np
import pytest
import unyt
from astropy.cosmology.units import littleh
from astropy.table import Column
from pynbody.array import SimArray

from hbt_db import HbtError, unbind
from hbt_db.model.quantities import in_our_units
from hbt_db.settings import load_settings

H, A = 0.7, 0.25


def of_yt(value, unit):
    registry = unyt.UnitRegistry()
    registry.add("h", H, unyt.dimensions.dimensionless)
    registry.add("pccm", A * registry["pc"][0], unyt.dimensions.length, prefixable=True)
    return unyt.unyt_quantity(value, unit, registry=registry)


@pytest.mark.parametrize(
    ("value", "unit", "wanted"),
    [
        (10 * u.Msun, "Msun/h", 7),
        (10 * u.Msun / littleh, "Msun/h", 10),
        (u.Dex(1, u.dex(u.Msun)), "Msun/h", 7),
        (Column([10.0], unit="Msun"), "Msun/h", [7]),
        (Column([10.0]), "Msun/h", [10]),
        (500 * u.kpc / littleh, "comoving Mpc/h", 0.5),
        ([1 * u.Mpc, 500 * u.kpc], "physical Mpc/h", [0.7, 0.35]),
        (140 * u.km / u.s / u.Mpc, "km/s per physical Mpc/h", 200),
        (unyt.unyt_array([3e5], "cm/s"), "km/s", [3]),
        (of_yt(500, "kpccm/h"), "comoving Mpc/h", 0.5),
        (of_yt(1, "Mpc"), "comoving Mpc/h", 2.8),
        (SimArray([500.0], "kpc a h^-1"), "comoving Mpc/h", [0.5]),
        (SimArray([1.0], "Mpc"), "comoving Mpc/h", [2.8]),
        (SimArray([100.0], "km s^-1 a^1/2"), "km/s", [50]),
        (SimArray([5.0]), "Gyr", [5]),
        (5 * u.percent, "", 0.05),
    ],
)
def test_converted(value, unit, wanted):
    np.testing.assert_allclose(np.asarray(in_our_units("x", value, unit, H, A)), wanted, rtol=1e-5)


@pytest.mark.parametrize("length", [1 * u.Mpc, unyt.unyt_quantity(1, "Mpc")])
def test_a_bare_length_is_comoving_only_today(length):
    assert in_our_units("radius", length, "comoving Mpc/h", H, 1.0) == pytest.approx(H)
    with pytest.raises(HbtError, match=r"radius: .* whether it is comoving"):
        in_our_units("radius", length, "comoving Mpc/h", H, A)


class Foreign(float):
    units = "stone"


@pytest.mark.parametrize("value", [1 * u.km, unyt.unyt_quantity(1, "s"), SimArray([1.0], "K"), Foreign(1)])
def test_what_is_no_mass_is_refused(value):
    with pytest.raises(HbtError, match=r"masses: .* cannot be converted"):
        in_our_units("masses", value, "Msun/h", H, A)


@pytest.mark.parametrize("length", [5 * u.kpc, unyt.unyt_quantity(5, "kpc"), [5 * u.kpc] * 6])
def test_a_setting_with_a_unit_is_refused(length):
    with pytest.raises(HbtError, match="plain number"):
        load_settings(overrides={"softening": length})


def test_unbinding_refuses_units():
    with pytest.raises(HbtError, match="plain numbers"):
        unbind(np.eye(3), np.eye(3), 1e10 * u.Msun, softening=0.01)
