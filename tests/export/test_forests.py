"""The forest model, seen through every format."""

import h5py
import numpy as np
import pytest

from hbt_db.export import export, plan
from tests.export.catalogues import BOX, PARTICLE_MASS, Script, random_history
from tests.export.reading import READERS
from tests.export.truth import Truth, assert_export_is, identified, links, table

every_format = pytest.mark.parametrize("format", READERS)


@every_format
def test_every_turn_of_events(turns, tmp_path, format):
    export(turns, format, tmp_path)
    nodes = assert_export_is(Truth(turns), tmp_path, format)
    descendant, central = links(nodes, "descendant"), links(nodes, "central")

    assert descendant[8, 1] == (20, 1) and nodes.forest[20, 1] == nodes.forest[20, 0]  # the fly-by
    assert (20, 7) not in descendant.values()  # the splinter
    assert (descendant[7, 3], descendant[8, 3], central[8, 3]) == ((8, 3), (20, 3), (8, 0))  # the gap
    assert descendant[7, 4] == (8, 0)  # the satellite that vanished
    assert central[8, 5] == (8, 5) and central[7, 6] == (7, 6)
    assert central[7, 1] == ((7, 1) if format == "shark" else (7, 0))


def test_summary_counts_what_was_changed(turns, tmp_path):
    common = {
        "nodes_filled": 3,
        "filled_without_host": 2,
        "splinter_links_cut": 1,
        "satellites_relinked": 1,
        "quasi_haloes": 1,
        "orphans_omitted": 1,
        "never_central": 1,
    }
    summary = export(turns, "lhalotree", tmp_path / "sage")
    assert (summary.forests, summary.nodes) == (5, 28)
    assert summary.changes == common | {"unknown_masses": 6}
    assert "1  branches that were never central" in str(summary)
    changes = export(turns, "shark", tmp_path / "shark").changes
    assert changes == common | {"hosts_split": 2, "nodes_dropped_by_shark": 3}


@every_format
def test_random_history_in_small_batches_and_many_files(tmp_path, monkeypatch, format):
    catalogue = random_history(len(format)).write(tmp_path / "cat.duckdb")
    monkeypatch.setattr(plan, "BATCH_NODES", 30)
    monkeypatch.setattr(plan, "_FORESTS_AT_ONCE", 7)
    monkeypatch.setattr("hbt_db.export.formats.consistent_trees.LINES_AT_ONCE", 11)
    summary = export(catalogue, format, tmp_path / "out", files=8)
    assert all(summary.changes.values()), "the history must hold every case"
    assert assert_export_is(Truth(catalogue), tmp_path / "out", format).file.nunique() == 8


@pytest.mark.parametrize(
    ("format", "name"), [("lhalotree", "trees.0"), ("consistent-trees", "tree_0_0_0.dat")]
)
def test_batch_size_changes_nothing(history, tmp_path, monkeypatch, format, name):
    export(history, format, tmp_path / "whole")
    monkeypatch.setattr(plan, "BATCH_NODES", 10)
    export(history, format, tmp_path / "pieces")
    assert (tmp_path / "whole" / name).read_bytes() == (tmp_path / "pieces" / name).read_bytes()


def test_filled_node_follows_its_orphan_and_interpolates_mass(turns, tmp_path):
    export(turns, "galacticus", tmp_path)
    node = identified(tmp_path, "galacticus").loc[8, 3]
    orphan = table(turns, "FROM orphans WHERE track_id = 3").iloc[0]
    time = table(turns, "FROM snapshots").set_index("snapshot").time
    assert [node[name] for name in ("x", "z", "vy")] == [orphan[name] for name in ("x", "z", "vy")]
    assert node.m_bound == pytest.approx(np.interp(time[8], time[[7, 20]], [50, 30]) * PARTICLE_MASS)


def test_filled_node_without_an_orphan_crosses_the_box_edge(tmp_path):
    script = Script().snapshot(0, {0: 50}).snapshot(1).snapshot(2, {0: 50})
    for row, x in zip(script.rows["subhaloes"], (BOX - 1, 3), strict=True):
        row["x"] = x
    export(script.write(tmp_path / "cat.duckdb"), "galacticus", tmp_path)
    assert identified(tmp_path, "galacticus").x[1, 0] == pytest.approx(1, abs=0.1)


def test_files_are_balanced_despite_one_large_forest(tmp_path):
    script = Script().snapshot(0, *({track: 40} for track in range(20)), dict.fromkeys(range(20, 30), 40))
    export(script.write(tmp_path / "cat.duckdb"), "lhalotree", tmp_path, files=3)
    assert identified(tmp_path, "lhalotree").file.value_counts().tolist() == [10, 10, 10]


@pytest.mark.parametrize(
    ("options", "tracks"),
    [
        ({"tracks": 2}, {0, 1, 2, 3, 4, 8}),
        ({"tracks": np.array([7, 10])}, {7, 9, 10}),
        ({"min_root_mass": 50 * PARTICLE_MASS}, {0, 1, 2, 3, 4, 8, 9, 10}),
        ({"min_root_mass": 30 * PARTICLE_MASS, "max_root_mass": 36 * PARTICLE_MASS}, {6, 7}),
        ({"tracks": [0, 5], "max_root_mass": 1e12}, {5}),
    ],
)
def test_selection_takes_whole_forests(turns, tmp_path, options, tracks):
    summary = export(turns, "gadget4", tmp_path, **options)
    assert set(identified(tmp_path, "gadget4").index) == {n for n in Truth(turns).central if n[1] in tracks}
    assert summary.changes["splinter_links_cut"] == (7 in tracks)
    assert "whole volume" in str(summary)


def test_counts_stand_for_masses_when_particles_differ(tmp_path):
    script = Script().snapshot(0, {0: 500, 1: 100})
    script.simulation["particle_masses"] = [None, None]
    script.rows["subhaloes"][0]["m_bound"] *= 3
    summary = export(script.write(tmp_path / "cat.duckdb"), "lhalotree-hdf5", tmp_path)
    with h5py.File(tmp_path / "trees.0.hdf5") as file:
        masses = file["Tree0/SubhaloLen"][()] * file["Header"].attrs["ParticleMass"] * 1e10
    assert masses == pytest.approx([1500 * PARTICLE_MASS, 100 * PARTICLE_MASS])
    assert "Particle masses differ" in str(summary)


def test_consistent_trees_derives_radii_and_major_mergers(tmp_path):
    script = Script().snapshot(0, {0: 100, 1: 31, 2: 29}).snapshot(1, {0: 100, 2: 29}, merged={1: 0})
    script.snapshot(2, {0: 160}, merged={2: 0})
    export(script.write(tmp_path / "cat.duckdb"), "consistent-trees", tmp_path)
    nodes = identified(tmp_path, "consistent-trees")
    assert [nodes.scale_of_last_MM[snapshot, 0] for snapshot in range(3)] == [0, 0.11, 0.11]
    assert nodes.Rvir[2, 0] == 250
    physical_radius = nodes.Rvir[0, 1] * 0.1 / 1000
    density = nodes.Mvir[0, 1] / (4 / 3 * np.pi * physical_radius**3)
    assert density == pytest.approx(150 * 2.775e11 * 300.7, rel=1e-5)
