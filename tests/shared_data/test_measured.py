"""What `measure` finds in real runs, against the simulation codes' own catalogues."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest

import hbt_db

DATA = Path(os.environ.get("HBT_DB_DATA", ""))
pytestmark = pytest.mark.skipif("HBT_DB_DATA" not in os.environ, reason="HBT_DB_DATA is not set")


def test_m500c_is_gadgets(tmp_path):
    catalogue = hbt_db.trace(DATA / "box32", tmp_path / "box32.duckdb")
    for number in catalogue.measure(snapshots=[8, 23], only="halo_properties"):
        hosts, m500c = (
            catalogue.sql(
                """SELECT host_id, m500c FROM halo_properties JOIN subhaloes USING (snapshot, track_id)
               WHERE snapshot = ? AND m500c NOT NULL AND n_bound >= 100""",
                [number],
            )
            .numpy()
            .values()
        )
        with h5py.File(DATA / f"box32/fof_subhalo_tab_{number:03}.hdf5") as file:
            theirs = 1e10 * file["Group/Group_M_Crit500"][...][hosts]
        assert np.median(m500c / theirs) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("name", "numbers"), [("hydro32", [14, 31]), ("arepo20", [11])])
def test_galaxies_are_subfinds(name, numbers, tmp_path):
    catalogue = hbt_db.trace(DATA / name, tmp_path / "run.duckdb")
    catalogue.measure()
    catalogue.import_finder(DATA / name, finder="subfind", snapshots=numbers)
    catalogue.match()
    medians = catalogue.sql(
        """SELECT median(g.m_star / e.m_star), median(g.sfr / nullif(e.sfr, 0)),
                  median(g.r_half_star / e.r_half_star)
           FROM galaxies AS g JOIN matches USING (snapshot, track_id)
           JOIN external_subhaloes AS e USING (finder, snapshot, subhalo_id)
           WHERE side = 'own' AND category = 'bilateral' AND g.n_star >= 20 GROUP BY snapshot"""
    ).fetchall()
    assert np.array(medians) == pytest.approx(np.ones((len(numbers), 3)), abs=0.05)
    unexplained = "FROM galaxies WHERE m_star_ex_situ IS NULL AND NOT m_star_untraced > 0.05 * m_star"
    assert catalogue.sql(unexplained).fetchall() == []
    assert catalogue.check() == []
