"""Tipsy and NChilada, written as ChaNGa's source writes them, at z = 3 so that no factor of a can hide."""

import struct

import numpy as np
import pytest

from hbt_db import HbtError
from hbt_db.snapshots.formats import tipsy_arrays
from tests.snapshots.model import BOX, H, make_output
from tests.snapshots.saved import Saved

A, EPS = 0.25, 1e-4
HUBBLE = (8 * np.pi / 3) ** 0.5  # so that G, the box and the critical density are 1
MASS_UNIT, SPEED_UNIT, GYR = 2.775371e11 * BOX**3, 100 * BOX / HUBBLE, HUBBLE * 977.792 / 70
PARAMETERS = {
    **{"achOutName": "run", "bComove": 1, "bPeriodic": 1, "bDoublePos": 0, "dMeanMolWeight": 0.6},
    **{"dHubble0": HUBBLE, "dOmega0": 0.3, "dLambda": 0.7, "dOmegab": 0.045},
    **{"dKpcUnit": 1e3 * BOX / H, "dMsolUnit": MASS_UNIT / H},
}
SCALARS = {"gas": "rho temp eps metals phi", "dark": "eps phi", "star": "metals tform eps phi"}


def parameters(path, **changes):
    values = (item for item in (PARAMETERS | changes).items() if item[1] is not None)
    path.write_text("# a run\n" + "".join(f"{name}\t= {value}  # why\n" for name, value in values))


@pytest.fixture
def truth():
    """Every fifth star is a black hole. The coarse particles follow the fine ones."""
    output = make_output(1, A)
    output.types[np.flatnonzero(output.types == 4)[::5]] = 5
    return output


def families(truth):
    for family, kinds in zip(SCALARS, ([0], [1, 2], [4, 5]), strict=True):
        own = truth.take(np.isin(truth.types, kinds))
        values = {"mass": own.masses / MASS_UNIT, "pos": (own.positions / BOX + 0.5) % 1 - 0.5}
        values |= {"vel": own.velocities / A / SPEED_UNIT, "temp": own.energies * 0.6 / 0.0123816}
        values |= {
            "eps": np.where(own.types == 2, 2 * EPS, EPS),
            "tform": np.where(own.types == 5, -1, 1) / GYR,
        }
        yield family, values, own.ids.astype("i8")


def write_tipsy(path, truth, order=">", reals="ff", iord="text"):
    ids = [ids for _, _, ids in families(truth)]
    content = struct.pack(f"{order}d6i", A, len(truth.ids), 3, *map(len, ids), 0)
    for family, values, own in families(truth):
        layout = [("mass", "f"), ("pos", reals[0], 3), ("vel", reals[1], 3)]
        rows = np.zeros(
            len(own), np.dtype(layout + [(n, "f") for n in SCALARS[family].split()]).newbyteorder(order)
        )
        for name in set(values) & set(rows.dtype.names):
            rows[name] = values[name]
        content += rows.tobytes()
    path.write_bytes(content)
    listed = np.concatenate([[len(truth.ids)], *ids])
    if iord:
        text = "\n".join(map(str, listed)).encode()
        path.with_name(f"{path.name}.iord").write_bytes(
            text if iord == "text" else listed.astype(iord).tobytes()
        )


def write_nchilada(path, truth):
    names = {"temp": "temperature", "eps": "soft", "tform": "timeform"}
    for family, values, ids in families(truth):
        (path / family).mkdir(parents=True)
        for name, array in (values | {"iord": ids}).items():
            stored = array.astype(">i8" if name == "iord" else ">f4").reshape(len(ids), -1)
            header = struct.pack(">idqii", 1062053, A, len(ids), stored.shape[1], 7 if name == "iord" else 9)
            extremes = np.array([stored.min(axis=0), stored.max(axis=0)], stored.dtype)
            rows = stored.tobytes() if np.ptp(extremes, axis=0).any() else b""
            (path / family / names.get(name, name)).write_bytes(header + extremes.tobytes() + rows)
    (path / "description.xml").write_text("<simulation/>")


@pytest.fixture
def run(tmp_path, truth):
    parameters(tmp_path / "run.param")
    write_tipsy(tmp_path / "run.000128", truth)
    return Saved(tmp_path, {})


