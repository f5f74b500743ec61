"""The pass: each snapshot is read once, measured, and committed whole."""

import time
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor

from duckdb import DuckDBPyConnection

from hbt_db.analysis import access
from hbt_db.analysis.access import Progress, RunSource, Selection
from hbt_db.analysis.measuring import built_in
from hbt_db.analysis.measuring.measurement import Columns
from hbt_db.analysis.measuring.planning import Choice, Plan, make_plan
from hbt_db.analysis.measuring.tasks import Task, compute_task, fetch_task, store_results
from hbt_db.catalogue.commands import begin_command, finish_command
from hbt_db.catalogue.connection import PathLike, transaction, writing
from hbt_db.compute.threads import Team, available_cores
from hbt_db.readers import Run


def measure(
    catalogue: PathLike,
    *,
    snapshots: Selection = None,
    run: RunSource = None,
    only: str | Iterable[str] | None = None,
    again: bool = False,
    threads: int | None = None,
    progress: Progress = iter,
) -> list[int]:
    """Measure what is not measured yet, and return the snapshots that now have all that was asked for."""
    start = time.perf_counter()
    choice = Choice(built_in.MEASUREMENTS, built_in.DERIVATIONS).narrowed(only)
    with writing(catalogue) as connection, Team(threads or available_cores()) as team:
        plan = make_plan(connection, catalogue, choice, snapshots, again)
        source = access.traced_run(connection, catalogue, run)
        inputs = {"run": source.path and str(source.path), "snapshots": list(plan.jobs), "only": choice.names}
        with transaction(connection):
            command_id = begin_command(connection, "measure", {}, inputs)
        _measure_snapshots(connection, catalogue, command_id, plan, source, team, progress)
        with transaction(connection):
            for derivation in choice.derivations:
                derivation.derive(connection, team)
            finish_command(connection, command_id, {"total": time.perf_counter() - start})
    return plan.complete


def _measure_snapshots(
    connection: DuckDBPyConnection,
    path: PathLike,
    command_id: int,
    plan: Plan,
    run: Run,
    team: Team,
    progress: Progress,
) -> None:
    def fetch(number: int) -> Task:
        return fetch_task(connection, path, number, plan.jobs[number])

    def store(number: int, results: list[Columns]) -> None:
        with transaction(connection):
            store_results(connection, command_id, number, plan.jobs[number], results)

    numbers = list(plan.jobs)
    with ThreadPoolExecutor(1, "hbt-db-catalogue") as clerk:
        fetched = {number: clerk.submit(fetch, number) for number in numbers[:1]}
        stored: Future[None] = clerk.submit(lambda: None)
        for place, number in enumerate(progress(numbers)):
            for following in numbers[place + 1 : place + 2]:
                fetched[following] = clerk.submit(fetch, following)
            results = compute_task(fetched.pop(number).result(), run, team)
            stored.result()
            stored = clerk.submit(store, number, results)
        stored.result()
