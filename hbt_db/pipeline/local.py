"""Steps through a run on this machine's threads."""

from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.compute.threads import Team
from hbt_db.engine.state import History, Lists, State
from hbt_db.engine.step import step
from hbt_db.model.snapshot import Snapshot
from hbt_db.pipeline.advice import only_label, warn_of_one_group
from hbt_db.pipeline.writer import Traced
from hbt_db.readers import Run
from hbt_db.settings import Settings

# With fewer, the writer keeps the other core busy during a read, and a second snapshot only costs memory.
THREADS_TO_READ_AHEAD = 3


def _with_groups(snapshot: Snapshot, settings: Settings, team: Team) -> Snapshot:
    from hbt_db.groups.fof import find_groups

    return replace(
        snapshot, particles=replace(snapshot.particles, groups=find_groups(snapshot, settings.inputs, team))
    )


def trace_locally(
    run: Run,
    numbers: list[int],
    settings: Settings,
    history: History,
    lists: Iterable[Lists],
    stopwatch: Stopwatch,
    threads: int,
) -> Generator[Traced, None, None]:
    def read(number: int) -> Snapshot:
        with stopwatch("read"):
            return run.read(number, groups=settings.inputs.groups != "fof")

    state, warned = State(history, list(lists)), False
    with Team(threads) as team, ThreadPoolExecutor(1, "hbt-db-read") as reader:
        upcoming = None
        for number, following in zip(numbers, [*numbers[1:], None], strict=True):
            snapshot, upcoming = upcoming.result() if upcoming else read(number), None
            if following is not None and threads >= THREADS_TO_READ_AHEAD:
                upcoming = reader.submit(read, following)
            if snapshot.particles.groups is None:
                with stopwatch("groups"):
                    snapshot = _with_groups(snapshot, settings, team)
            elif not warned and (label := only_label(snapshot)) is not None:
                warn_of_one_group(snapshot.origin, label)
                warned = True
            state, rows = step(state, snapshot, settings.physics, team, stopwatch)
            del snapshot
            yield Traced(number, rows, state.lists, max(len(lists.ids) for lists in state.lists))
