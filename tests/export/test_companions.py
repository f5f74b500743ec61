"""What a model needs beside the trees."""

import configparser
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

from hbt_db.export import export
from tests.export.catalogues import BOX, PARTICLE_MASS, every_turn
from tests.export.reading import read

SCALE_FACTORS = [0.12, 0.13, 0.17, 0.18, 0.30]


def sage_parameters(folder):
    return dict(line.split() for line in (folder / "sage.par").read_text().splitlines() if line[0] != "%")


@pytest.mark.parametrize(
    ("format", "tree_type", "suffix"),
    [
        ("lhalotree", "lhalo_binary", ".0"),
        ("lhalotree-hdf5", "lhalo_hdf5", ".0.hdf5"),
        ("gadget4", "gadget4_hdf5", ".0.hdf5"),
        ("consistent-trees", "consistent_trees_ascii", ""),
    ],
)
def test_sage_parameters_name_the_files_and_the_run(history, tmp_path, format, tree_type, suffix):
    summary = export(history, format, tmp_path, files=8)
    given = sage_parameters(tmp_path)
    assert given["TreeType"] == tree_type
    assert Path(given["SimulationDir"], given["TreeName"] + suffix) in summary.files
    scale_factors = np.loadtxt(given["FileWithSnapList"])
    assert scale_factors.tolist() == np.loadtxt(tmp_path / "snapshot_numbers.txt")[:, 2].tolist()
    expected = {"LastSnapShotNr": 13, "LastFile": 7, "NumSimulationTreeFiles": 8, "BoxSize": BOX}
    expected |= {"Omega": 0.3, "OmegaLambda": 0.7, "Hubble_h": 0.7, "PartMass": 0.25}
    assert {name: float(given[name]) for name in expected} == expected
    assert "BaryonFrac" not in given and "BaryonFrac is yours" in str(summary)


def test_snapshots_are_renumbered_and_baryons_passed_on(tmp_path):
    script = every_turn()
    script.simulation["omega_baryon"] = 0.045
    export(script.write(tmp_path / "cat.duckdb"), "gadget4", tmp_path)
    mapping = np.loadtxt(tmp_path / "snapshot_numbers.txt")
    assert mapping[:, :2].tolist() == [[0, 2], [1, 3], [2, 7], [3, 8], [4, 20]]
    assert np.loadtxt(tmp_path / "simulation.a_list").tolist() == SCALE_FACTORS
    assert float(sage_parameters(tmp_path)["BaryonFrac"]) == pytest.approx(0.15)


def test_a_path_that_sage_cannot_parse_is_made_relative(turns, tmp_path):
    folder = tmp_path / "Zoë's trees; 100%"
    summary = export(turns, "lhalotree", folder)
    assert sage_parameters(folder)["FileWithSnapList"] == "./simulation.a_list"
    assert "run it inside the folder" in str(summary)


def test_sage_gets_the_same_bits_of_spin_from_three_formats(history, tmp_path):
    for format in ("lhalotree", "lhalotree-hdf5", "gadget4"):
        export(history, format, tmp_path / format)
    with h5py.File(tmp_path / "lhalotree-hdf5/trees.0.hdf5") as file:
        in_kpc = np.concatenate([file[f"Tree{j}/SubhaloSpin"][:, 0] for j in range(len(file) - 1)])
    for format in ("lhalotree", "gadget4"):
        assert (read(tmp_path / format, format).jx == in_kpc * np.float32(0.001)).all()


def test_shark_configuration(turns, tmp_path):
    export(turns, "shark", tmp_path, files=2)
    given = configparser.ConfigParser()
    given.read(tmp_path / "shark.cfg")
    simulation = given["simulation"]
    assert Path(simulation["tree_files_prefix"] + ".1.hdf5").exists()
    assert given["execution"]["simulation_batches"] == "0 1"
    expected = {"min_snapshot": 1, "max_snapshot": 4, "volume": BOX**3 / 2, "particle_mass": PARTICLE_MASS}
    assert {name: float(simulation[name]) for name in expected} == expected
    steps, redshifts = np.loadtxt(simulation["redshift_file"]).T
    assert steps.tolist() == [0, 1, 2, 3, 4] and 1 / (1 + redshifts) == pytest.approx(SCALE_FACTORS)


def test_galacticus_parameters_and_units(turns, tmp_path):
    folder = tmp_path / '<a&"b>'
    export(turns, "galacticus", folder, files=2)
    given = ElementTree.parse(folder / "galacticus.xml")
    assert float(given.find("cosmologyParameters/HubbleConstant").get("value")) == 70
    files = given.find("mergerTreeConstructor/fileNames").get("value").split()
    assert files == [str(folder / f"trees.{number}.hdf5") for number in range(2)]
    with h5py.File(files[1]) as file:
        units = dict(file["units"].attrs)
        assert file.attrs["formatVersion"] == 2 and file["simulation"].attrs["boxSize"] == BOX
        assert file["forestHalos"].attrs["haloMassesIncludeSubhalos"] == 0
    stated = {"mass": (1.98892e30, -1, 0), "length": (3.08568e22, -1, 1), "velocity": (1e3, 0, 0)}
    for quantity, unit in stated.items():
        names = (quantity + suffix for suffix in ("UnitsInSI", "HubbleExponent", "ScaleFactorExponent"))
        assert [units[name] for name in names] == pytest.approx(unit, rel=1e-4)
