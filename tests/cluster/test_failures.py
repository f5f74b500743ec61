"""Workers and schedulers are killed at chosen points of a snapshot."""

import os
import signal
import subprocess
import sys

import duckdb
import psutil
import pytest

import hbt_db
from hbt_db.pipeline import stored_state
from hbt_db.pipeline.cluster import crew, stepping, tracer
from hbt_db.resources import EXAMPLE_RUN
from tests.cluster.comparing import differences
from tests.cluster.external import ExternalCluster


def interrupt(monkeypatch, owner, name, call, action):
    """Do something just before the given call of a function, counted from 0."""
    original, calls = getattr(owner, name), []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == call + 1:
            action()
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted)


def snapshots_in(path):
    with duckdb.connect(path, read_only=True) as connection:
        return [
            number for (number,) in connection.execute("SELECT snapshot FROM snapshots ORDER BY 1").fetchall()
        ]


def test_workers_may_die_and_join(example_catalogue, tmp_path, output, monkeypatch, capsys):
    with ExternalCluster(tmp_path, workers=3) as cluster:

        def add_worker():
            cluster.add_worker()
            cluster.client.wait_for_workers(3, timeout=120)

        def kill_the_rest():
            for process in cluster.workers[1:]:
                process.kill()

        interrupt(monkeypatch, stepping, "resolve_all", 5, cluster.workers[0].kill)
        interrupt(monkeypatch, stepping, "link", 9, add_worker)
        interrupt(monkeypatch, stored_state, "replace_history", 19, kill_the_rest)  # within a transaction
        hbt_db.trace(EXAMPLE_RUN, output, scheduler=cluster.address, progress=True)
    assert differences(example_catalogue, output) == {}
    said = capsys.readouterr().err
    assert said.count("going on from the last snapshot committed") >= 2
    assert "[24/24]" in said and "[25/24]" not in said


def test_the_only_local_worker_is_replaced(example_catalogue, output, monkeypatch):
    before = set(psutil.Process().children())

    def kill():
        [worker] = set(psutil.Process().children()) - before
        os.kill(worker.pid, signal.SIGKILL)

    interrupt(monkeypatch, stepping, "host_spheres", 12, kill)
    hbt_db.trace(EXAMPLE_RUN, output, workers=1)
    assert differences(example_catalogue, output) == {}


def test_a_killed_scheduler_stops_the_trace_which_then_resumes(
    example_catalogue, tmp_path, output, shared_cluster, monkeypatch
):
    with ExternalCluster(tmp_path, workers=1) as cluster:
        cluster.client.close()  # or it would try to reconnect
        interrupt(monkeypatch, stepping, "resolve_all", 10, cluster.scheduler.kill)
        with pytest.raises(hbt_db.HbtError, match="lost the connection to the Dask scheduler"):
            hbt_db.trace(EXAMPLE_RUN, output, scheduler=cluster.address)
    assert snapshots_in(output) in (list(range(9)), list(range(10)))
    hbt_db.trace(EXAMPLE_RUN, output, client=shared_cluster.client)
    assert differences(example_catalogue, output) == {}


def test_a_snapshot_that_keeps_killing_workers_ends_the_trace(output, shared_cluster, monkeypatch):
    link, losses = stepping.link, []

    def lose_a_worker(context, *arguments):
        if context.epoch.number == 2:
            losses.append(None)
            raise tracer.Setback("Lost a worker")
        return link(context, *arguments)

    monkeypatch.setattr(stepping, "link", lose_a_worker)
    with pytest.raises(hbt_db.HbtError, match=r"lost 4 times at snapshot 2.\n.*largest host must fit"):
        hbt_db.trace(EXAMPLE_RUN, output, client=shared_cluster.client)
    assert snapshots_in(output) == [0, 1] and len(losses) == 5


def test_workers_that_dask_has_paused_do_not_hang_the_trace(output, shared_cluster, monkeypatch):
    def pause_above(fraction, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    client = shared_cluster.client
    monkeypatch.setattr(crew, "_STALL_SECONDS", 0)
    client.run(pause_above, 1e-9)
    try:
        with pytest.raises(hbt_db.HbtError, match="paused workers that are short of memory"):
            hbt_db.trace(EXAMPLE_RUN, output, client=client)
    finally:
        client.run(pause_above, 0.8)


def test_the_command_outlives_a_worker_but_no_worker_outlives_it(example_catalogue, output):
    command = [sys.executable, "-m", "hbt_db", "trace", EXAMPLE_RUN, "-o", output, "--workers", "2"]
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("[3/24]"))
        process.children()[0].kill()
        next(line for line in process.stderr if "going on from the last snapshot" in line)
        next(line for line in process.stderr if line.startswith("[15/24]"))
        assert len(process.children()) == 2
        process.kill()
        assert "Traceback" not in process.stderr.read()  # which ends only once the workers have closed it
    hbt_db.trace(EXAMPLE_RUN, output)
    assert differences(example_catalogue, output) == {}
