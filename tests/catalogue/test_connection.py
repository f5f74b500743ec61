"""Opening, creating and refusing files."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import duckdb
import pytest

import hbt_db
from hbt_db import HbtError
from hbt_db.store.commands import begin_command
from hbt_db.store.connection import FORMAT_TABLE, reading, transaction, writing

PREAMBLE = "import os, sys, hbt_db; from hbt_db.store.connection import *; path = sys.argv[1]\n"


def python(code, path, **options):
    command = [sys.executable, "-c", PREAMBLE + code, path]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def run_sql(path, statement):
    with duckdb.connect(path) as connection:
        connection.execute(statement)


def sqlite_file(path):
    path.unlink()
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("CREATE TABLE t (a)")


def another_database(path):
    path.unlink()
    run_sql(path, "CREATE TABLE alembic_version AS SELECT '1' AS version_num; CREATE TABLE subhaloes (a INT)")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(b""), "not an hbt-db catalogue, but an empty file"),
        (lambda path: path.write_text("a,b\n1,2\n"), "not an hbt-db catalogue"),
        (lambda path: path.write_bytes(b"\x89HDF" * 9000), "not an hbt-db catalogue"),
        (sqlite_file, "not an hbt-db catalogue"),
        (another_database, "another DuckDB database"),
        (lambda path: os.truncate(path, 20_000), "cut short"),
        (
            lambda path: run_sql(path, f"UPDATE {FORMAT_TABLE} SET version_num = 99"),
            "99, from a newer hbt-db",
        ),
        (lambda path: run_sql(path, f"UPDATE {FORMAT_TABLE} SET version_num = 0"), "another DuckDB"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_and_left_alone(copy, spoil, message):
    spoil(copy)
    before = contents(copy.parent)
    for opening in (reading(copy), writing(copy), writing(copy, create=True)):
        with pytest.raises(HbtError, match=f"copy.duckdb: (?s:.*){message}"), opening:
            pass
    assert contents(copy.parent) == before


def test_a_missing_file_or_a_folder_is_refused(tmp_path):
    for opener in (reading, writing):
        with pytest.raises(HbtError, match="no such file"), opener(tmp_path / "absent.duckdb"):
            pass
    with pytest.raises(HbtError, match="but a folder"), writing(tmp_path, create=True):
        pass
    with pytest.raises(HbtError, match=r"path with '\?'"), writing(tmp_path / "why?.duckdb", create=True):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["main.duckdb", "temp", "md:x.csv", 'l\'été "2" [*]/catalogue.duckdb'])
def test_any_name_works_and_only_that_file_is_left(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with writing(name, create=True) as connection, transaction(connection):
        begin_command(connection, "trace", {"label": "it's"}, {})
    assert hbt_db.open(name).info()["commands"][0]["settings"] == {"label": "it's"}
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == [tmp_path / name]


def kill_after_a_commit(path):
    code = "with writing(path) as c: c.execute('DELETE FROM sizes'); os._exit(9)"
    with python(code, path) as writer:
        assert writer.wait() == 9
    assert os.path.getsize(f"{path}.wal")


@pytest.mark.parametrize("killed", [False, True])
def test_opening_to_write_and_then_refusing_changes_no_byte(copy, killed):
    if killed:
        kill_after_a_commit(copy)
    before = contents(copy.parent)
    with pytest.raises(HbtError, match="other settings"), writing(copy) as connection:
        assert (connection.sql("FROM sizes").fetchall() == []) == killed
        raise HbtError("other settings")
    assert (len(hbt_db.open(copy).sql("FROM sizes")) == 0) == killed
    assert contents(copy.parent) == before


def test_a_kill_while_creating_leaves_no_catalogue_and_a_stale_log_is_not_replayed(copy):
    kill_after_a_commit(copy)
    log = copy.with_suffix(".duckdb.wal").read_bytes()
    copy.unlink()
    with python("os.link = lambda *_: os._exit(9)\nwith writing(path, create=True): pass", copy) as creator:
        assert creator.wait() == 9
    assert not copy.exists()
    copy.with_suffix(".duckdb.wal").write_bytes(log)
    with writing(copy, create=True) as connection:
        assert connection.sql("FROM subhaloes").fetchall() == []
    assert list(contents(copy.parent)) == [copy.name]


@pytest.mark.parametrize(("holding", "refused"), [("writing", [reading, writing]), ("reading", [writing])])
def test_a_lock_names_its_holder(copy, holding, refused):
    with python(
        f"with {holding}(path): print(flush=True); sys.stdin.read()", copy, stdin=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        for opener in refused:
            with pytest.raises(HbtError, match=f"locked by .*PID {holder.pid}"), opener(copy):
                pass


def test_a_second_opening_in_the_writing_process_does_not_drop_the_lock(copy, cli):
    with writing(copy):
        with pytest.raises(HbtError, match="locked by this process"):
            hbt_db.open(copy)
        assert f"PID {os.getpid()}" in cli("info", copy).stderr
    with reading(copy), pytest.raises(HbtError, match="locked by"), writing(copy):
        pass


# A limit on file size fails a write as a full disk does, and needs no privileges.
FILL = """
import resource
from hbt_db.store.commands import begin_command
resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, -1))
try:
    with writing(path, create=True) as c:
        with transaction(c):
            c.execute("INSERT INTO events SELECT 0, hash(i) >> 1, 'filler', i FROM range({rows}) t(i)")
        print("committed")
