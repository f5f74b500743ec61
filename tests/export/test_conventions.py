"""Exports beside the trees that GADGET-4 wrote for the same run, at z = 2.2, where each factor of a shows."""

from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

from hbt_db.export import export
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.store.connection import writing
from tests.export.catalogues import Script, every_turn
from tests.export.reading import READERS, read
from tests.export.truth import Truth, identified, links

SNAPSHOT = 8


def centrals(path):
    with h5py.File(path) as file:
        halos = {name: values[...] for name, values in file["TreeHalos"].items()}
    rows = (halos["SnapNum"] == SNAPSHOT) & (halos["SubhaloLen"] >= 60) & (halos["Group_M_Crit200"] > 0)
    return {name: values[rows] for name, values in halos.items()}


def test_every_measured_field_of_gadget4_is_in_the_units_of_its_own_trees(example_catalogue, tmp_path):
    export(example_catalogue, "gadget4", tmp_path)
    ours, theirs = centrals(tmp_path / "trees.0.hdf5"), centrals(EXAMPLE_RUN / "trees.hdf5")
    gaps = np.linalg.norm(ours["SubhaloPos"][:, None] - theirs["SubhaloPos"], axis=2)
    mine, its = np.nonzero(gaps < 0.03)
    assert len(mine) >= 15
    measured = [name for name, values in theirs.items() if values.dtype.kind == "f"]
    assert {"SubhaloHalfmassRad", "SubhaloVmaxRad", "SubhaloSpin"} < set(measured)
    for name in [*measured, "SubhaloLen"]:
        sizes = [
            np.linalg.norm(v.reshape(len(mine), -1), axis=1) for v in (ours[name][mine], theirs[name][its])
        ]
        assert np.median(sizes[0] / sizes[1]) == pytest.approx(1, abs=0.1), name


def test_lhalotree_has_physical_half_mass_radii_and_no_mass_to_misread(example_catalogue, tmp_path):
    summary = export(example_catalogue, "lhalotree", tmp_path)
    nodes = read(tmp_path, "lhalotree")
    is_central = nodes.central == np.arange(len(nodes))
    assert summary.changes["unknown_masses"] > 0
    for name in ("m200c", "m200m", "m_vir"):
        assert (nodes[name][is_central] > 0).all() and (nodes[name][~is_central] == 0).all()
    # In the Millennium Simulation's own trees this ratio is 0.54 at this redshift.
    haloes = nodes[is_central & (nodes.step == SNAPSHOT) & (nodes.length > 50)]
    r200c = np.cbrt(haloes.m200c / (4 / 3 * np.pi * 200 * 2.775e11 * (0.3 / 0.312**3 + 0.7)))
    assert 0.4 < np.median(haloes.r_half / r200c) < 0.9


def test_galacticus_is_told_what_our_trees_need(tmp_path):
    export(every_turn().write(tmp_path / "cat.duckdb"), "galacticus", tmp_path / "out")
    root = ElementTree.parse(tmp_path / "out/galacticus.xml")
    assert root.find("mergerTreeConstructor/scaleRadiiFailureIsFatal").get("value") == "false"
    assert root.find("mergerTreeConstructor/outputTimeSnapTolerance").get("value") == "0.001"
    assert root.find("mergerTreeEvolver/allTreesExistAtFinalTime").get("value") == "false"


@pytest.mark.parametrize("format", READERS)
def test_the_far_edge_of_a_large_box_is_kept_or_the_loss_is_told(tmp_path, format):
    catalogue = every_turn().write(tmp_path / "cat.duckdb")
    with writing(catalogue) as connection:
        connection.execute("UPDATE simulation SET box_size = 3000, w0 = -0.9, wa = 0")
        connection.execute("UPDATE snapshots SET softening = 2e-5; UPDATE subhaloes SET x = 2999.99999")
    notes = " ".join(export(catalogue, format, tmp_path / "out").notes)
    nodes = read(tmp_path / "out", format)
    x = nodes.x[~nodes.filled].astype(float)
    assert "w0 = -0.9" in notes and (x < 3000).all()
    assert np.allclose(x, 2999.99999, rtol=0, atol=1e-6) == ("rounds positions" not in notes)


@pytest.mark.parametrize("format", ["lhalotree-hdf5", "consistent-trees", "shark"])
def test_dropping_branches_that_were_never_central_loses_no_galaxy(tmp_path, format):
    script = Script().snapshot(0, {0: 900}, {2: 30})
    script.snapshot(1, {0: 900, 1: 90}, {2: 30})  # 1 is born a satellite
    script.snapshot(2, {0: 900, 1: 120}, merged={2: 1})
    catalogue = script.write(tmp_path / "cat.duckdb")
    truth = Truth(catalogue)
    summary = export(catalogue, format, tmp_path / "out", drop_never_central=True)
    nodes = identified(tmp_path / "out", format)
    assert set(nodes.index) == {node for node in truth.central if node[1] != 1}
    assert links(nodes, "descendant")[1, 2] == (2, 0) and links(nodes, "first")[2, 0] == (1, 0)
    counts = [
        summary.changes[name] for name in ("never_central", "never_central_dropped", "mergers_redirected")
    ]
    assert counts == [0, 1, 1]
