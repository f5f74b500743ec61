"""The pass: each snapshot is read once, measured, and committed whole."""

import time
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.measure.choosing import choose
from hbt_db.measure.measurement import Measurement
from hbt_db.measure.planning import Job, Plan, make_plan
from hbt_db.measure.storing import replace_rows
from hbt_db.measure.tasks import Task, fetch_task, fits_whole, measure_in_regions, measure_whole
from hbt_db.measure.user.functions import Property
from hbt_db.parallel.executor import Executor
from hbt_db.parallel.opening import open_executor
from hbt_db.parallel.resources import Resources
from hbt_db.progress import ProgressDisplay
from hbt_db.snapshots import Run
from hbt_db.snapshots.slices import reading_check
from hbt_db.store.choosing import Selection, traced_snapshots
from hbt_db.store.commands import begin_command, finish_command
from hbt_db.store.connection import PathLike, transaction, writing
from hbt_db.store.coverage import record
from hbt_db.store.fetching import OURS
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.traced_run import RunSource, traced_run

_BYTES_PER_PARTICLE = 40  # of a snapshot, that DuckDB may want for its longest list and its stars
_MOST_FOR_DUCKDB = 0.15  # of the memory limit, beyond its least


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
    with ExitStack() as stack:
        connection = stack.enter_context(writing(catalogue))
        traced_snapshots(connection, catalogue, snapshots)  # refuses before the run is looked for
        source = traced_run(connection, catalogue, run)
        check = reading_check(source, source.numbers[-1:], resources.uses_dask)
        executor = stack.enter_context(open_executor(resources, Path(catalogue).expanduser(), check))
        sizes = dict(connection.execute("SELECT snapshot, n_particles FROM snapshots").fetchall())
        executor.reserve(0, f"{catalogue}: its smallest tasks")
        budget = MemoryBudget(connection, most_bytes=executor.own_room)
        wanted = min(_BYTES_PER_PARTICLE * max(sizes.values()), int(_MOST_FOR_DUCKDB * executor.limit))
        # More threads than this only spin while DuckDB appends.
        budget.allow_writing(wanted, threads=max(1, executor.team.size // 4))
        work = _Pass(connection, catalogue, source, executor, sizes, budget.bytes)

        choice = choose(connection, catalogue, source, only, properties, replace, work.try_out)
        plan = make_plan(connection, catalogue, choice, snapshots, again, source.numbers)
        inputs = {"run": source.path and str(source.path), "snapshots": list(plan.jobs), "only": choice.names}
        with transaction(connection):
            command_id = begin_command(connection, "measure", {}, inputs)
        with ProgressDisplay("Measuring", len(plan.jobs), shown=progress) as display:
            work.carry_out(plan, command_id, display)
        budget.allow_sorting(connection.table("subhaloes").shape[0])
        with transaction(connection):
            # They span all snapshots, so a selection of snapshots leaves them out unless it names them.
            for derivation in choice.derivations if snapshots is None or only is not None else ():
                derivation.derive(connection, executor.team)
                for name in derivation.names:
                    record(connection, name, traced_snapshots(connection, catalogue), command_id)
            finish_command(connection, command_id, {"total": time.perf_counter() - start})
    return plan.complete


@dataclass(frozen=True)
class _Pass:
    connection: DuckDBPyConnection
    path: PathLike
    run: Run
    executor: Executor
    n_particles: dict[int, int]  # by snapshot
    reserved: int  # bytes, for DuckDB

    def try_out(self, measurement: Measurement, number: int) -> pa.Table:
        """Its rows, which are not stored."""
        return self._measure(number, [Job(measurement, OURS)])[0]

    def carry_out(self, plan: Plan, command_id: int, display: ProgressDisplay) -> None:
        if all(self._fits_whole(number, jobs) for number, jobs in plan.jobs.items()):
            self._carry_out_small(plan, command_id, display)
            return
        for number, jobs in plan.jobs.items():
            self._store(command_id, number, jobs, self._measure(number, jobs))
            display.advance()

    def _carry_out_small(self, plan: Plan, command_id: int, display: ProgressDisplay) -> None:
        """While some snapshots are computed, one thread stores those before and fetches those after."""
        numbers = list(plan.jobs)
        step = 1 if self.executor.shares_memory else self.executor.lanes  # one for each worker

        def fetch(start: int) -> list[Task]:
            return [self._fetch(number, plan.jobs[number]) for number in numbers[start : start + step]]

        def store(tasks: list[Task], results: list[list[pa.Table]]) -> None:
            for task, tables in zip(tasks, results, strict=True):
                self._store(command_id, task.traced.number, task.jobs, tables)

        with ThreadPoolExecutor(1, "hbt-db-catalogue") as clerk:
            stored: Future[None] = clerk.submit(lambda: None)
            upcoming = clerk.submit(fetch, 0)
            for start in range(0, len(numbers), step):
                tasks, upcoming = upcoming.result(), clerk.submit(fetch, start + step)
                results = self.executor.map(measure_whole, tasks, run=self.run)
                stored.result()
                stored = clerk.submit(store, tasks, results)
                display.advance(len(tasks))
            stored.result()

    def _fits_whole(self, number: int, jobs: Sequence[Job]) -> bool:
        self.executor.reserve(self.reserved, f"{self.path}: the catalogue")
        return fits_whole(self.executor, self.n_particles[number], jobs)

    def _fetch(self, number: int, jobs: Sequence[Job]) -> Task:
        return fetch_task(self.connection, self.path, number, jobs, self.executor.shelf(in_memory=True))

    def _measure(self, number: int, jobs: Sequence[Job]) -> list[pa.Table]:
        if self._fits_whole(number, jobs):
            return self.executor.map(measure_whole, [self._fetch(number, jobs)], run=self.run)[0]
        return measure_in_regions(
            self.connection,
            self.path,
            number,
            jobs,
            self.run.at(number, groups=False),
            self.executor,
            self.reserved,
        )

    def _store(self, command_id: int, number: int, jobs: Sequence[Job], tables: list[pa.Table]) -> None:
        """Replace the snapshot's rows, and note in `measured` that they are done."""
        connection, done = self.connection, list(zip(jobs, tables, strict=True))
        with transaction(connection):
            for (measurement, _), rows in done:
                if measurement.prepare:  # DuckDB alters no table that the transaction has updated
                    measurement.prepare(connection, command_id, rows)
            for (measurement, finder), rows in done:
                if measurement.store:
                    measurement.store(connection, number, rows)
                else:
                    whose = finder if measurement.every_finder else None
                    replace_rows(connection, measurement.name, number, rows, whose)
                record(connection, measurement.name, [number], command_id, finder)
