"""RAMSES outputs of two processes, laid out as its source writes them, at z = 3."""

import numpy as np
import pytest
from scipy.integrate import quad

import hbt_db
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run
from tests.snapshots.model import BOX, H
from tests.snapshots.saved import Saved
from tests.snapshots.writers import write_records

A, BORN = 0.25, 0.2
MASS_UNIT, SPEED_UNIT = 0.3 * 2.775371e11 * BOX**3, 100 * BOX / A
CORNERS = np.array([[k % 2, k // 2 % 2, k // 4] for k in range(8)]) - 0.5
# The centres of octs, by level and process. Each file also holds the other's, as border cells.
OCTS = {(1, 0): [[0.5] * 3], (2, 0): [[0.25] * 3], (2, 1): [[0.75, 0.25, 0.25], [0.75, 0.75, 0.25]]}


def time_since_today(a, power):
    return quad(lambda x: x ** (-1 - power) / np.sqrt(0.3 / x**3 + 0.7), 1, a)[0]


def write(path, *records):
    write_records(path, [("", np.asarray(record).tobytes()) for record in records], "<", labelled=False)


def write_mesh(folder, process, pressure=6e-4):
    """Gas of the cosmic density, with a velocity that tells each cell's place."""
    counts = np.int32([[len(OCTS.get((level, own), ())) for own in (0, 1)] for level in (1, 2, 3)])
    amr = [*np.int32([2, 3]), np.int32([1, 1, 1]), *np.int32([3, 100, 0, 4]), 1.0, *[0] * 13, counts, 0, 0]
    amr += [b"hilbert".ljust(128), *[0] * 4]
    hydro = [*np.int32([2, 5, 3, 3, 0]), 1.4]
    for (row, own), count in np.ndenumerate(counts):
        hydro += [*np.int32([row + 1, count])]
        if count:
            centres, blank = np.array(OCTS[row + 1, own]), np.zeros(count, "i4")
            cells = centres + CORNERS[:, None] / 2 ** (row + 1)
            children = [
                tuple(centre) for (level, _), octs in OCTS.items() if level == row + 2 for centre in octs
            ]
            sons = np.int32([[tuple(cell) in children for cell in corner] for corner in cells])
            amr += [*[blank] * 3, *centres.T, *[blank] * 7, *sons, *[blank] * 16]
            hydro += [values for corner in cells for values in (blank + 0.15, *corner.T, blank + pressure)]
    write(folder / f"amr_00007.out{process + 1:05}", *amr)
    write(folder / f"hydro_00007.out{process + 1:05}", *hydro)


def write_output(run, described=True, power=2):
    """Each process has two dark-matter particles, a star and a cloud, which all lie at (0.1, 0.1, 0.1)."""
    (folder := run / "output_00007").mkdir()
    mpc = 3.08e24  # as it was until 2018
    info = {
        "ncpu": 2,
        "ndim": 3,
        "levelmax": 3,
        "boxlen": 1,
        "time": time_since_today(A, 2),
        "aexp": A,
        "H0": 70,
    }
    info |= {"omega_m": 0.3, "omega_l": 0.7, "omega_b": 0.045, "unit_l": A * BOX / H * mpc}
    info |= {"unit_d": 0.3 * 1.88e-29 * H**2 / A**3, "unit_t": A**2 * mpc / 7e6}
    (folder / "info_00007.txt").write_text(
        "".join(f"{name:12}={value:23.15E}\n" for name, value in info.items())
    )
    for process in (0, 1):
        arrays = {f"{name}_{axis}": np.full(4, 0.1) for name in ("position", "velocity") for axis in "xyz"}
        arrays["mass"] = np.array([0.85 / 4, 1e-6, 1e-6, 0.85 / 4])
        arrays |= {
            "identity": np.int32([1 + process, 1 + process, -1, 3 + process]),
            "levelp": np.ones(4, "i4"),
        }
        if described:
            arrays |= {"family": np.int8([1, 2, 3, 1]), "tag": np.zeros(4, "i1")}
        arrays["birth_time"] = np.array([0, 1, 1, 0]) * time_since_today(BORN, power)
        if described:
            lines = (
                f"  {k}, {name}, {values.dtype.char}\n" for k, (name, values) in enumerate(arrays.items())
            )
            (folder / "part_file_descriptor.txt").write_text("# version:  1\n" + "".join(lines))
        header = [*np.int32([2, 3, 4]), np.zeros(4, "i4"), np.int32(2), 0.0, 0.0, np.int32(1)]
        write(folder / f"part_00007.out{process + 1:05}", *header, *arrays.values())
        write_mesh(folder, process)
    (folder / "sink_00007.csv").write_text(
        " # id,msink,x,y,z,vx,vy,vz,mbh \n # 1,m\n 1,2E-6,.1,.1,.1,.1,.1,.1,1E-7\n"
    )
    return folder


@pytest.mark.parametrize(("described", "power"), [(True, 2), (False, 2), (True, 0)])
def test_every_value(tmp_path, described, power):
    write_output(tmp_path, described, power)
    run = Saved(tmp_path, {"softening": 0.01}).open()
    simulation = run.simulation
    assert (simulation.box_size, simulation.omega_baryon, simulation.gas_is_mesh) == (BOX, 0.045, True)
    particles = run.read(7, fields=["formation_time", "black_hole_mass"]).particles
    assert np.bincount(particles.types).tolist() == [5 + 24, 4, 0, 0, 2, 1]
    assert len(set(particles.ids)) == len(particles)
    gas = particles.take(np.flatnonzero(particles.types == 0))
    assert gas.masses.sum() == pytest.approx(0.15 * MASS_UNIT)
    np.testing.assert_allclose(np.average(gas.positions, axis=0, weights=gas.masses), BOX / 2, rtol=1e-6)
    np.testing.assert_allclose(particles.velocities / SPEED_UNIT, particles.positions / BOX, rtol=1e-6)
    np.testing.assert_allclose(gas.thermal_energies, 6e-4 / 0.15 / 0.4 * SPEED_UNIT**2, rtol=1e-6)
    age = (time_since_today(BORN, 0) - time_since_today(0, 0)) * 977.792 / 70
    np.testing.assert_allclose(particles.fields["formation_time"][particles.types == 4], age, rtol=1e-4)
    hole = particles.masses[-1], particles.fields["black_hole_mass"][-1]
    assert hole == pytest.approx((2e-6 * MASS_UNIT, 1e-7 * MASS_UNIT))


def test_gas_whose_pressure_fell_below_zero_is_cold(tmp_path):
    write_mesh(write_output(tmp_path), 1, pressure=-1e-9)
    particles = Saved(tmp_path, {"softening": 0.01}).open().read(7).particles
    assert np.count_nonzero(particles.thermal_energies[particles.types == 0] == 0) == 16


def test_a_sink_without_a_hole_of_its_own_is_the_black_hole(tmp_path):
    """A sink that the run creates is born with 1e-10 of a cell's mass as its mbh, which may never grow."""
    path = write_output(tmp_path) / "sink_00007.csv"
    path.write_text(path.read_text().replace("1E-7", "3E-17"))
    particles = Saved(tmp_path, {"softening": 0.01}).open().read(7, fields=["black_hole_mass"]).particles
    assert particles.fields["black_hole_mass"][-1] == pytest.approx(2e-6 * MASS_UNIT)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("part_00007.out00002", r"part_00007\.out00002: not found"),
        ("hydro_00007.out00002", r"hydro_00007\.out00002: not found"),
        ("sink_00007.csv", "ignore_types=5"),
    ],
)
def test_a_missing_file_is_named(tmp_path, name, message):
    (write_output(tmp_path) / name).unlink()
    with pytest.raises(hbt_db.HbtError, match=message):
        Saved(tmp_path, {"softening": 0.01}).open().read(7)


def test_cells_make_no_groups_or_subhaloes_of_their_own(tmp_path):
    """Ten cold cells of next to no mass lie at each of some particles, which changes nothing."""
    dark = open_run(EXAMPLE_RUN).read(23).particles
    rows = np.concatenate([np.arange(len(dark)), np.repeat(np.arange(0, len(dark), 3), 10)])
    is_cell = np.arange(len(rows)) >= len(dark)
    arrays = {
        "ids": np.arange(len(rows)),
        "positions": dark.positions[rows],
        "velocities": dark.velocities[rows],
    }
    arrays |= {
        "masses": np.where(is_cell, 1, dark.masses[0]),
        "types": 1 - is_cell,
        "thermal_energies": 0 * rows,
    }
    run = {"scale_factor": 1.0, "omega_m": 0.3, "hubble_param": H, "box_size": BOX, "softening": 0.00625}
    snapshot = hbt_db.Snapshot.from_arrays(23, **arrays, **run, gas_is_mesh=True)
    with_cells = hbt_db.trace([snapshot], tmp_path / "a.duckdb", threads=1)
    alone = hbt_db.trace([snapshot], tmp_path / "b.duckdb", threads=1, settings={"ignore_types": [0]})
    query = "SELECT (SELECT count(*) FROM hosts), count(*), min(n_bound_by_type[2]) FROM subhaloes"
    [(hosts, subhaloes, least)], [expected] = (each.sql(query).fetchall() for each in (with_cells, alone))
    assert hosts == expected[0] and abs(subhaloes - expected[1]) <= 2 and least >= 20
