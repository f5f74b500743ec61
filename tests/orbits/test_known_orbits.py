"""Paths, passages and infalls against an orbit that SciPy integrates in the analytic potential."""

import numpy as np
import pytest
from scipy.optimize import brentq

import hbt_db
from hbt_db.errors import HbtError
from hbt_db.model.periodic import separation
from tests.orbits import nfw
from tests.orbits.nfw import R200, KnownOrbit

HOST, SATELLITE = 0, 1
EXPANSION_RATE = 100 * nfw.GYR * np.sqrt(1 - nfw.OMEGA_M)


def flat_universe(time):
    a = (nfw.OMEGA_M / (1 - nfw.OMEGA_M) * np.sinh(1.5 * EXPANSION_RATE * time) ** 2) ** (1 / 3)
    return a, 100 * np.sqrt(nfw.OMEGA_M / a**3 + 1 - nfw.OMEGA_M)


def measured(folder, snapshots):
    snapshots = list(snapshots)
    catalogue = hbt_db.trace(snapshots, folder / "orbit.duckdb", threads=1)
    catalogue.measure(only="passages", run=snapshots)
    return catalogue


def states(path):
    return np.array([path[name] for name in ("x", "y", "z", "vx", "vy", "vz")])


@pytest.mark.parametrize(("pericentre", "phase"), [(0.1, 0.0), (0.2, 0.09), (0.4, 0.21)])
def test_three_snapshots_a_period_give_the_turning_points(tmp_path, pericentre, phase):
    orbit = KnownOrbit(pericentre * R200, 0.9 * R200)
    times = (phase + np.arange(8) / 3) * orbit.period
    catalogue = measured(tmp_path, orbit.snapshots(times))

    found = catalogue.sql("FROM passages WHERE time > ? ORDER BY time", [0.25 * orbit.period])
    assert list(found["kind"][:4]) == ["pericentre", "apocentre"] * 2
    assert list(found["number"][[0, 2]]) == [1, 2]
    assert found["time"][:4] / orbit.period == pytest.approx([0.5, 1, 1.5, 2], abs=0.02)
    assert found["physical_distance"][:4] == pytest.approx([orbit.pericentre, orbit.apocentre] * 2, rel=0.05)
    assert found["is_well_sampled"].all()
    assert (found["distance_error"] / found["physical_distance"]).max() < 0.15
    assert not len(catalogue.sql("FROM infalls"))  # without H0 there is no R200m


@pytest.fixture(scope="module")
def infall(tmp_path_factory):
    """From beyond R200m, in an expanding box."""
    orbit = KnownOrbit(0.3 * R200, 1.5 * R200)
    times = np.linspace(1.05, 1.8, 6) * orbit.period
    snapshots = orbit.snapshots(times, expansion=flat_universe, omega_m=nfw.OMEGA_M)
    return orbit, times, measured(tmp_path_factory.mktemp("infall"), snapshots)


def test_the_path_is_physical_in_an_expanding_box(infall):
    orbit, times, catalogue = infall
    wanted = np.linspace(times[-1], times[0], 50)
    path = states(catalogue.orbit(SATELLITE, about=HOST, times=wanted))
    assert path[:3] == pytest.approx(orbit.state(wanted)[:3], abs=0.04 * R200)
    assert path[3:] == pytest.approx(orbit.state(wanted)[3:], abs=60)
    assert states(catalogue.orbit(HOST, about=SATELLITE, times=wanted)) == pytest.approx(-path)


def test_an_infall_has_the_true_time_speeds_and_circularity(infall):
    orbit, times, catalogue = infall

    def r200m(time):
        density = nfw.M200 / R200**3 / flat_universe(time)[0] ** 3
        return brentq(lambda r: nfw.enclosed(r) / r**3 - density, 0.1, 5)

    time = brentq(lambda t: np.linalg.norm(orbit.state(t)[:3]) - r200m(t), times[0], 1.5 * orbit.period)
    [found] = catalogue.sql("FROM infalls").arrow().to_pylist()
    assert (found["track_id"], found["host_track_id"], found["is_first"]) == (SATELLITE, HOST, True)
    assert found["time"] == pytest.approx(time, abs=0.01 * orbit.period)
    assert found["scale_factor"] == pytest.approx(flat_universe(found["time"])[0], rel=1e-4)
    assert found["host_m200m"] == pytest.approx(nfw.enclosed(r200m(time)), rel=0.02)
    assert found["v_tangential"] == pytest.approx(orbit.momentum / r200m(time), rel=0.05)
    speed = np.hypot(found["v_radial"], found["v_tangential"])
    assert found["v_radial"] < 0 and speed == pytest.approx(np.linalg.norm(orbit.state(time)[3:]), rel=0.05)
    assert found["circularity"] == pytest.approx(orbit.circularity, rel=0.05)

    sites = catalogue.sql("FROM mock_haloes WHERE galaxy_type = 1 ORDER BY snapshot")
    before = catalogue.sql("SELECT min(time) FROM snapshots").fetchone()[0]
    assert sites["infall_time"] == pytest.approx(before)


def test_a_mock_between_snapshots_has_the_satellite_on_its_orbit(infall):
    orbit, times, catalogue = infall
    [(box,)] = catalogue.sql("SELECT box_size FROM simulation")
    for time in times[:-1] + np.diff(times) * [0.2, 0.4, 0.5, 0.6, 0.8]:
        scale_factor, hubble = flat_universe(time)
        host, satellite = states(catalogue.mock(redshift=1 / scale_factor - 1)).T
        position = scale_factor * separation(satellite[:3], host[:3], box)
        assert position == pytest.approx(orbit.state(time)[:3], abs=0.04 * R200)
        assert (satellite - host)[3:] + hubble * position == pytest.approx(orbit.state(time)[3:], abs=60)


def test_a_catalogue_that_was_only_traced_gives_the_orbit_too(tmp_path):
    orbit = KnownOrbit(0.2 * R200, 0.9 * R200)
    times = np.arange(4) / 3 * orbit.period
    catalogue = hbt_db.trace(list(orbit.snapshots(times)), tmp_path / "orbit.duckdb", threads=1)
    path = catalogue.orbit(SATELLITE)
    assert states(path)[:3] == pytest.approx(orbit.state(path["time"])[:3], abs=0.05 * R200)


def test_snapshots_two_periods_apart_are_flagged_and_keep_the_path_in_bounds(tmp_path):
    orbit = KnownOrbit(0.2 * R200, 0.5 * R200)
    catalogue = measured(tmp_path, orbit.snapshots(np.arange(3) * 2.3 * orbit.period))
    radii = np.linalg.norm(states(catalogue.orbit(SATELLITE))[:3], axis=0)
    assert radii.min() > 0.8 * orbit.pericentre and radii.max() < 1.2 * orbit.apocentre
    assert catalogue.sql("SELECT count(*) > 6, bool_or(is_well_sampled) FROM passages").fetchone() == (
        True,
        False,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"track_id": 7}, "no track 7"),
        ({"track_id": 1, "about": 1.5}, "not a whole number"),
        ({"track_id": 0}, "never a satellite"),
        ({"track_id": 1, "times": [0.1]}, "known from .* not at 0.1"),
        ({"track_id": 1, "times": [np.nan]}, "not at nan"),
        ({"track_id": 1, "times": "soon"}, "not a list of numbers"),
    ],
)
def test_refusals(infall, arguments, message):
    with pytest.raises(HbtError, match=message):
        infall[2].orbit(**arguments)