@pytest.mark.parametrize("style", [(">", "ff", "text"), (">", "df", ">i4"), ("<", "dd", "<i4"), None])
def test_every_value(tmp_path, truth, style, monkeypatch):
    monkeypatch.setattr(tipsy_arrays, "_LINES_PER_BLOCK", 7)
    parameters(tmp_path / "run.param")
    (write_tipsy if style else write_nchilada)(tmp_path / "run.000128", truth, *style or ())
    run = Saved(tmp_path, {}).open()
    assert (run.simulation.box_size, run.simulation.hubble_param) == pytest.approx((BOX, H))
    assert run.simulation.boundary_types == (2,)
    assert run.epoch(128).softenings[1:3] == pytest.approx(np.array([1, 2]) * EPS * BOX * A / 1.4)
    slices = [run.read(128, k, 9, fields=["formation_time", "black_hole_mass"]).particles for k in range(9)]
    truth = truth.take(np.argsort(truth.types, kind="stable"))
    expected = {name: getattr(truth, name) for name in ("ids", "types", "masses", "velocities")}
    expected |= {"thermal_energies": truth.energies, "positions": truth.positions}
    expected["formation_time"] = np.where(truth.types == 4, 1, np.nan)
    expected["black_hole_mass"] = np.where(truth.types == 5, truth.masses, np.nan)
    for name, values in expected.items():
        found = np.concatenate([(vars(each) | each.fields)[name] for each in slices])
        np.testing.assert_allclose(found, values, rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.parametrize(
    ("changes", "factor"),
    [({"dSoftMax": 9}, 4), ({"dSoftMax": 3}, 3), ({"dSoftMax": 2 * EPS, "bSoftMaxMul": 0}, 2)],
)
def test_physical_softening(run, changes, factor):
    parameters(run.folder / "run.param", bPhysicalSoft=1, **changes)
    assert run.open().epoch(128).softenings[1] == pytest.approx(factor * EPS * BOX * A / 1.4)


def test_nchilada_keeps_short_integers_in_four_bytes_and_its_header_comes_last(tmp_path, truth):
    parameters(tmp_path / "run.param")
    write_nchilada(tmp_path / "run.000128", truth)
    rungs = np.arange(np.count_nonzero(truth.types == 0)) % 9
    header = struct.pack(">idqii2i", 1062053, A, len(rungs), 1, 3, 0, 8)
    (tmp_path / "run.000128/gas/rung").write_bytes(header + rungs.astype(">i4").tobytes())
    run = Saved(tmp_path, {}).open()
    np.testing.assert_array_equal(
        run.read(128, fields=["rung"]).particles.fields["rung"][: len(rungs)], rungs
    )
    with (tmp_path / "run.000128/gas/vel").open("r+b") as file:
        file.write(struct.pack(">idqii", 1062053, 0, 0, 0, 9))
    with pytest.raises(HbtError, match="not all of it was written"):
        run.read(128)


@pytest.mark.parametrize("has_sinks", [False, True])
def test_stars_older_than_an_isolated_run_are_no_black_holes(run, truth, has_sinks):
    parameters(run.folder / "run.param", bComove=0, bBHSink=int(has_sinks))
    types = run.open().read(128).particles.types
    assert np.count_nonzero(types == 5) == has_sinks * np.count_nonzero(truth.types == 5)
    assert np.count_nonzero(types >= 4) == np.count_nonzero(truth.types >= 4)


def test_pkdgrav3_states_its_box_instead_of_units(run):
    expected = run.open(ignore_types=[0]).read(128).particles
    (run.folder / "run.param").unlink()
    parameters(run.folder / "run.par", achOutName='"run"', bComove=True, dKpcUnit=None, dBoxSize=BOX, h=H)
    found = run.open(ignore_types=[0]).read(128).particles
    for name in ("positions", "velocities", "masses"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-5)


def test_the_parameter_file_is_the_one_that_names_the_output(run):
    parameters(run.folder / "another.param", achOutName="another", dKpcUnit=1)
    parameters(run.folder / "restart.param", nSteps=2)
    assert run.open().simulation.box_size == pytest.approx(BOX)
    parameters(run.folder / "restart.param", dOmega0=0.25)
    with pytest.raises(HbtError, match=r"any of restart\.param, run\.param"):
        run.open()


def test_what_is_missing_is_named(run, truth):
    write_tipsy(run.folder / "run.000256", truth.take(truth.types != 5), iord=None)
    with pytest.raises(HbtError, match="row numbers, for want of iord"):
        run.open().epoch(256)
    (run.folder / "run.000256").write_bytes((run.folder / "run.000128").read_bytes()[:-4])
    with pytest.raises(HbtError, match="is truncated"):
        run.open().epoch(256)
    parameters(run.folder / "run.param", dKpcUnit=None)
    with pytest.raises(HbtError, match=r"add dKpcUnit and dMsolUnit to run\.param"):
        run.open()
    (run.folder / "run.param").unlink()
    by_hand = {"length_unit": "8 Mpc/h", "mass_unit": "Msun/h", "velocity_unit": "km/s", "expanding": True}
    with pytest.raises(HbtError, match="does not state its box"):
        run.open(**by_hand, omega_m=0.3, omega_lambda=0.7, hubble_param=0.7, w0=-1)
