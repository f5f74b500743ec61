import shutil

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hbt_db
from hbt_db.export import export
from hbt_db.export.formats import parquet
from hbt_db.store.connection import reading, writing
from tests.export.catalogues import every_turn


def test_every_public_table_is_written_whole(tmp_path, monkeypatch):
    script = every_turn()
    script.simulation |= {"expanding": False, "box_size": None}
    catalogue = script.write(tmp_path / "cat.duckdb")
    with writing(catalogue) as connection:
        connection.execute("INSERT INTO bound_particles VALUES (3, 0, [18446744073709551615, 4])")
    monkeypatch.setattr(parquet, "_ROWS_AT_ONCE", 5)
    monkeypatch.setattr(parquet, "_ROW_GROUP_BYTES", 2000)
    files = [
        file for file in export(catalogue, "parquet", tmp_path / "out").files if file.suffix == ".parquet"
    ]

    names = {file.stem for file in files}
    assert names >= {"simulation", "subhaloes", "tree_nodes", "bound_particles", "external_links", "matches"}
    assert not any(name.startswith("_") for name in names)
    assert pq.read_metadata(tmp_path / "out/subhaloes.parquet").num_row_groups > 1
    with reading(catalogue) as connection:
        for file in files:
            stored = connection.execute(f"FROM {file.stem}").to_arrow_table()
            assert sorted(map(repr, pq.read_table(file).to_pylist())) == sorted(map(repr, stored.to_pylist()))
            if "particle_ids" in stored.column_names:
                assert pq.read_schema(file).field("particle_ids").type == pa.large_list(pa.uint64())
            else:
                assert pq.read_schema(file).types == stored.schema.types


def test_columns_carry_their_units(turns, tmp_path):
    export(turns, "parquet", tmp_path)
    schema = pq.read_schema(tmp_path / "subhaloes.parquet")
    units = {name: schema.field(name).metadata[b"unit"] for name in ("m_bound", "x", "rank")}
    assert units == {"m_bound": b"Msun/h", "x": b"comoving Mpc/h", "rank": b""}
    legend = pd.read_csv(tmp_path / "columns.csv").set_index(["table", "column"])
    assert legend.unit["snapshots", "time"] == "Gyr" and legend.description.notna().all()


def test_selection_keeps_the_rows_of_whole_forests(turns, tmp_path):
    export(turns, "parquet", tmp_path, tracks=[10])
    assert set(pd.read_parquet(tmp_path / "subhaloes.parquet").track_id) == {9, 10}
    assert set(pd.read_parquet(tmp_path / "hosts.parquet").central_track_id) == {9, 10}
    assert len(pd.read_parquet(tmp_path / "snapshots.parquet")) == 5


def test_views_and_users_properties_are_written_with_their_units(example_catalogue, tmp_path):
    catalogue = hbt_db.open(shutil.copy(example_catalogue, tmp_path / "cat.duckdb"))
    catalogue.add_property("total", lambda p: p["mass"].sum(), unit="=Msun/h", snapshots=23)
    catalogue.export("parquet", tmp_path / "out")
    properties = pq.read_table(tmp_path / "out/properties.parquet")
    assert properties.schema.field("total").metadata[b"unit"] == b"=Msun/h"
    [(mass,)] = catalogue.sql("SELECT sum(m_bound) FROM subhaloes WHERE snapshot = 23")
    assert sum(properties["total"].to_pylist()) == pytest.approx(mass)
    assert (
        pq.read_schema(tmp_path / "out/orbits.parquet").field("distance").metadata[b"unit"]
        == b"physical Mpc/h"
    )
    assert "properties,total,DOUBLE,'=Msun/h" in (tmp_path / "out/columns.csv").read_text()
