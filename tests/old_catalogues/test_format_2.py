"""Catalogues that release 0.2.0 stored open whole, migrate, and can be extended."""

import shutil
import tarfile
import warnings
from pathlib import Path

import duckdb
import pytest

import hbt_db
from hbt_db.resources import EXAMPLE_HYDRO_RUN, EXAMPLE_RUN
from hbt_db.store import migration
from hbt_db.store.connection import FORMAT_VERSION, stored_format

CORRECTED = {"m_star_in_situ", "m_star_ex_situ"}  # not known for stars that are older than the trace


@pytest.fixture
def measured(tmp_path):
    """Snapshots 7 to 21 of the run with gas: imported, matched, measured, with a property `mean_speed`."""
    with tarfile.open(Path(__file__).with_name("format_2.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "measured.duckdb"


@pytest.fixture
def in_folder(measured):
    """Snapshots 0 to 11 of the example, with particle_store=folder."""
    return measured.with_name("folder.duckdb")


def stored_rows(path):
    """The SQL that reads each public table as it was stored, and its rows."""
    with duckdb.connect(path, read_only=True) as old:
        tables = old.sql(
            """SELECT table_name FROM duckdb_tables()
               WHERE table_name[1] <> '_' AND table_name NOT IN ('commands', 'measured')"""
        ).fetchall()
        columns = {name: set(old.table(name).columns) - CORRECTED for (name,) in tables}
        reads = [
            f"SELECT {', '.join(sorted(kept))} FROM {name} ORDER BY ALL" for name, kept in columns.items()
        ]
        return {sql: old.sql(sql).fetchall() for sql in reads}


def test_every_row_is_read_before_and_after_migrating(measured):
    expected, before = stored_rows(measured), measured.read_bytes()
    catalogue = hbt_db.open(measured)
    for is_migrated in (False, True):
        with catalogue.connect() as connection:
            for sql, rows in expected.items():
                assert connection.sql(sql).fetchall() == rows, sql
        for name in ("stellar_mass_function", "infall_circularities", "match_summary", "satellite_sizes"):
            assert len(catalogue.query(name))
        assert catalogue.tables.properties.mean_speed.unit == "km/s"
        assert catalogue.check() == []
        assert (measured.read_bytes() != before) == is_migrated
        catalogue.migrate()


def test_a_measured_catalogue_extends_and_says_once_where_the_rules_change(measured):
    with pytest.warns(hbt_db.HbtWarning, match="From snapshot 26 on"):
        catalogue = hbt_db.trace(EXAMPLE_HYDRO_RUN, measured, snapshots="7:26", threads=1)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        hbt_db.trace(EXAMPLE_HYDRO_RUN, measured, threads=1)
    assert not any("rules" in str(each.message) for each in seen)
    with pytest.raises(hbt_db.HbtError, match="hbt-db measure"):
        catalogue.query("infall_circularities")

    catalogue.import_finder(EXAMPLE_HYDRO_RUN, finder="subfind", label="again")
    catalogue.measure(threads=1)
    assert catalogue.query("stellar_mass_function").snapshot == 31
    assert len(catalogue.query("infall_circularities"))
    assert catalogue.sql("SELECT count(mean_speed) FROM properties").fetchall() == [(424,)]
    assert stored_format(measured) == FORMAT_VERSION and catalogue.check() == []


def test_a_folder_store_is_read_and_extends(in_folder):
    lists = "FROM bound_particles WHERE snapshot <= 11 ORDER BY ALL"
    before = hbt_db.open(in_folder).sql(lists).fetchall()
    catalogue = hbt_db.trace(EXAMPLE_RUN, in_folder, snapshots="0:14", settings=["particle_store=folder"])
    assert len(before) == 863 and catalogue.sql(lists).fetchall() == before
    assert catalogue.check() == []


def test_the_copy_is_made_once_and_again_when_the_file_changes(in_folder, monkeypatch):
    copied = []
    copy = shutil.copyfile
    monkeypatch.setattr(migration.shutil, "copyfile", lambda *names: copied.append(names) or copy(*names))
    for _ in range(2):
        hbt_db.open(in_folder).query("host_mass_function")
    assert len(copied) == 1
    with duckdb.connect(in_folder) as old:
        old.execute("CREATE TABLE notes AS SELECT 7")
    assert hbt_db.open(in_folder).sql("FROM notes").fetchall() == [(7,)]
    assert not copied[0][1].parent.with_name(copied[0][1].name).exists()


def test_refused_commands_leave_the_file_as_it_was(measured):
    before, catalogue = measured.read_bytes(), hbt_db.open(measured)
    for refused in (
        lambda: hbt_db.trace(EXAMPLE_RUN, measured),
        lambda: catalogue.measure(run=measured.with_name("absent")),
        lambda: catalogue.match("nobody"),
    ):
        with pytest.raises(hbt_db.HbtError):
            refused()
        assert measured.read_bytes() == before


def test_what_a_user_has_added_is_never_replaced(in_folder):
    with duckdb.connect(in_folder) as old:
        old.execute(
            """CREATE VIEW Finder_Columns AS SELECT 7; CREATE INDEX mine ON hosts (host_id);
               ALTER TABLE tree_nodes ADD COLUMN note INT DEFAULT 3"""
        )
    before, catalogue = in_folder.read_bytes(), hbt_db.open(in_folder)
    with pytest.warns(hbt_db.HbtWarning, match="own_Finder_Columns"):
        assert catalogue.sql("FROM own_finder_columns").fetchall() == [(7,)]
    with pytest.raises(hbt_db.HbtError, match="name of your view Finder_Columns"):
        catalogue.migrate()
    assert in_folder.read_bytes() == before

    with duckdb.connect(in_folder) as old:
        old.execute("ALTER VIEW finder_columns RENAME TO mine_too; DROP INDEX mine")
    assert catalogue.migrate()
    notes = "SELECT sum(note) FROM tree_nodes JOIN own_tree_nodes USING (snapshot, track_id)"
    assert catalogue.sql(notes).fetchall() == [(3 * 863,)]
