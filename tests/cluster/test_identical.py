"""A trace on a real cluster gives the catalogue of one process, and leaves nothing behind."""

import gc
import time

import pytest
from distributed import get_task_stream

import hbt_db
from hbt_db.resources import EXAMPLE_RUN
from tests.cluster.runs import LATE
from tests.science import science_tables


def tasks_known_to(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


@pytest.mark.parametrize("store", ["file", "folder"])
def test_a_trace_resumes_either_way(late_tables, output, shared_cluster, store):
    options = {"settings": {"particle_store": store}}
    hbt_db.trace(EXAMPLE_RUN, output, snapshots="14:16", scheduler=shared_cluster.address, **options)
    hbt_db.trace(EXAMPLE_RUN, output, snapshots="14:20", **options)
    hbt_db.trace(EXAMPLE_RUN, output, snapshots=LATE, client=shared_cluster.client, **options)
    assert science_tables(output) == late_tables


def test_tasks_are_named_and_then_forgotten(output, shared_cluster):
    client, settings = shared_cluster.client, {"groups": "fof"}
    with get_task_stream(client) as stream:
        hbt_db.trace(EXAMPLE_RUN, output, snapshots="22:", settings=settings, client=client)
    whole = hbt_db.trace(EXAMPLE_RUN, output.with_name("whole.duckdb"), snapshots="22:", settings=settings)
    assert science_tables(output) == science_tables(whole.path)
    assert any("resolve_partition" in task["key"] for task in stream.data)  # as the dashboard shows it

    gc.collect()
    deadline = time.monotonic() + 30
    while tasks_known_to(client) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert tasks_known_to(client) == 0


def test_the_scheduler_needs_no_hbt_db(output, shared_cluster):
    hbt_db.trace(EXAMPLE_RUN, output, snapshots=23, client=shared_cluster.client)
    assert not shared_cluster.client.run_on_scheduler(lambda: "hbt_db" in __import__("sys").modules)


def test_a_worker_that_compiles_is_announced(output, shared_cluster, capsys):
    def compile_at_each_read(enabled):
        import numba

        from hbt_db.snapshots.file_run import FileRun

        def read(*arguments, **options):
            numba.njit(lambda: 0)()
            return FileRun.usual_read(*arguments, **options)

        if enabled:
            FileRun.usual_read = FileRun.read
        FileRun.read = read if enabled else FileRun.usual_read

    hbt_db.trace(EXAMPLE_RUN, output, snapshots=22, client=shared_cluster.client)
    shared_cluster.client.run(compile_at_each_read, True)
    try:
        hbt_db.trace(EXAMPLE_RUN, output, snapshots="22:", client=shared_cluster.client, progress=True)
    finally:
        shared_cluster.client.run(compile_at_each_read, False)
    assert capsys.readouterr().err.count("Compiling kernels") == 1
