"""Imports of what the other finders really wrote."""

import os
import shutil
from pathlib import Path

import duckdb
import h5py
import numpy as np
import pytest

import hbt_db
from hbt_db.errors import HbtWarning

DATA = Path(os.environ.get("HBT_DB_DATA", ""))
pytestmark = pytest.mark.skipif("HBT_DB_DATA" not in os.environ, reason="HBT_DB_DATA is not set")


@pytest.fixture
def catalogue(example_catalogue, tmp_path):
    (tmp_path / "copy.duckdb").write_bytes(example_catalogue.read_bytes())
    return hbt_db.open(tmp_path / "copy.duckdb")


def test_herons_files_give_the_peers_rows(catalogue):
    catalogue.import_finder(DATA / "box32/peers/herons_files", finder="hbt-plus")

    def both(ours, theirs):
        expected = duckdb.read_parquet(str(DATA / f"box32/peers/herons/{theirs}.parquet")).order("1, 2")
        stored = sorted({row[0] for row in expected.fetchall()})
        sql = f"SELECT {', '.join(expected.columns)} FROM {ours} WHERE snapshot IN {stored} ORDER BY 1, 2"
        return catalogue.sql(sql).fetchall(), expected.fetchall()

    found, expected = both("external_subhaloes", "subhaloes")
    np.testing.assert_allclose(np.array(found, float), np.array(expected, float), rtol=2e-7)
    for tables in (("external_links", "links"), ("external_particles", "bound_particles")):
        found, expected = both(*tables)
        assert found == expected
    assert catalogue.check() == []


@pytest.mark.parametrize("name", ["arepo20", "collision"])
def test_subfind_members_have_the_catalogued_mass_and_velocity(name, tmp_path):
    catalogue = hbt_db.trace(DATA / name, tmp_path / "run.duckdb")
    catalogue.import_finder(DATA / name, finder="subfind")
    catalogue.match()
    catalogue.measure(snapshots=11)

    everything = catalogue.particles(9)
    order = np.argsort(everything["particle_id"])
    subhaloes = catalogue.sql(
        """SELECT m_bound, vx, particle_ids, most_bound_id FROM external_subhaloes
           JOIN external_particles USING (snapshot, subhalo_id) WHERE snapshot = 9"""
    ).fetchall()
    assert subhaloes
    for m_bound, vx, ids, most_bound_id in subhaloes:
        rows = order[np.searchsorted(everything["particle_id"], np.array(ids, np.uint64), sorter=order)]
        assert everything["mass"][rows].sum() == pytest.approx(m_bound, rel=1e-4)
        assert np.average(everything["vx"][rows], weights=everything["mass"][rows]) == pytest.approx(
            vx, abs=0.5
        )
        assert ids[0] == most_bound_id
    assert catalogue.check() == []


def test_the_swift_run_is_a_twin_of_the_example(catalogue, tmp_path):
    twin = hbt_db.trace(DATA / "swift32", tmp_path / "swift.duckdb")
    with pytest.warns(HbtWarning, match="twin run"), pytest.warns(HbtWarning, match="skipping"):
        catalogue.import_finder(twin.path, finder="hbt-db")
    catalogue.match(snapshots=23)

    pairs = catalogue.sql("SELECT snapshot, source_snapshot FROM external_snapshots ORDER BY 1").fetchall()
    assert pairs == [(2 * number + 1, number) for number in range(12)]
    summary = catalogue.query("match_summary", population="centrals", min_n_bound=100).pandas()
    assert (summary[summary.category == "bilateral"].fraction > 0.9).sum() == 2


@pytest.mark.parametrize(("name", "number"), [("arepo20", 11), ("arepo20", 4), ("hydro32", 14)])
def test_subfinds_galaxies_are_those_of_their_particles(name, number, tmp_path):
    catalogue = hbt_db.trace(DATA / name, tmp_path / "run.duckdb", snapshots=number)
    catalogue.import_finder(DATA / name, finder="subfind")
    particles = catalogue.particles(number, fields=["StarFormationRate"])
    [(box,)] = catalogue.sql("SELECT box_size FROM simulation")
    [largest] = (
        catalogue.sql(
            "FROM external_subhaloes JOIN external_particles USING (subhalo_id) ORDER BY m_bound DESC LIMIT 1"
        )
        .arrow()
        .to_pylist()
    )
    bound = np.isin(particles["particle_id"], np.array(largest["particle_ids"], np.uint64))
    offsets = [(particles[axis] - largest[axis] + box / 2) % box - box / 2 for axis in "xyz"]
    radii = np.linalg.norm(offsets, axis=0)
    for kind in np.unique(particles["type"][bound]).tolist():
        rows = np.flatnonzero(bound & (particles["type"] == kind))
        masses = particles["mass"][rows]
        assert largest["m_bound_by_type"][kind] == pytest.approx(masses.sum(), rel=1e-4)
        if len(rows) > 100:
            inside = masses[radii[rows] < largest["r_half_by_type"][kind]].sum()
            assert inside / masses.sum() == pytest.approx(0.5, abs=0.03)
    assert (largest["m_gas"], largest["m_star"]) == tuple(largest["m_bound_by_type"][k] for k in (0, 4))
    assert largest["sfr"] == pytest.approx(np.nansum(particles["StarFormationRate"][bound]), rel=0.01)


@pytest.mark.parametrize("change", ["wind", "no gas"])
def test_members_are_found_beside_wind_and_ignored_types(change, tmp_path):
    lists = []
    for changed in (False, True):
        run = tmp_path / f"run-{changed}"
        run.mkdir()
        snapshot = shutil.copyfile(DATA / "arepo20/snap_011.hdf5", run / "snap_011.hdf5")
        shutil.copyfile(DATA / "arepo20/fof_subhalo_tab_011.hdf5", run / "fof_subhalo_tab_011.hdf5")
        with h5py.File(snapshot, "r+") as file:
            gas = set(file["PartType0/ParticleIDs"][...].tolist()) if change == "no gas" else set()
            if changed and change == "wind":
                file["PartType4/GFM_StellarFormationTime"] = np.resize(
                    [-1.0, 0.5], len(file["PartType4/ParticleIDs"])
                )
        settings = {"ignore_types": 0} if changed and change == "no gas" else {}
        catalogue = hbt_db.trace(run, run / "cat.duckdb", settings=settings)
        catalogue.import_finder(run, finder="subfind")
        lists.append(
            [
                set(ids)
                for (ids,) in catalogue.sql("SELECT particle_ids FROM external_particles ORDER BY subhalo_id")
            ]
        )
    assert lists[1] == [ids - gas for ids in lists[0]] != []