except hbt_db.HbtError as error:
    print(error)
"""


@pytest.mark.parametrize(("rows", "commits"), [(12_000, False), (1_000_000, False), (100, True)])
def test_a_full_disk_is_named_and_loses_nothing_committed(copy, tables, rows, commits):
    with python(FILL.format(limit=100_000, rows=rows), copy) as writer:
        said = writer.stdout.read()
    assert "copy.duckdb: the disk is full" in said and said.startswith("committed") == commits
    with writing(copy) as connection:
        assert len(connection.sql("FROM events").fetchall()) == len(tables.events) + rows * commits


def test_a_full_disk_while_creating_leaves_nothing(tmp_path):
    with python(FILL.format(limit=20_000, rows=1), tmp_path / "new.duckdb") as writer:
        assert "new.duckdb: cannot be written (File too large)" in writer.stdout.read()
    assert not contents(tmp_path)


def test_a_failed_transaction_is_undone_with_those_inside_it(copy, tables):
    with writing(copy) as connection:
        with pytest.raises(KeyboardInterrupt), transaction(connection):
            with transaction(connection):
                connection.execute("DELETE FROM events")
            raise KeyboardInterrupt
        assert len(connection.sql("FROM events").fetchall()) == len(tables.events)


def test_queries_need_only_the_file_and_leave_it_alone(copy, universe):
    folder = copy.parent / "moved"
    folder.mkdir()
    moved = shutil.move(copy, folder / "renamed.db")
    folder.chmod(0o555)
    before = contents(folder)
    with hbt_db.open(moved) as catalogue, reading(moved):  # readers share
        assert catalogue.query("tree_quality").fetchall()[:7] == universe.query("tree_quality").fetchall()[:7]
        with pytest.raises(HbtError, match="read-only"):
            catalogue.sql("DELETE FROM subhaloes")
    assert contents(folder) == before


def test_no_extension_is_ever_fetched(universe):
    settings = "SELECT value FROM duckdb_settings() WHERE name LIKE 'auto%_known_extensions'"
    assert universe.sql(settings).fetchall() == [("false",), ("false",)]


@pytest.mark.parametrize("fault", ["damaged", "belongs to another"])
def test_a_log_that_cannot_be_replayed_is_named_and_the_remedy_works(copy, tmp_path, fault):
    kill_after_a_commit(copy)
    log = copy.with_suffix(".duckdb.wal")
    if fault == "damaged":
        log.write_bytes(log.read_bytes()[:-40] + bytes(4096))
    else:
        with writing(tmp_path / "backup.duckdb", create=True):
            pass
        shutil.move(tmp_path / "backup.duckdb", copy)
    before = contents(tmp_path)
    for opening in (reading(copy), writing(copy, create=True)):
        with pytest.raises(HbtError, match=f"copy.duckdb.wal: .*{fault}"), opening:
            pass
    assert contents(tmp_path) == before
    log.unlink()
    assert hbt_db.open(copy).check() == []


@pytest.mark.parametrize("change", ["deleted", "replaced", "folder deleted"])
def test_a_catalogue_that_vanishes_while_written_stops_the_work(tmp_path, change):
    path = tmp_path / "out/new.duckdb"
    with (
        pytest.raises(HbtError, match="deleted, moved or replaced"),
        writing(path, create=True) as connection,
    ):
        shutil.rmtree(path.parent) if change == "folder deleted" else path.unlink()
        if change == "replaced":
            path.write_text("someone else's")
        with transaction(connection):
            begin_command(connection, "trace", {}, {})
    assert [file.read_text() for file in tmp_path.rglob("*.*")] == ["someone else's"] * (change == "replaced")


@pytest.mark.parametrize("name", ["x" * 300, "x" * 250, "loop", "loop/a.duckdb", "file/a.duckdb"])
def test_a_catalogue_that_cannot_be_created_is_refused(tmp_path, name):
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "file").touch()
    with pytest.raises(HbtError, match="cannot be written"), writing(tmp_path / name, create=True):
        pass
    assert len(list(tmp_path.iterdir())) == 2
