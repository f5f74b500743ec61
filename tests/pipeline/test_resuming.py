import resource
import shutil
import signal
import subprocess
import sys

import h5py
import numpy as np
import psutil
import pytest

import hbt_db
from hbt_db import HbtError
from hbt_db.resources import EXAMPLE_RUN
from tests.science import science_tables


def command(path, *options):
    return [sys.executable, "-m", "hbt_db", "trace", EXAMPLE_RUN, "-o", path, *options]


def copy_of_run(folder, numbers):
    folder.mkdir(exist_ok=True)
    for number in numbers:
        for path in EXAMPLE_RUN.glob(f"*_{number:03}.hdf5"):
            shutil.copyfile(path, folder / path.name)
    return folder


def count(path, table):
    return hbt_db.open(path).sql(f"SELECT count(*) FROM {table}").fetchone()[0]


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


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_stopped_trace_resumes_to_the_same_tables(tmp_path, example_catalogue, how):
    path = tmp_path / "c.duckdb"
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command(path), stderr=subprocess.PIPE, text=True, preexec_fn=restore) as process:
        next(line for line in process.stderr if line.startswith("[5/24] snapshot 4, z = 3.43"))
        process.send_signal(how)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode != 0
    assert 3 <= count(path, "snapshots") < 24
    if how != signal.SIGKILL:
        assert hbt_db.open(path).check() == []
    hbt_db.trace(EXAMPLE_RUN, path)
    assert science_tables(path) == science_tables(example_catalogue)


@pytest.mark.skipif(sys.platform != "linux", reason="only there has the engine its own process")
def test_a_killed_engine_is_reported_and_loses_nothing(tmp_path, example_catalogue):
    path = tmp_path / "c.duckdb"
    with subprocess.Popen(command(path), stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("[1/24]"))
        [engine] = psutil.Process(process.pid).children()
        engine.kill()
        assert "the engine's process was killed" in process.stderr.read()
    assert process.returncode == 1
    hbt_db.trace(EXAMPLE_RUN, path)
    assert science_tables(path) == science_tables(example_catalogue)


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
