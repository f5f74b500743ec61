"""A column that a user adds with ALTER TABLE stops nothing, and keeps its values."""

import duckdb

import hbt_db
from hbt_db.resources import EXAMPLE_RUN


def test_a_catalogue_with_added_columns_extends_imports_and_passes_check(tmp_path):
    catalogue = hbt_db.trace(EXAMPLE_RUN, tmp_path / "cat.duckdb", snapshots="20:21", threads=1)
    with duckdb.connect(catalogue.path) as plain:
        tables = plain.sql("SELECT table_name FROM duckdb_tables() WHERE table_name[1] <> '_'").fetchall()
        for (table,) in tables:
            plain.execute(f'ALTER TABLE {table} ADD COLUMN "my note" DOUBLE')
        for table, column in [
            ("subhaloes", "m200c"),
            ("subhaloes", "step"),
            ("hosts", "n"),
        ]:  # our SQL's names
            plain.execute(f"ALTER TABLE {table} ADD COLUMN {column} DOUBLE DEFAULT 7")
        for table in ("subhaloes", "tracks"):
            plain.execute(f'UPDATE {table} SET "my note" = track_id + 0.5')
    notes = 'SELECT track_id, "my note" FROM {} WHERE "my note" NOT NULL ORDER BY ALL'
    before = {table: catalogue.sql(notes.format(table)).fetchall() for table in ("subhaloes", "tracks")}

    hbt_db.trace(EXAMPLE_RUN, catalogue.path, snapshots="20:22", threads=1)
    catalogue.import_finder(EXAMPLE_RUN, finder="subfind", snapshots=22)
    catalogue.match()
    assert catalogue.export("gadget4", tmp_path / "trees").nodes >= len(catalogue.sql("FROM subhaloes"))

    assert catalogue.check() == []
    assert {table: catalogue.sql(notes.format(table)).fetchall() for table in before} == before
    added = catalogue.sql('SELECT DISTINCT "my note", step FROM subhaloes WHERE snapshot = 22')
    assert added.fetchall() == [(None, 7)]


def test_check_names_a_column_that_was_dropped(copy):
    with duckdb.connect(copy) as plain:
        plain.execute("ALTER TABLE hosts DROP COLUMN m200c")
    assert hbt_db.open(copy).check() == ["hosts: dropped or renamed columns: m200c"]
