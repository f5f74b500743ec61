"""The tables, the revisions and the rendered SQL agree; stored catalogues can be brought up to date."""

import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest
from alembic.script import ScriptDirectory

import hbt_db
from hbt_db.resources import MIGRATIONS, SCHEMA
from hbt_db.store import connection, migration, revisions
from hbt_db.store.connection import recorded
from hbt_db.store.schema.library import library_is_current
from hbt_db.store.text import literal
from tools.render_schema import MACROS, render_macros, render_tables

STRUCTURE = f"""
SELECT table_name, t.comment, column_name, data_type, is_nullable, c.comment, column_default
FROM duckdb_tables() AS t JOIN duckdb_columns() AS c USING (database_name, table_name)
WHERE table_name <> '{connection.FORMAT_TABLE}' ORDER BY table_name, column_index
"""


def test_the_rendered_files_are_fresh():
    assert (SCHEMA / "tables.sql").read_text() == render_tables(), "run: make schema"
    assert (SCHEMA / "macros.sql").read_text() == render_macros(), "run: make schema"


def test_a_new_catalogue_and_a_live_upgrade_agree(universe):
    upgraded = duckdb.connect()
    upgraded.begin()
    revisions.apply_revisions(upgraded)
    structure = universe.sql(STRUCTURE).fetchall()
    assert {"subhaloes", "matches"} < {row[0] for row in structure}
    assert structure == upgraded.sql(STRUCTURE).fetchall()
    head = ScriptDirectory.from_config(revisions.configuration()).get_current_head()
    stamp = f"FROM {connection.FORMAT_TABLE}"
    assert upgraded.sql(stamp).fetchall() == universe.sql(stamp).fetchall() == [(head,)]
    assert int(head) == connection.FORMAT_VERSION


def test_every_public_column_has_a_comment(universe):
    bare = universe.sql(
        "SELECT table_name, column_name FROM duckdb_columns() "
        "WHERE NOT internal AND NOT starts_with(table_name, '_') AND comment IS NULL"
    )
    assert bare.fetchall() == []


@pytest.mark.parametrize("name", MACROS)
def test_a_macro_answers_in_plain_duckdb_as_its_query_does(universe, copy, name):
    track = {"track_id": 5} if name in ("branch_history", "progenitors", "descendants") else {}
    snapshot = {} if name == "branch_history" else {"snapshot": 3}
    with duckdb.connect(copy, read_only=True) as plain:
        for given in (track, track | snapshot):
            arguments = ", ".join(f"{key} := {value}" for key, value in given.items())
            rows, expected = plain.sql(f"FROM {name}({arguments})").fetchall(), universe.query(name, **given)
            assert rows and rows == expected.fetchall()


def test_a_macro_of_an_attached_catalogue_never_answers_from_another(universe, copy):
    with connection.writing(copy) as changed, recorded(changed, "edit", {}):
        changed.execute("DELETE FROM hosts WHERE host_id % 2 = 0")
    attach = f"ATTACH {literal(copy)} AS b (READ_ONLY); "
    with pytest.raises(hbt_db.HbtError, match="first_use_the_catalogue"):
        universe.sql(attach + "FROM b.host_mass_function()")
    with duckdb.connect(universe.path, read_only=True) as plain:
        theirs = plain.sql(attach + "USE b; FROM host_mass_function()").fetchall()
    assert theirs == hbt_db.open(copy).query("host_mass_function").fetchall()
    assert theirs != universe.query("host_mass_function").fetchall()


def test_snapshot_at(universe, tables):
    epoch = tables.snapshots[4]
    assert universe.sql("SELECT snapshot_at(?)", [epoch.redshift + 0.02]).fetchone() == (epoch.snapshot,)


def test_views_of_another_release_are_shadowed_for_readers_and_replaced_by_migrate(copy, universe, cli):
    with connection.writing(copy) as old:
        old.execute("DROP MACRO _library_digest; DROP MACRO TABLE _hosts")
        old.execute("CREATE OR REPLACE VIEW orbits AS SELECT 1")
    before, catalogue = copy.read_bytes(), hbt_db.open(copy)
    for name in ("backsplash", "host_mass_function"):
        assert catalogue.query(name).fetchall() == universe.query(name).fetchall()
    assert catalogue.sql("FROM orbits").units["v_radial"] == "km/s"
    assert copy.read_bytes() == before

    assert catalogue.migrate()
    with duckdb.connect(copy, read_only=True) as plain:
        assert library_is_current(plain) and "v_radial" in plain.sql("FROM orbits").columns
    before = copy.read_bytes()
    assert "already up to date" in cli("migrate", copy).stdout
    assert copy.read_bytes() == before


@pytest.mark.parametrize("fails", [False, True])
def test_a_later_release_migrates_the_file_wholly_or_not_at_all(copy, tmp_path, monkeypatch, fails):
    now = connection.FORMAT_VERSION
    folder = shutil.copytree(MIGRATIONS, tmp_path / "100% migrations")
    (folder / "versions/next.py").write_text(
        f"from alembic import op\nrevision, down_revision = '{now + 1}', '{now}'\n"
        "def upgrade():\n    op.execute('ALTER TABLE hosts ADD COLUMN age INT DEFAULT 7')\n"
        + "    op.execute('FROM nowhere')\n"
        * fails
    )
    monkeypatch.setattr(revisions, "MIGRATIONS", folder)
    for module in (connection, migration):
        monkeypatch.setattr(module, "FORMAT_VERSION", now + 1)
    monkeypatch.setattr(migration, "_clashes", lambda *_: [])  # names.toml has only released formats
    before, catalogue = copy.read_bytes(), hbt_db.open(copy)
    if fails:
        with pytest.raises(hbt_db.HbtError, match="cannot be migrated"):
            catalogue.migrate()
        assert copy.read_bytes() == before
    else:
        assert catalogue.migrate()
        assert catalogue.sql("SELECT DISTINCT age FROM hosts").fetchall() == [(7,)]
        assert catalogue.info()["commands"][-1]["inputs"] == {"from_format": now, "to_format": now + 1}


def test_revisions_render_when_the_dialect_was_imported_before_alembic():
    script = "import duckdb_sqlalchemy; from tools.render_schema import render_tables; render_tables()"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
