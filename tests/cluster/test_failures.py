"""Workers, schedulers and commands are killed at chosen points of a trace."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest
from distributed import Client, Event, Security

import hbt_db
from hbt_db.parallel.clusters import open_cluster
from hbt_db.parallel.opening import open_executor
from hbt_db.parallel.resources import Resources
from hbt_db.resources import EXAMPLE_RUN
from tests.cluster.external import ExternalCluster
from tests.cluster.runs import LATE
from tests.science import science_tables


def snapshots_in(path):
    return [
        number for (number,) in hbt_db.open(path).sql("SELECT snapshot FROM snapshots ORDER BY 1").fetchall()
    ]


def read_until(process, words):
    assert any(words in line for line in process.stderr), f"The command ended without saying {words!r}."


def assert_all_end(processes):
    deadline = time.monotonic() + 30
    for process in processes:
        try:
            while process.status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline
                time.sleep(0.05)
        except psutil.NoSuchProcess:
            pass


@pytest.mark.slow
def test_workers_may_die_and_join_but_a_lost_scheduler_stops_the_trace(
    late_tables, tmp_path, output, before_linking
):
    with ExternalCluster(tmp_path, workers=2) as cluster:

        def add_worker():
            cluster.add_worker()
            cluster.client.wait_for_workers(2, timeout=120)

        def kill_scheduler():
            cluster.client.close()  # or it would try to reconnect
            cluster.scheduler.kill()

        before_linking.update({15: cluster.workers[0].kill, 17: add_worker, 22: kill_scheduler})
        with pytest.raises(hbt_db.HbtError, match="lost the connection to the Dask scheduler"):
            hbt_db.trace(EXAMPLE_RUN, output, snapshots=LATE, scheduler=cluster.address)
    assert 17 <= snapshots_in(output)[-1] <= 22
    hbt_db.trace(EXAMPLE_RUN, output, snapshots=LATE)
    assert science_tables(output) == late_tables


@pytest.mark.slow
def test_a_task_whose_worker_dies_is_run_again_but_not_for_ever(tmp_path):
    def die_once(number, team):
        if number == 1 and not marker.exists():
            marker.touch()
            os._exit(1)
        return number * 2

    marker = tmp_path / "died"
    with open_executor(Resources(workers=1), tmp_path / "c.duckdb", check=int) as executor:
        assert executor.map(die_once, range(3)) == [0, 2, 4]
        assert marker.exists()
        with pytest.raises(hbt_db.HbtError, match="died again and again"):
            executor.map(lambda _, team: os._exit(1), [0])


def test_local_workers_accept_nobody_without_their_key(tmp_path):
    with open_cluster(Resources(workers=1)) as cluster:
        assert all(address.startswith("tls://") for address in (cluster.address, *cluster.await_workers()))
        key = Path(cluster.client.security.tls_client_key)
        assert key.parent.stat().st_mode & 0o077 == 0
        stranger = Security.temporary()
        stranger.tls_ca_file = cluster.client.security.tls_ca_file
        with pytest.raises(OSError):
            Client(cluster.address, security=stranger, timeout=1, set_as_default=False)


def test_a_script_outlives_its_worker_but_no_helper_outlives_it(late_tables, tmp_path, output):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import sys, hbt_db\n"
        "print('begun', flush=True)\n"
        f"hbt_db.trace(*sys.argv[1:], snapshots={LATE!r}, workers=1, progress=True)\n"
    )
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    environment = os.environ | {"TMPDIR": str(scratch), "PYTHONPATH": os.pathsep.join(sys.path)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen([sys.executable, script, EXAMPLE_RUN, output], env=environment, **pipes) as process:
        try:
            read_until(process, "[1/10]")
            [worker] = [each for each in process.children() if "distributed.Worker" in each.cmdline()[-1]]
            worker.kill()
            read_until(process, "[6/10]")
            helpers = process.children()
            sockets = [each for owner in (process, *helpers) for each in owner.net_connections()]
        finally:
            process.kill()
        assert len(helpers) == 2
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        assert_all_end(helpers)
        assert process.stdout.read() == "begun\n"
        assert "Traceback" not in process.stderr.read()
    assert not list(scratch.iterdir()) and list(tmp_path.glob(".hbt-db-scratch-*"))
    hbt_db.trace(EXAMPLE_RUN, output, snapshots=LATE)
    assert science_tables(output) == late_tables
    assert not list(tmp_path.glob(".hbt-db-scratch-*"))


def test_ctrl_c_commits_what_was_traced_and_ends_every_helper(example_catalogue, output):
    command = [sys.executable, "-m", "hbt_db", "trace", EXAMPLE_RUN, "-o", output, "--workers", "1"]
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            read_until(process, "[3/24]")
            helpers = process.children()
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
            assert process.wait(60) == 130
        finally:
            if process.poll() is None:
                process.kill()
        assert_all_end(helpers)
        said = [line for line in process.stderr if not line.startswith("[")]
    assert said == ["Stopped. What was committed is safe; repeat the command to go on.\n"]
    assert snapshots_in(output)[:3] == [0, 1, 2]


def test_ctrl_c_does_not_wait_for_a_busy_worker(output, shared_cluster, before_linking):
    def hold_up():
        busy.extend(
            client.submit(lambda: Event("release").wait(60), workers=[address], pure=False)
            for address, threads in client.nthreads().items()
            for _ in range(threads)
        )
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    client = shared_cluster.client
    busy = []
    before_linking[22] = hold_up
    try:
        with pytest.raises(KeyboardInterrupt):
            hbt_db.trace(EXAMPLE_RUN, output, snapshots="22:", client=client)
        assert not any(future.done() for future in busy)
    finally:
        Event("release", client).set()
