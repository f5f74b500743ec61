"""Readers and a running trace take turns."""

import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import hbt_db
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.tracing import stepping, write_behind
from hbt_db.tracing.progress import Progress
from tests.science import science_tables
from tests.tracing.runs import count

KEEPS_IT_OPEN = """
import sys, hbt_db
with hbt_db.open(sys.argv[1]).connect() as connection:
    for _ in range(2):
        print(*connection.sql("SELECT count(DISTINCT snapshot) FROM bound_particles").fetchone(), flush=True)
        sys.stdin.readline()
"""


@contextmanager
def paused_trace(path, monkeypatch, before_snapshot):
    """A trace that seems busy with one long snapshot during the block, and then runs to its end."""
    has_paused, may_go_on = threading.Event(), threading.Event()
    tabulate = stepping.tabulate

    def slowly(outcome, *arguments):
        if outcome.context.epoch.number == before_snapshot:
            has_paused.set()
            may_go_on.wait(120)
        return tabulate(outcome, *arguments)

    monkeypatch.setattr(stepping, "tabulate", slowly)
    monkeypatch.setattr(write_behind, "_IDLE_SECONDS", 1000)  # so that readers must ask
    with ThreadPoolExecutor(1) as thread:
        tracing = thread.submit(hbt_db.trace, EXAMPLE_RUN, path, threads=1)
        try:
            assert has_paused.wait(300)
            while count(path, "snapshots") < before_snapshot:
                assert not tracing.done()
            yield tracing
        finally:
            may_go_on.set()
        tracing.result()


@contextmanager
def lasting_reader(path):
    command = [sys.executable, "-c", KEEPS_IT_OPEN, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as reader:
        try:
            yield reader
        finally:
            reader.kill()


def test_queries_answer_as_a_finished_shorter_trace_does(tmp_path, example_catalogue, monkeypatch):
    path = tmp_path / "c.duckdb"
    shorter = hbt_db.trace(EXAMPLE_RUN, tmp_path / "shorter.duckdb", snapshots=":11")
    with paused_trace(path, monkeypatch, before_snapshot=12):
        catalogue = hbt_db.open(path)
        kept = catalogue.connect()
        for question in (
            lambda each: each.query("subhalo_mass_function"),
            lambda each: each.query("progenitors", track_id=0),
            lambda each: each.sql("FROM mergers ORDER BY ALL"),
        ):
            assert question(catalogue).fetchall() == question(shorter).fetchall() != []
        assert kept.sql("SELECT max(last_snapshot) FROM tracks").fetchone() == (11,)
        assert "still being traced" in catalogue.check()[0]
        for writer in (catalogue.measure, catalogue.migrate, lambda: hbt_db.trace(EXAMPLE_RUN, path)):
            with pytest.raises(hbt_db.HbtError, match="locked by a running trace"):
                writer()
    assert kept.sql("SELECT max(last_snapshot) FROM tracks").fetchone() == (23,)
    assert science_tables(path) == science_tables(example_catalogue)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["c.duckdb", "shorter.duckdb"]


@pytest.fixture
def at_last_snapshot(monkeypatch):
    """Set once the trace has handed on its last snapshot."""
    reached, advance = threading.Event(), Progress.advance

    def noting(progress, epoch, *arguments):
        advance(progress, epoch, *arguments)
        if epoch.number == 23:
            reached.set()

    monkeypatch.setattr(Progress, "advance", noting)
    return reached


@pytest.mark.parametrize("store", ["file", "folder"])
def test_a_reader_who_stays_neither_stops_the_trace_nor_is_left_a_copy(
    tmp_path, example_catalogue, at_last_snapshot, store
):
    path, settings = tmp_path / "c.duckdb", {"particle_store": store}
    hbt_db.trace(EXAMPLE_RUN, path, snapshots=":11", settings=settings)
    inode = path.stat().st_ino
    with ThreadPoolExecutor(1) as thread, lasting_reader(path) as reader:
        assert reader.stdout.readline() == "12\n"
        tracing = thread.submit(hbt_db.trace, EXAMPLE_RUN, path, settings=settings)
        assert at_last_snapshot.wait(120) and not tracing.done()
        assert list(tmp_path.glob(".hbt-db-scratch-*/*/*"))
        assert reader.communicate("\n\n")[0] == "12\n"
        tracing.result()
    assert path.stat().st_ino == inode and not list(tmp_path.glob(".*"))
    assert science_tables(path) == science_tables(example_catalogue)


def test_a_trace_with_nothing_to_do_waits_for_no_reader(tmp_path, example_catalogue):
    path = shutil.copy(example_catalogue, tmp_path / "c.duckdb")
    with lasting_reader(path) as reader:
        assert reader.stdout.readline() == "24\n"
        hbt_db.trace(EXAMPLE_RUN, path)
    assert science_tables(path) == science_tables(example_catalogue)


def test_an_older_copy_that_is_put_back_between_turns_stops_the_trace(tmp_path, monkeypatch):
    path = tmp_path / "c.duckdb"
    older = hbt_db.trace(EXAMPLE_RUN, tmp_path / "older.duckdb", snapshots=":3").path
    with (
        pytest.raises(hbt_db.HbtError, match="deleted, moved or replaced"),
        paused_trace(path, monkeypatch, before_snapshot=8),
    ):
        shutil.copyfile(older, path)
    assert count(path, "snapshots") == 4
