"""Selections as catalogues of their own, and as Parquet."""

import json
import shutil

import pandas as pd
import pytest

import hbt_db
from hbt_db.errors import HbtError
from hbt_db.export import export
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.store.connection import writing
from tests.compare.reference import rows

FOREST = """SELECT DISTINCT track_id FROM tree_nodes
            WHERE forest_id = (SELECT min(forest_id) FROM tree_nodes WHERE track_id = 0)"""


@pytest.fixture(scope="module")
def parent(compared, tmp_path_factory):
    path = shutil.copy(compared, tmp_path_factory.mktemp("parent") / "parent.duckdb")
    with writing(path) as connection:
        connection.execute(
            f"""ALTER TABLE tracks ADD COLUMN mine INT; UPDATE tracks SET mine = 2 * track_id;
                CREATE TABLE colours AS SELECT track_id, 'red' AS colour FROM tracks;
                CREATE TABLE diary AS SELECT 'private' AS entry;
                INSERT INTO warnings VALUES (3, '{EXAMPLE_RUN}/snapshot_003.hdf5: doubtful');
                CREATE OR REPLACE MACRO orphan_survives(o) AS o.last_n_bound > 25"""
        )
    return path


def test_a_forest_is_a_sound_catalogue_that_holds_nothing_else(parent, tmp_path):
    summary = export(parent, "duckdb", path := tmp_path / "tree.duckdb", tracks=0)

    assert hbt_db.open(path).check() == []
    for table, key in (
        ("subhaloes", "track_id"),
        ("profiles", "subhalo_id"),
        ("halo_properties", "track_id"),
        ("bound_particles", "track_id"),
        ("colours", "track_id"),
    ):
        ours = " AND finder = 'hbt-db'" * (table == "profiles")
        expected = rows(parent, f"FROM {table} WHERE {key} IN ({FOREST}) {ours} ORDER BY ALL")
        assert rows(path, f"FROM {table} ORDER BY ALL") == expected != []
    sites = f"""SELECT snapshot, track_id FROM mock_haloes
                WHERE track_id IN ({FOREST}) AND galaxy_type = 2 ORDER BY ALL"""
    assert rows(path, sites) == rows(parent, sites) != []
    assert rows(path, "SELECT DISTINCT mine = 2 * track_id FROM tracks") == [(True,)]
    assert rows(path, "FROM external_subhaloes") == [] and "diary" in str(summary)
    assert (summary.forests, summary.nodes) == (1, rows(path, "SELECT count(*) FROM subhaloes")[0][0])
    [(record,)] = rows(path, "SELECT selection FROM simulation")
    assert json.loads(record).items() >= {"parent": "parent.duckdb", "tracks": [0]}.items()
    assert hbt_db.open(path).query("host_mass_function").pandas().density.isna().all()
    texts = rows(path, "SELECT commands::TEXT FROM commands UNION ALL SELECT message FROM warnings")
    assert not any(str(folder) in str(texts) for folder in (EXAMPLE_RUN.parent, parent.parent))
    assert str(EXAMPLE_RUN.parent).encode() not in path.read_bytes()


@pytest.mark.parametrize("snapshots", ["23", "10:20", "3:23:5"])
def test_snapshots_keep_their_rows_and_densities_and_links_bridge_the_rest(parent, tmp_path, snapshots):
    kept = export(parent, "duckdb", path := tmp_path / "some.duckdb", snapshots=snapshots).snapshots

    assert hbt_db.open(path).check() == []
    assert rows(path, "FROM subhaloes ORDER BY ALL") == rows(
        parent, f"FROM subhaloes WHERE snapshot IN {kept} ORDER BY ALL"
    )
    densities = [
        hbt_db.open(each).query("host_mass_function", snapshot=kept[-1]).fetchall() for each in (path, parent)
    ]
    assert densities[0] == densities[1]
    links = """SELECT snapshot, track_id, descendant_snapshot, descendant_track_id
               FROM links WHERE kind <> 'splinter'"""
    step, expected = {link[:2]: link[2:] for link in rows(parent, links)}, []
    for node in rows(path, "SELECT snapshot, track_id FROM subhaloes"):
        later = step.get(node)
        while later and later[0] not in kept:
            later = step.get(later)
        expected += [node + later] if later else []
    assert sorted(rows(path, links)) == sorted(expected)


def test_trees_of_a_subset_or_a_zoom_do_not_claim_the_whole_box(parent, tmp_path):
    export(parent, "duckdb", subset := tmp_path / "tree.duckdb", tracks=0)
    with writing(zoom := shutil.copy(parent, tmp_path / "zoom.duckdb")) as connection:
        connection.execute("UPDATE simulation SET resolved_volume = 64")

    for catalogue, volume, doubt in (
        (parent, 512.0, ""),
        (subset, "nan", "a selection"),
        (zoom, 64.0, "0.125"),
    ):
        for format, name in ("lhalotree", "sage.par"), ("shark", "shark.cfg"):
            summary = export(catalogue, format, tmp_path / "trees", overwrite=True)
            for text in str(summary), (tmp_path / "trees" / name).read_text():
                assert doubt in text and ("whole volume" in text) == bool(doubt)
        assert f"volume = {volume}\n" in text


def test_a_subset_replaces_nothing_unasked(parent, tmp_path):
    (tmp_path / "taken.duckdb").write_text("mine")
    with pytest.raises(HbtError, match="exists already"):
        export(parent, "duckdb", tmp_path / "taken.duckdb")
    with pytest.raises(HbtError, match="cannot replace its parent"):
        export(parent, "duckdb", parent, overwrite=True)
    with pytest.raises(HbtError, match="has no track"):
        export(parent, "duckdb", tmp_path / "taken.duckdb", tracks=10**6, overwrite=True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("taken.duckdb", "mine")]


def test_parquet_holds_no_row_of_another_tree(parent, tmp_path):
    export(parent, "parquet", tmp_path, tracks=0, snapshots="22:23")

    forest = {track for (track,) in rows(parent, FOREST)}
    for name in ("profiles", "sizes"):
        found = pd.read_parquet(tmp_path / f"{name}.parquet")
        assert set(found.finder) == {"hbt-db"} and set(found.subhalo_id) <= forest
    assert set(pd.read_parquet(tmp_path / "subhaloes.parquet").snapshot) == {22, 23}
    assert all(pd.read_parquet(tmp_path / f"{name}.parquet").empty for name in ("matches", "diary"))
