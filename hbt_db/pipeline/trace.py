"""Traces a run into a catalogue, or continues one."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.catalogue.connection import writing
from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.compute.threads import available_cores
from hbt_db.engine.state import State
from hbt_db.errors import Setback
from hbt_db.model.snapshot import Snapshot
from hbt_db.pipeline import stored_state
from hbt_db.pipeline.advice import (
    require_continuity,
    review_run,
    warn_of_missing_cores,
    warn_of_sparse_snapshots,
)
from hbt_db.pipeline.backends import TracingBackend
from hbt_db.pipeline.backends.choosing import ClusterChoice, open_backend
from hbt_db.pipeline.earlier_settings import settings_to_continue
from hbt_db.pipeline.progress import Progress
from hbt_db.pipeline.resuming import numbers_to_trace
from hbt_db.pipeline.stepping import Stepper, Traced
from hbt_db.pipeline.watch import Watch
from hbt_db.pipeline.writer import Writer
from hbt_db.readers import Run, open_run, run_from_snapshots, select_snapshots
from hbt_db.settings import Settings, load_settings
from hbt_db.settings.ranges import describe_numbers

PathLike = str | os.PathLike[str]


def _write_behind(steps: Iterator[Traced], writer: Writer, on_step: Callable[[Traced], None]) -> None:
    """Write each snapshot while the next is traced. One that is being written when we stop is finished."""
    pending: Future[None] | None = None
    with ThreadPoolExecutor(1, "hbt-db-write") as thread:
        try:
            for traced in steps:
                if pending:
                    pending.result()
                on_step(traced)
                pending = thread.submit(writer.write, traced)
                del traced
        finally:
            if pending:
                pending.result()


def _trace_into(
    connection: DuckDBPyConnection,
    path: Path,
    run: Run,
    numbers: list[int],
    settings: Settings,
    backend: TracingBackend,
    progress: Progress,
    stopwatch: Stopwatch,
) -> None:
    remaining = numbers_to_trace(connection, path, run, numbers, settings)
    traced = connection.execute("SELECT snapshot, scale_factor FROM snapshots ORDER BY 1").fetchall()
    writer = Writer(connection, run, remaining, settings, stopwatch)
    if not remaining:
        progress.say(f"{path} already holds snapshots {describe_numbers([row[0] for row in traced])}.")
        writer.finish(completed=True)
        return
    if traced:
        progress.say(f"Continuing {path} after snapshot {traced[-1][0]}.")
    if run.simulation.expanding:
        warn_of_sparse_snapshots([a for _, a in traced[-1:]] + [run.epoch(n).scale_factor for n in remaining])
    history, announced = stored_state.load_history(connection), set[int]()
    before = history
    watch = Watch(run)

    def on_step(step: Traced) -> None:
        nonlocal before
        if step.number in announced:
            return
        announced.add(step.number)
        require_continuity(run.path or "The run", step.number, before, step.rows)
        watch.step(run.epoch(step.number), step.rows.tables)
        before, summary = step.rows.history, step.rows.tables["snapshots"]
        if summary["n_missing_cores"][0]:
            warn_of_missing_cores(step.number, summary["n_missing_cores"][0], summary["n_missing"][0])
        counts = (len(step.rows.tables[table]["snapshot"]) for table in ("hosts", "subhaloes"))
        progress.advance(run.epoch(step.number), run.simulation.expanding, *counts)

    try:
        with progress.counting(len(remaining)), stopwatch("engine"):
            left = remaining
            while left:
                try:
                    state = State(history, backend.scatter(stored_state.load_lists(connection)))
                    steps = Stepper(run, settings, backend, stopwatch).trace(left, state)
                    del state
                    with closing(steps):
                        _write_behind(steps, writer, on_step)
                    break
                except Setback as setback:
                    [(last,)] = connection.execute(
                        "SELECT coalesce(max(snapshot), -1) FROM snapshots"
                    ).fetchall()
                    left, history = [n for n in left if n > last], stored_state.load_history(connection)
                    progress.say(f"{setback}; going on from the last snapshot committed.")
                    backend.recover(left)
    except BaseException:
        with suppress(Exception):  # what was committed should be whole, but the first failure is the news
            writer.finish(completed=False)
        raise
    writer.finish(completed=True)
    watch.finish()


def trace(
    run: PathLike | Iterable[Snapshot],
    output: PathLike,
    *,
    snapshots: str | int | Iterable[int] | None = None,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | Iterable[str] | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> Path:
    stopwatch, path = Stopwatch(), Path(output).expanduser()
    chosen, report = load_settings(preset, config, settings), Progress(progress, stopwatch)
    chosen = settings_to_continue(path, chosen, report.say)
    cluster = ClusterChoice(scheduler, workers, client, threads)
    opened = (
        open_run(run, chosen.inputs)
        if isinstance(run, str | os.PathLike)
        else run_from_snapshots(run, chosen.inputs, scratch=path.parent)
    )
    numbers = select_snapshots(opened.numbers, snapshots)
    for number in numbers:  # so that a missing file is found before the work, not hours into it
        opened.epoch(number)
    report.say(f"Run: {opened.path or 'arrays in memory'}")
    report.say("\n".join(f"  {what}: {value}" for what, value, _ in opened.describe()))
    review_run(opened, numbers, chosen)
    with ExitStack() as stack:
        backend = stack.enter_context(open_backend(cluster, opened, numbers, chosen.inputs, stopwatch))
        connection = stack.enter_context(writing(path, create=True))
        connection.execute(
            f"SET threads = least(current_setting('threads'), {threads or available_cores():d})"
        )
        _trace_into(connection, path, opened, numbers, chosen, backend, report, stopwatch)
        [counts] = connection.execute(
            "SELECT count(*), (SELECT count(*) FROM tracks) FROM subhaloes"
        ).fetchall()
    report.say(
        f"{path}: {counts[0]:,} subhaloes on {counts[1]:,} tracks, in {stopwatch.report()['total']:.1f} s."
    )
    return path
