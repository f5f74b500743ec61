"""Carries out a plan: opens the backend and the catalogue, steps through the snapshots, and reports."""

from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from duckdb import DuckDBPyConnection

from hbt_db.compute.machine import available_cores
from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.errors import Setback
from hbt_db.parallel.choice import ClusterChoice
from hbt_db.settings.ranges import describe_numbers
from hbt_db.snapshots import Run
from hbt_db.store.lease import Lease
from hbt_db.tracing.advice import require_plausible
from hbt_db.tracing.backends import TracingBackend
from hbt_db.tracing.backends.choosing import open_backend
from hbt_db.tracing.plan import Plan
from hbt_db.tracing.progress import Progress
from hbt_db.tracing.resuming import numbers_to_trace
from hbt_db.tracing.stepping import Stepper, Traced
from hbt_db.tracing.watch import Watch
from hbt_db.tracing.write_behind import write_behind
from hbt_db.tracing.writer import Writer

_BACKLOG_WHEN_OVERLAPPING = 4  # so that the engine need not wait while the writer commits


def _committed(connection: DuckDBPyConnection) -> dict[int, float]:
    """The scale factor of each snapshot, in order."""
    return dict(connection.execute("SELECT snapshot, scale_factor FROM snapshots ORDER BY 1").fetchall())


class Tracer:
    """One command's work. Following a simulation takes a plan for each time that snapshots arrive."""

    def __init__(self, path: Path, cluster: ClusterChoice, progress: Progress, stopwatch: Stopwatch) -> None:
        self._path = path
        self._cluster = cluster
        self._progress = progress
        self._stopwatch = stopwatch
        self._has_begun = False
        self._announced: set[int] = set()

    def carry_out(self, plan: Plan) -> None:
        run, say = plan.run, self._progress.say
        is_first = not self._has_begun
        if is_first:
            say(f"Run: {run.path or 'arrays in memory'}")
            say("\n".join(f"  {what}: {value}" for what, value, _ in run.describe()))
            require_plausible(plan)
            self._has_begun = True
        threads = self._cluster.threads or available_cores()
        with (
            open_backend(self._cluster, run, plan.numbers, plan.settings.inputs, self._stopwatch) as backend,
            Lease(self._path, threads, say, patient=not is_first) as lease,
        ):
            remaining = numbers_to_trace(lease.connection(), self._path, run, plan.numbers, plan.settings)
            self._trace(replace(plan, numbers=remaining), lease, backend)
            summary = self._summary(lease.connection(), run)
        say(summary)

    def _trace(self, plan: Plan, lease: Lease, backend: TracingBackend) -> None:
        committed = _committed(lease.connection())
        writer = Writer(lease, plan, backend, self._stopwatch)
        if not plan.numbers:
            self._progress.say(f"{self._path} already holds snapshots {describe_numbers(committed)}.")
            writer.finish(completed=True)
            return
        if committed:
            self._progress.say(f"Continuing {self._path} after snapshot {max(committed)}.")
        watch = Watch(plan, lease.connection())
        self._announced.clear()
        try:
            with self._progress.counting(len(plan.numbers)), self._stopwatch("engine"):
                self._step_through(plan, writer, backend, watch)
        except BaseException:
            with suppress(Exception):  # what was committed should be whole, but the first failure is the news
                writer.finish(completed=False)
            raise
        writer.finish(completed=True)

    def _step_through(self, plan: Plan, writer: Writer, backend: TracingBackend, watch: Watch) -> None:
        left = plan.numbers
        while left:
            try:
                state = writer.load_state()
                steps = Stepper(plan.run, plan.settings, backend, self._stopwatch).trace(left, state)
                del state
                overlaps = backend.may_overlap(plan.run.epoch(left[0]).n_particles)
                with closing(steps):
                    write_behind(
                        map(partial(self._vetted, plan.run, watch), steps),
                        writer,
                        announce=partial(self._announce, plan.run),
                        backlog=_BACKLOG_WHEN_OVERLAPPING if overlaps else 1,
                    )
                return
            except Setback as setback:
                committed = _committed(writer.lease.connection())
                left = [number for number in left if number not in committed]
                self._progress.say(f"{setback}; going on from the last snapshot committed.")
                backend.recover(left)

    def _vetted(self, run: Run, watch: Watch, traced: Traced) -> Traced:
        """Refuse or doubt a snapshot's results, unless it is being traced again after a setback."""
        number, rows = traced.number, traced.rows
        if number not in self._announced:
            rows.tables["warnings"] = watch.vet(run.epoch(number), rows.tables)
        return traced

    def _announce(self, run: Run, traced: Traced) -> None:
        number, rows = traced.number, traced.rows
        if number in self._announced:
            return
        self._announced.add(number)
        counts = (len(rows.tables[table]["snapshot"]) for table in ("hosts", "subhaloes"))
        self._progress.advance(run.epoch(number), run.simulation.expanding, *counts)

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
