"""Conversions of what the other finders really wrote, against readers that we did not write."""

import gzip
import os
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
import ytree

import hbt_db
from hbt_db.errors import HbtWarning
from tests.compare.reference import assert_equals_ytree, frame, rows

DATA = Path(os.environ.get("HBT_DB_DATA", ""))
pytestmark = pytest.mark.skipif("HBT_DB_DATA" not in os.environ, reason="HBT_DB_DATA is not set")


def test_rockstar_equals_ytree_and_its_own_halo_list(tmp_path):
    folder = DATA / "box64/peers/rockstar"
    path = hbt_db.convert(folder, tmp_path / "rockstar.duckdb").path
    (tmp_path / "tree_0_0_0.dat").write_bytes(gzip.decompress((folder / "tree_0_0_0.dat.gz").read_bytes()))

    assert_equals_ytree(path, ytree.load(str(tmp_path / "tree_0_0_0.dat")), "Mvir")
    with gzip.open(folder / "hlist_1.00000.list.gz", "rt") as file:
        names = [name.partition("(")[0] for name in file.readline()[1:].split()]
        listed = np.loadtxt(file)[:, [names.index(name) for name in ("id", "Mpeak", "Vpeak")]]
    peaks = """SELECT source_id, m_peak, v_peak FROM subhaloes JOIN finder_columns USING (snapshot, track_id)
               WHERE snapshot = 46 ORDER BY 1"""
    np.testing.assert_allclose(rows(path, peaks), listed[np.argsort(listed[:, 0])], rtol=1e-3)
    at_two = frame(path, "FROM hosts JOIN snapshots USING (snapshot) WHERE snapshot = snapshot_at(2)")
    densities = at_two.m_vir / (4 / 3 * np.pi * (at_two.r_vir * at_two.scale_factor) ** 3)
    assert np.median(densities / at_two.critical_density / at_two.virial_overdensity) == pytest.approx(
        1, abs=0.01
    )
    assert hbt_db.open(path).check() == []


@pytest.mark.filterwarnings("ignore:.*part of its box")
@pytest.mark.parametrize("name", ["box64", "zoom", "hydro32"])
def test_gadget4_trees_equal_ytree(name, tmp_path):
    catalogue = hbt_db.convert(DATA / name, tmp_path / "run.duckdb")

    arbor = ytree.load(str(DATA / name / "trees.hdf5"))
    assert_equals_ytree(
        catalogue.path, arbor, "SubhaloMass", ("SnapNum", "SubhaloNr"), 1e-3 if name == "hydro32" else 1
    )
    assert catalogue.query("host_mass_function").pandas().density.isna().all() == (name == "zoom")
    assert name != "hydro32" or len(catalogue.query("stellar_mass_function"))
    assert catalogue.check() == []


def test_herons_files_give_the_peers_rows(tmp_path):
    with pytest.warns(HbtWarning, match="fill one of 8 Mpc/h"):
        catalogue = hbt_db.convert(
            DATA / "box32/peers/herons_files", tmp_path / "a.duckdb", settings="hubble_param=0.7"
        )

    for table in ("subhaloes", "links"):
        expected = duckdb.read_parquet(str(DATA / f"box32/peers/herons/{table}.parquet")).order("1, 2")
        found = catalogue.sql(f"SELECT {', '.join(expected.columns)} FROM {table} ORDER BY 1, 2").pandas()
        pd.testing.assert_frame_equal(found, expected.df(), check_dtype=False, rtol=2e-7)
    assert catalogue.check() == []


def test_the_millennium_table_as_its_database_saves_it(tmp_path):
    file = DATA / "public/millenniumTestTrees.csv"
    columns = {"source_id": "haloId", "descendant_id": "descendantId", "central_id": "firstHaloInFOFgroupId"}
    columns |= {"snapshot": "snapNum", "m_bound": "np [8.6e8 Msun/h]", "n_bound": "np"}
    columns |= {f"v{axis}": f"vel{axis}" for axis in "xyz"}
    settings = {"omega_m": 0.25, "omega_lambda": 0.75, "hubble_param": 0.73, "box_size": 62.5}
    catalogue = hbt_db.convert(file, tmp_path / "a.duckdb", columns=columns, settings=settings)

    found = catalogue.sql(
        """SELECT a.source_id, coalesce(b.source_id, -1), m_bound / 8.6e8, x
           FROM subhaloes JOIN finder_columns AS a USING (snapshot, track_id)
           LEFT JOIN links USING (snapshot, track_id)
           LEFT JOIN finder_columns AS b
               ON (b.snapshot, b.track_id) = (descendant_snapshot, descendant_track_id)
           ORDER BY 1"""
    )
    sample = pd.read_csv(file, comment="#").sort_values("haloId")
    np.testing.assert_allclose(found.fetchall(), sample[["haloId", "descendantId", "np", "x"]], rtol=1e-12)
    assert catalogue.check() == []
