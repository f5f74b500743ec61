"""The pass: each snapshot is read once, measured, and committed whole."""

import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.compute.machine import available_cores
from hbt_db.compute.threads import Team
from hbt_db.measure.choosing import choose
from hbt_db.measure.executors import Executor, dask_executor, on_threads
from hbt_db.measure.measurement import Columns
from hbt_db.measure.planning import Plan, make_plan
from hbt_db.measure.tasks import Task, fetch_task, store_results
from hbt_db.measure.user.functions import Property
from hbt_db.parallel.choice import ClusterChoice
from hbt_db.progress import ProgressDisplay
from hbt_db.store.choosing import Progress, Selection, traced_snapshots
from hbt_db.store.commands import begin_command, finish_command
from hbt_db.store.connection import PathLike, transaction, writing
from hbt_db.store.coverage import record
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.traced_run import RunSource, traced_run

_BYTES_PER_BOUND_PARTICLE = 32  # of a snapshot: for its lists and the rows of its profiles
_EXTENT = """
SELECT coalesce(sum(n_rows), 0)::BIGINT, coalesce(max(n_bound), 0)::BIGINT
FROM (SELECT count(*) AS n_rows, sum(n_bound) AS n_bound FROM subhaloes GROUP BY snapshot)
"""


def measure(
    catalogue: PathLike,
    *,
    snapshots: Selection = None,
    run: RunSource = None,
    only: str | Iterable[str] | None = None,
    again: bool = False,
    properties: Sequence[Property] = (),
    replace: bool = False,
    threads: int | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> list[int]:
    """Measure what is not measured yet, and return the snapshots that now have all that was asked for."""
    start = time.perf_counter()
    cluster = ClusterChoice(scheduler, workers, client, threads)
    with ExitStack() as stack:
        connection = stack.enter_context(writing(catalogue))
        traced_snapshots(connection, catalogue, snapshots)  # refuses before the run is looked for
        source = traced_run(connection, catalogue, run)
        choice = choose(connection, catalogue, source, only=only, properties=properties, replace=replace)
        plan = make_plan(connection, catalogue, choice, snapshots, again)
        team = stack.enter_context(Team(threads or available_cores()))
        execute: Executor = partial(on_threads, run=source, team=team)
        if cluster.uses_dask and plan.jobs:
            execute = stack.enter_context(dask_executor(cluster, source, min(plan.jobs)))
        inputs = {"run": source.path and str(source.path), "snapshots": list(plan.jobs), "only": choice.names}
        with transaction(connection):
            command_id = begin_command(connection, "measure", {}, inputs)
        budget = MemoryBudget(connection)
        [(n_rows, most_bound)] = connection.execute(_EXTENT).fetchall()
        # More threads than this only spin while DuckDB appends.
        budget.allow_writing(_BYTES_PER_BOUND_PARTICLE * most_bound, threads=max(1, team.size // 4))
        with ProgressDisplay("Measuring", shown=progress) as display:
            _measure_snapshots(connection, catalogue, command_id, plan, execute, display.over)
        budget.allow_sorting(n_rows)
        with transaction(connection):
            # They span all snapshots, so a selection of snapshots leaves them out unless it names them.
            for derivation in choice.derivations if snapshots is None or only is not None else ():
                derivation.derive(connection, team)
                for name in derivation.names:
                    record(connection, name, traced_snapshots(connection, catalogue), command_id)
            finish_command(connection, command_id, {"total": time.perf_counter() - start})
    return plan.complete


def _measure_snapshots(
    connection: DuckDBPyConnection,
    path: PathLike,
    command_id: int,
    plan: Plan,
    execute: Executor,
    progress: Progress,
) -> None:
    """While a snapshot is computed, one thread stores the one before it and fetches the one after it."""
    numbers = list(plan.jobs)
    unprepared = {
        job.measurement.name: job.measurement.prepare for jobs in plan.jobs.values() for job in jobs
    }

    def fetch(number: int) -> Task:
        return fetch_task(connection, path, number, plan.jobs[number])

    def tasks() -> Iterator[Task]:
        upcoming = clerk.submit(fetch, numbers[0])
        for number in numbers[1:]:
            task, upcoming = upcoming.result(), clerk.submit(fetch, number)
            yield task
        yield upcoming.result()

    def store(number: int, results: list[Columns]) -> None:
        jobs = plan.jobs[number]
        with transaction(connection):
            for job in jobs:
                if prepare := unprepared.pop(job.measurement.name, None):
                    prepare(connection, command_id)
            store_results(connection, command_id, number, jobs, results)

    with ThreadPoolExecutor(1, "hbt-db-catalogue") as clerk:
        stored: Future[None] = clerk.submit(lambda: None)
        for number, results in zip(progress(numbers), execute(tasks()), strict=False):
            stored.result()
            stored = clerk.submit(store, number, results)
        stored.result()
