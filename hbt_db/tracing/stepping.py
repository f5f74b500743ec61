"""Takes a run's snapshots through the engine, on any backend."""

from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from threading import Event
from typing import Any, TypeVar

from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.engine.context import Context
from hbt_db.engine.linking.rows import Rows
from hbt_db.engine.routing.indexing import Arrivals, index_snapshot
from hbt_db.engine.state import Lists, State
from hbt_db.engine.step import Outcome, step, tabulate
from hbt_db.settings import Settings
from hbt_db.snapshots import Run
from hbt_db.tracing.backends import CALLED_OFF, TracingBackend

Item = TypeVar("Item")


@dataclass(frozen=True)
class Traced:
    """One snapshot's results."""

    number: int
    rows: Rows
    list_parts: list[Any]  # by partition, the backend's handle on a list[Lists]
    backend: TracingBackend

    def lists(self) -> Iterator[Lists]:
        """Fetched a partition at a time."""
        for part in self.list_parts:
            yield from self.backend.gather([part])[0]


def _one_ahead(items: Iterator[Item], called_off: Event) -> Generator[Item, None, None]:
    """Make the next item on another thread while this one is used."""
    with ThreadPoolExecutor(1, "hbt-db-stage", CALLED_OFF.set, (called_off,)) as thread:
        try:
            upcoming = thread.submit(next, items, None)
            while (item := upcoming.result()) is not None:
                upcoming = thread.submit(next, items, None)
                yield item
                del item
        except BaseException:
            called_off.set()  # leaving the block waits for the thread
            raise


@dataclass
class Stepper:
    """Each stage lets go of a snapshot before it asks for the next, so that two are not held needlessly."""

    run: Run
    settings: Settings
    backend: TracingBackend
    stopwatch: Stopwatch

    def _read(self, number: int) -> tuple[Context, Arrivals]:
        with self.stopwatch("read"):
            slices, origin = self.backend.read(self.run, number, self.settings.inputs)
            arrivals = index_snapshot(self.backend, slices, origin)
        return Context(self.run.simulation, self.run.epoch(number), self.settings.physics), arrivals

    def _step(
        self, state: State, snapshots: Iterable[tuple[Context, Arrivals]]
    ) -> Iterator[tuple[State, Outcome]]:
        for context, arrivals in snapshots:
            state, outcome = step(context, state, arrivals, self.backend, self.stopwatch)
            del arrivals
            state = State(state.history, self.backend.detach(state.lists))
            yield state, outcome
            del outcome

    def _tabulate(self, stepped: tuple[State, Outcome]) -> Traced:
        state, outcome = stepped
        rows = tabulate(outcome, self.backend, self.stopwatch)
        return Traced(outcome.context.epoch.number, rows, state.lists, self.backend)

    def trace(self, numbers: list[int], state: State) -> Generator[Traced, None, None]:
        """With cores and memory to spare, one snapshot is read while the last is stepped through."""
        overlap = self.backend.may_overlap(self.run.epoch(numbers[0]).n_particles)
        called_off = Event()
        with ExitStack() as stack:

            def stage(items: Iterator[Item]) -> Iterator[Item]:
                return stack.enter_context(closing(_one_ahead(items, called_off))) if overlap else items

            stepped = stage(self._step(state, stage(map(self._read, numbers))))
            del state
            yield from map(self._tabulate, stepped)
