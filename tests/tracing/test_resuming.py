import resource
import signal
import subprocess
import sys

import duckdb
import h5py
import numpy as np
import pytest

import hbt_db
from hbt_db import HbtError
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.store.connection import reading
from hbt_db.tracing import stored_state, write_behind
from tests.science import science_tables
from tests.tracing.runs import command, copy_of_run, count


@pytest.fixture
def begun(tmp_path):
    hbt_db.trace(EXAMPLE_RUN, tmp_path / "c.duckdb", snapshots="0:11", threads=1)
    return tmp_path / "c.duckdb"


def test_extending_on_other_threads_gives_the_same_tables(begun, example_catalogue):
    hbt_db.trace(EXAMPLE_RUN, begun, snapshots="0:17", threads=3)
    hbt_db.trace(EXAMPLE_RUN, begun, threads=1)
    assert science_tables(begun) == science_tables(example_catalogue)
    before = begun.read_bytes()
    hbt_db.trace(EXAMPLE_RUN, begun)
    assert begun.read_bytes() == before


def test_a_run_whose_early_snapshots_were_deleted_goes_on(begun, example_catalogue, tmp_path):
    hbt_db.trace(copy_of_run(tmp_path / "run", range(12, 24)), begun)
    assert science_tables(begun) == science_tables(example_catalogue)


# It signals itself, since the trace could end before another process gets its turn to.
STOPPED_AT_FIFTH = """
import io, os, sys
from hbt_db.cli import main

class Watched(io.StringIO):
    def write(self, text):
        os.write(2, text.encode())
        if text.startswith("[5/24]"):
            os.kill(os.getpid(), {:d})

sys.stderr = Watched()
main()
"""


@pytest.mark.parametrize(
    "how", [signal.SIGKILL, signal.SIGTERM, pytest.param(signal.SIGINT, marks=pytest.mark.slow)]
)
def test_a_stopped_trace_resumes_to_the_same_tables(tmp_path, example_catalogue, how):
    path = tmp_path / "c.duckdb"
    arguments = [sys.executable, "-c", STOPPED_AT_FIFTH.format(how), "trace", EXAMPLE_RUN, "-o", path]
    process = subprocess.run(arguments, capture_output=True, text=True)
    assert "[5/24] snapshot 4, z = 3.43" in process.stderr and "Traceback" not in process.stderr
    assert process.returncode != 0
    assert count(path, "snapshots") < 24
    if how != signal.SIGKILL:
        assert count(path, "snapshots") >= 4
        assert hbt_db.open(path).check() == []
    hbt_db.trace(EXAMPLE_RUN, path)
    assert science_tables(path) == science_tables(example_catalogue)


INTERRUPTED_IN_A_FINALIZER = """
import signal
from hbt_db.cli import main
from hbt_db.tracing.watch import Watch

class Garbage:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

vet = Watch.vet
Watch.vet = lambda *arguments: Garbage() and vet(*arguments)
main()
"""


def test_an_interruption_that_python_drops_still_stops_the_trace(tmp_path):
    path = tmp_path / "c.duckdb"
    arguments = [sys.executable, "-c", INTERRUPTED_IN_A_FINALIZER, "trace", EXAMPLE_RUN, "-o", path]
    process = subprocess.run(arguments, capture_output=True, text=True)
    assert process.returncode == 130
    assert "Traceback" not in process.stderr
    assert count(path, "snapshots") == 1


def test_a_full_disk_is_reported_and_loses_nothing(begun, example_catalogue):
    hbt_db.trace(EXAMPLE_RUN, begun, snapshots="0:12")
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (800_000, 800_000))  # noqa: E731
    process = subprocess.run(command(begun), capture_output=True, text=True, preexec_fn=limit)
    assert process.returncode == 1
    assert "the disk is full" in process.stderr
    assert "Traceback" not in process.stderr
    assert 13 <= count(begun, "snapshots") < 24
    hbt_db.trace(EXAMPLE_RUN, begun)
    assert science_tables(begun) == science_tables(example_catalogue)


def refused(path, message, run=EXAMPLE_RUN, **options):
    before = path.read_bytes()
    with pytest.raises(HbtError, match=message):
        hbt_db.trace(run, path, **options)
    assert path.read_bytes() == before


