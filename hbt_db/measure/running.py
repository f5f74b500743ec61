"""The pass: each snapshot is read once, measured, and committed whole."""

import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.measure.measurement import Job, replace_rows
from hbt_db.measure.orbits.tables import extend_orbits
from hbt_db.measure.planning import BUILT_IN, chosen_names, due_jobs
from hbt_db.measure.tasks import Measurer, Task, measure_whole
from hbt_db.measure.user.functions import Property
from hbt_db.measure.user.properties import as_measurement
from hbt_db.measure.user.sameness import starts_anew
from hbt_db.parallel.opening import open_executor
from hbt_db.parallel.resources import Resources
from hbt_db.progress import ProgressDisplay
from hbt_db.store.choosing import Selection, snapshots_with_lists, traced_snapshots
from hbt_db.store.commands import begin_command, finish_command
from hbt_db.store.connection import PathLike, transaction, writing
from hbt_db.store.coverage import HISTORIES, record
from hbt_db.store.traced_run import RunSource, traced_run


def measure(
    catalogue: PathLike,
    *,
    snapshots: Selection = None,
    run: RunSource = None,
    only: str | Iterable[str] | None = None,
    again: bool = False,
    properties: Sequence[Property] = (),
    replace: bool = False,
    resources: Resources | None = None,
    progress: bool = False,
) -> list[int]:
    """Measure what is not measured yet, and return the snapshots that now have all that was asked for."""
    start = time.perf_counter()
    resources = resources or Resources()
    names = chosen_names(only, properties)
    with ExitStack() as stack:
        connection = stack.enter_context(writing(catalogue))
        numbers = traced_snapshots(connection, catalogue, snapshots)
        source = traced_run(connection, catalogue, run)
        check = source.reading_check(source.numbers[-1:], resources.uses_dask)
        executor = stack.enter_context(open_executor(resources, Path(catalogue).expanduser(), check))
        measurer = Measurer(connection, catalogue, source, executor)

        measurements = [each for each in BUILT_IN if each.name in names] + [
            as_measurement(each, starts_anew(measurer, each, replace))
            for each in properties
            if each.ledger_name in names
        ]
        complete = numbers
        if needy := [each.name for each in measurements if each.needs_lists]:
            part = ", ".join(needy) if len(needy) < len(measurements) else ""
            complete = snapshots_with_lists(connection, catalogue, numbers, snapshots is not None, part)
        due = due_jobs(connection, catalogue, measurements, numbers, complete, source.numbers, again)
        inputs = {"run": source.path and str(source.path), "snapshots": list(due), "only": sorted(names)}
        with transaction(connection):
            command_id = begin_command(connection, "measure", {}, inputs)
        with ProgressDisplay("Measuring", len(due), shown=progress) as display:
            if all(measurer.fits_whole(number, jobs) for number, jobs in due.items()):
                _measure_small(measurer, due, command_id, display)
            else:
                for number, jobs in due.items():
                    _store(connection, command_id, number, jobs, measurer.measure(number, jobs))
                    display.advance()
        measurer.budget.allow_sorting(connection.table("subhaloes").shape[0])
        with transaction(connection):
            # Orbits span all snapshots, so a selection of snapshots leaves them out unless it names them.
            if names.issuperset(HISTORIES) and (snapshots is None or only is not None):
                extend_orbits(connection, command_id, executor.team)
            finish_command(connection, command_id, {"total": time.perf_counter() - start})
    return complete


def _measure_small(
    measurer: Measurer, due: dict[int, list[Job]], command_id: int, display: ProgressDisplay
) -> None:
    """While some snapshots are computed, one thread stores those before and fetches those after."""
    executor, numbers = measurer.executor, list(due)
    step = 1 if executor.shares_memory else executor.lanes  # one for each worker

    def fetch(start: int) -> list[Task]:
        shelf = executor.shelf(in_memory=True)
        return [measurer.fetch(number, due[number], shelf) for number in numbers[start : start + step]]

    def store(tasks: list[Task], results: list[list[pa.Table]]) -> None:
        for task, tables in zip(tasks, results, strict=True):
            _store(measurer.connection, command_id, task.traced.number, task.jobs, tables)

    with ThreadPoolExecutor(1, "hbt-db-catalogue") as clerk:
        stored, upcoming = clerk.submit(store, [], []), clerk.submit(fetch, 0)
        for start in range(0, len(numbers), step):
            tasks, upcoming = upcoming.result(), clerk.submit(fetch, start + step)
            results = executor.map(measure_whole, tasks, run=measurer.run)
            stored.result()
            stored = clerk.submit(store, tasks, results)
            display.advance(len(tasks))
        stored.result()


def _store(
    connection: DuckDBPyConnection, command_id: int, number: int, jobs: Sequence[Job], tables: list[pa.Table]
) -> None:
    """Replace the snapshot's rows, and note in `measured` that they are done."""
    with transaction(connection):
        for (measurement, _), rows in zip(jobs, tables, strict=True):
            if measurement.prepare:  # DuckDB alters no table that the transaction has updated
                measurement.prepare(connection, command_id, rows)
        for (measurement, finder), rows in zip(jobs, tables, strict=True):
            if measurement.store:
                measurement.store(connection, number, rows)
            else:
                whose = {"finder": finder} if measurement.every_finder else {}
                replace_rows(connection, measurement.name, rows, snapshot=number, **whose)
            record(connection, measurement.name, [number], command_id, finder)
