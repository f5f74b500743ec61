"""Carries out a plan: opens the executor and the catalogue, steps through the snapshots, and reports."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from duckdb import DuckDBPyConnection

from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.parallel.executor import PROGRAM_BYTES, Executor
from hbt_db.parallel.opening import open_executor
from hbt_db.parallel.resources import Resources
from hbt_db.settings.ranges import describe_numbers
from hbt_db.snapshots import Run
from hbt_db.store.lease import Lease
from hbt_db.tracing.advice import require_plausible
from hbt_db.tracing.plan import Plan
from hbt_db.tracing.progress import Progress
from hbt_db.tracing.resuming import numbers_to_trace
from hbt_db.tracing.stepping import Stepper, Traced
from hbt_db.tracing.stored_state import load_history
from hbt_db.tracing.watch import Watch
from hbt_db.tracing.write_behind import write_behind
from hbt_db.tracing.writer import Writer

_BACKLOG_WHEN_OVERLAPPING = 4  # so that the engine need not wait while the writer commits
_DUCKDB_SHARE = 0.7  # at most, of what the program leaves of the limit


class Tracer:
    """One command's work. Following a simulation takes a plan for each time that snapshots arrive."""

    def __init__(self, path: Path, resources: Resources, progress: Progress, stopwatch: Stopwatch) -> None:
        self._path = path
        self._resources = resources
        self._progress = progress
        self._stopwatch = stopwatch
        self._has_begun = False
        for_duckdb = int(_DUCKDB_SHARE * (resources.limit - PROGRAM_BYTES))
        self._lease = Lease(path, resources.own_threads, for_duckdb, progress.say)

    def carry_out(self, plan: Plan) -> None:
        run, say = plan.run, self._progress.say
        if not self._has_begun:
            say(f"Run: {run.path or 'arrays in memory'}")
            say("\n".join(f"  {what}: {value}" for what, value, _ in run.describe()))
            require_plausible(plan)
            self._has_begun = True
        check = run.reading_check(plan.numbers, self._resources.uses_dask)
        with open_executor(self._resources, self._path, check) as executor, self._lease as lease:
            self._trace(plan, executor)
            with lease.looking() as connection:
                summary = self._summary(connection, run)
        say(summary)

    def _trace(self, plan: Plan, executor: Executor) -> None:
        with self._lease.looking() as connection:
            numbers = numbers_to_trace(connection, self._path, plan.run, plan.numbers, plan.settings)
            held = [number for (number,) in connection.execute("SELECT snapshot FROM snapshots").fetchall()]
        plan = replace(plan, numbers=numbers)
        writer = Writer(self._lease, plan, executor, self._stopwatch)
        if not numbers:
            self._progress.say(f"{self._path} already holds snapshots {describe_numbers(sorted(held))}.")
        elif held:
            self._progress.say(f"Continuing {self._path} after snapshot {max(held)}.")
        try:
            if numbers:
                with self._progress.counting(len(numbers)), self._stopwatch("engine"):
                    self._step_through(plan, writer)
        except BaseException:
            with suppress(Exception):  # what was committed should be whole; the first failure is the news
                writer.finish(completed=False)
            raise
        writer.finish(completed=True)

    def _step_through(self, plan: Plan, writer: Writer) -> None:
        run, first, executor = plan.run, plan.numbers[0], writer.executor
        stepper = Stepper(run, plan.settings, executor, self._stopwatch, writer.bytes_to_write)
        with ExitStack() as stack:
            with self._lease.looking() as connection, self._stopwatch("resume"):
                watch, history = Watch(plan, connection), load_history(connection, self._path)
                stepper.reserve(first, history)
                load = partial(
                    writer.load_state, connection, history, executor.shelf(stepper.is_whole(first))
                )
                steps = stack.enter_context(stepper.tracing(plan.numbers, load))
                del history, load

            def vetted(traced: Traced) -> Traced:
                tables = traced.rows.tables
                tables["warnings"] = dict(watch.vet(run.epoch(traced.number), tables))
                return traced

            backlog = _BACKLOG_WHEN_OVERLAPPING if stepper.may_overlap(plan.numbers) else 1
            write_behind(map(vetted, steps), writer, partial(self._announce, run), backlog)

    def _announce(self, run: Run, traced: Traced) -> None:
        counts = (len(traced.rows.tables[table]["snapshot"]) for table in ("hosts", "subhaloes"))
        self._progress.advance(run.epoch(traced.number), run.simulation.expanding, *counts)

    def _summary(self, connection: DuckDBPyConnection, run: Run) -> str:
        [(n_subhaloes, n_tracks)] = connection.execute(
            "SELECT count(*), (SELECT count(*) FROM tracks) FROM subhaloes"
        ).fetchall()
        seconds = self._stopwatch.report()["total"]
        summary = f"{self._path}: {n_subhaloes:,} subhaloes on {n_tracks:,} tracks, in {seconds:.1f} s."
        if run.simulation.boundary_types:
            [(n_contaminated, n_last)] = connection.execute(
                """SELECT count(*) FILTER (m_boundary > 0), count(*) FROM subhaloes
                   WHERE snapshot = (SELECT max(snapshot) FROM snapshots)"""
            ).fetchall()
            summary += (
                f"\nOf the last snapshot's {n_last:,} subhaloes, {n_contaminated:,} bind low-resolution "
                "particles (m_boundary > 0)."
            )
        return summary