def test_other_settings_are_refused(begun):
    refused(begun, "core_fraction was 0.25, now 0.5", settings={"core_fraction": 0.5})
    refused(begun, "sinking was True, now False", preset="paper")
    refused(begun, "softening_comoving is 0.00625, not 0.01", settings={"softening": 0.01})


def test_skipped_snapshots_cannot_be_added(tmp_path):
    hbt_db.trace(EXAMPLE_RUN, tmp_path / "c.duckdb", snapshots="0:4:2")
    refused(tmp_path / "c.duckdb", "without 1,3")


@pytest.mark.parametrize(
    "first, message", [(11, "particles of snapshot 11 lie elsewhere"), (12, "snapshot 12 does not follow")]
)
def test_another_realisation_is_refused(begun, tmp_path, first, message):
    run = copy_of_run(tmp_path / "run", range(first, 14))
    for path in run.glob("snapshot_*"):
        with h5py.File(path, "r+") as file:
            ids = file["PartType1/ParticleIDs"]
            ids[:] = np.random.default_rng(0).permutation(32**3)[ids[:] - 1] + 1
    refused(begun, message, run)


def test_duplicate_ids_stop_the_trace_with_the_catalogue_whole(tmp_path, example_catalogue):
    run, path = copy_of_run(tmp_path / "run", range(6)), tmp_path / "c.duckdb"
    with h5py.File(run / "snapshot_004.hdf5", "r+") as file:
        file["PartType1/ParticleIDs"][-1] = file["PartType1/ParticleIDs"][0]
    with pytest.raises(HbtError, match=r"snapshot_004\.hdf5: duplicate particle IDs"):
        hbt_db.trace(run, path)
    assert count(path, "snapshots") == 4
    assert hbt_db.open(path).check() == []
    hbt_db.trace(EXAMPLE_RUN, path)
    assert science_tables(path) == science_tables(example_catalogue)


def test_the_state_repeats_no_list_and_a_trace_will_not_go_on_without_them(begun):
    [(state_bytes, n_ids)] = (
        hbt_db.open(begun)
        .sql(
            "SELECT sum(octet_length(content)), (SELECT sum(n_bound) FROM subhaloes WHERE snapshot = 11) "
            "FROM _resume_state WHERE name = 'lists' AND snapshot = 11"
        )
        .fetchall()
    )
    assert state_bytes < n_ids
    with duckdb.connect(begun) as connection:
        connection.execute("DELETE FROM bound_particles WHERE snapshot = 11 AND track_id = 0")
    refused(begun, "bound_particles has been changed at snapshot 11")


def test_lists_are_found_in_any_order(begun, example_catalogue):
    with duckdb.connect(begun) as connection:
        connection.execute(
            "CREATE TEMP TABLE kept AS FROM bound_particles; DELETE FROM bound_particles;"
            "INSERT INTO bound_particles FROM kept ORDER BY hash(track_id)"
        )
    hbt_db.trace(EXAMPLE_RUN, begun)
    assert science_tables(begun) == science_tables(example_catalogue)


def test_state_is_read_by_field_name_and_a_newer_version_is_refused(begun, monkeypatch):
    with reading(begun) as connection:
        before = stored_state.load_history(connection, begun).tracks
        fewer = np.dtype([(name, before.dtype[name]) for name in ("last_time", "voters", "last_snapshot")])
        with monkeypatch.context() as patch:
            patch.setattr(stored_state, "TRACK", fewer)
            after = stored_state.load_history(connection, begun).tracks
    assert len(after) and all(np.array_equal(after[name], before[name]) for name in fewer.names)
    monkeypatch.setattr(stored_state, "VERSION", 1)
    refused(begun, "begun by a newer hbt-db")


def test_committing_every_snapshot_gives_the_same_tables(tmp_path, example_catalogue, monkeypatch):
    monkeypatch.setattr(write_behind, "MOST_UNCOMMITTED_SECONDS", 0)
    hbt_db.trace(EXAMPLE_RUN, tmp_path / "c.duckdb")
    assert science_tables(tmp_path / "c.duckdb") == science_tables(example_catalogue)
