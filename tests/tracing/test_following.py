"""A scripted simulation makes its next move whenever the trace has waited a few times."""

import shutil
import time
from types import SimpleNamespace

import h5py
import pytest

import hbt_db
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.tracing import following
from tests.science import science_tables
from tests.tracing.runs import copy_of_run, count


@pytest.fixture
def follow(tmp_path, monkeypatch):
    monkeypatch.setattr(following, "SETTLING_SECONDS", 0.01)
    (tmp_path / "run").mkdir()

    def follow(moves, **options):
        naps = []

        def sleep(seconds):
            time.sleep(0.02)
            naps.append(seconds)
            if len(naps) % 3 == 0 and next(moves, "ended") == "ended":
                assert len(naps) < 60, "the trace waits for a run that has ended"

        monkeypatch.setattr(following, "time", SimpleNamespace(sleep=sleep, monotonic=time.monotonic))
        return hbt_db.trace(tmp_path / "run", tmp_path / "c.duckdb", follow=True, **options)

    return follow


def test_unfinished_files_are_waited_for(follow, tmp_path, example_catalogue):
    run, path = tmp_path / "run", tmp_path / "c.duckdb"

    def simulation():
        shutil.copy(EXAMPLE_RUN / "snapshot_000.hdf5", run)  # before its groups
        yield
        assert not path.exists()
        copy_of_run(run, range(10))
        copy_of_run(run, [10])
        (run / "snapshot_010.hdf5").write_bytes((EXAMPLE_RUN / "snapshot_010.hdf5").read_bytes()[:100_000])
        yield
        assert count(path, "snapshots") == 10 and hbt_db.open(path).check() == []
        copy_of_run(run, [10])
        (run / "fof_subhalo_tab_010.hdf5").unlink()
        yield
        copy_of_run(run, [10])
        with h5py.File(run / "snapshot_010.hdf5", "r+") as file:
            file["PartType1/Velocities"][-5000:] = 0
        yield
        assert count(path, "snapshots") == 10
        copy_of_run(run, range(10, 24))
        yield

    follow(simulation())
    assert science_tables(path) == science_tables(example_catalogue)


def test_it_ends_with_the_chosen_snapshots_and_only_then_keeps_the_last_lists(follow, tmp_path):
    moves = (copy_of_run(tmp_path / "run", [number]) for number in range(9))
    catalogue = follow(moves, snapshots="0:5:2", settings={"particle_lists": "last"})
    kept = catalogue.sql("SELECT snapshot, has_all_particle_lists FROM snapshots ORDER BY 1").fetchall()
    assert kept == [(0, False), (2, False), (4, True)]
    assert catalogue.check() == []


def test_it_ends_at_the_final_time_that_the_files_state(follow, tmp_path):
    with h5py.File(copy_of_run(tmp_path / "run", range(3)) / "snapshot_002.hdf5", "r+") as file:
        file["Parameters"].attrs["TimeMax"] = file["Header"].attrs["Time"]
    assert count(follow(iter(())).path, "snapshots") == 3


def test_a_run_without_groups_gets_ours_after_a_while(follow, tmp_path, monkeypatch):
    monkeypatch.setattr(following, "GRACE_SECONDS", 0.1)
    with h5py.File(shutil.copy(EXAMPLE_RUN / "snapshot_023.hdf5", tmp_path / "run"), "r+") as file:
        del file["Config"].attrs["FOF"]
    assert count(follow(iter(())).path, "hosts") > 50


def test_late_snapshots_and_catalogues_outlast_the_grace(follow, tmp_path, monkeypatch):
    monkeypatch.setattr(following, "GRACE_SECONDS", 0)
    run, path = tmp_path / "run", tmp_path / "c.duckdb"

    def copy():
        copy_of_run(run, [18, 19, 21])
        (run / "fof_subhalo_tab_018.hdf5").unlink()
        yield
        assert not path.exists()
        copy_of_run(run, [18])
        yield
        yield
        assert count(path, "snapshots") == 2
        copy_of_run(run, [20, 22, 23])
        with h5py.File(run / "snapshot_022.hdf5", "r+") as file:
            file["PartType1/Velocities"][3000:] = 0
        yield
        assert count(path, "snapshots") == 4
        copy_of_run(run, [22])
        yield

    follow(copy())
    assert science_tables(path) == science_tables(hbt_db.trace(run, tmp_path / "whole.duckdb").path)


def test_a_snapshot_that_comes_too_late_is_refused(follow, tmp_path):
    moves = (copy_of_run(tmp_path / "run", numbers) for numbers in ([22], [], [21, 23]))
    with pytest.raises(hbt_db.HbtError, match="without 21"):
        follow(moves)


def test_what_waiting_cannot_mend_is_refused(follow, tmp_path):
    with pytest.raises(hbt_db.HbtError, match="is not a folder"):
        hbt_db.trace(tmp_path / "typo", tmp_path / "c.duckdb", follow=True)
    hbt_db.trace(copy_of_run(tmp_path / "run", range(2)), tmp_path / "c.duckdb")
    with pytest.raises(hbt_db.HbtError, match="other settings"):
        follow(iter(()), settings={"min_bound": 30})
