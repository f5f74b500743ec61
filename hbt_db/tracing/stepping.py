"""Takes a run's snapshots through the engine, each in as many partitions as the memory calls for."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from threading import Event
from typing import Any, TypeVar

import numpy as np

from hbt_db.compute.id_index import MAX_PARTICLES
from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.compute.threads import Team
from hbt_db.engine.context import Context
from hbt_db.engine.linking.rows import Rows
from hbt_db.engine.partitions import (
    BYTES_TO_ROUTE,
    BYTES_TO_UNBIND,
    BYTES_WHOLE,
    KeptLists,
    Partitions,
    State,
)
from hbt_db.engine.routing.indexing import Arrivals, Source, index_snapshot
from hbt_db.engine.state import History
from hbt_db.engine.step import Outcome, step, tabulate
from hbt_db.model.particles import Particles
from hbt_db.parallel.executor import CALLED_OFF, Executor
from hbt_db.settings import InputSettings, Settings
from hbt_db.snapshots import Run
from hbt_db.spatial.fof.groups import BYTES_TO_LINK, find_groups
from hbt_db.spatial.fof.slabs import find_groups_in_slabs

Item = TypeVar("Item")

_BYTES_PER_ENDED_TRACK = 600
_BYTES_PER_SUBHALO = 1600  # its records, and its rows of this snapshot and of the one that is being written
_BYTES_PER_THREAD = 20_000_000  # a batch of small hosts
_BYTES_TO_OVERLAP = 500  # for each particle, even if all are in one host
_BYTES_TO_OVERLAP_ON_DASK = 20  # here there are only their subhaloes


@dataclass(frozen=True)
class Traced:
    """One snapshot's results."""

    number: int
    rows: Rows
    lists: list[KeptLists]


@contextmanager
def _one_ahead(items: Iterator[Item], called_off: Event) -> Iterator[Iterator[Item]]:
    """From now on, make the next item on another thread while the last is used."""

    def handed_on(upcoming: Future[Item | None]) -> Iterator[Item]:
        while (item := upcoming.result()) is not None:
            upcoming = thread.submit(next, items, None)
            yield item
            del item

    with ThreadPoolExecutor(1, "hbt-db-stage", CALLED_OFF.set, (called_off,)) as thread:
        try:
            yield handed_on(thread.submit(next, items, None))
        finally:
            called_off.set()  # leaving the block waits for the thread


def _read_slice(run: Run, number: int, piece: int, pieces: int, team: Team) -> tuple[Particles, str]:
    snapshot = run.read(number, piece, pieces, team=team)
    return snapshot.particles, snapshot.origin


def _read_and_find_groups(run: Run, number: int, inputs: InputSettings, team: Team) -> tuple[Particles, str]:
    snapshot = run.read(number, groups=False, team=team)
    return replace(snapshot.particles, groups=find_groups(snapshot, inputs, team)), snapshot.origin


@dataclass
class Stepper:
    """Each stage lets go of a snapshot before it asks for the next, so that two are not held needlessly."""

    run: Run
    settings: Settings
    executor: Executor
    stopwatch: Stopwatch
    bytes_to_write: Callable[[History], int]

    def _bytes_whole(self, number: int) -> int:
        each = BYTES_WHOLE if self.run.has_groups_at(number) else BYTES_TO_LINK
        return each * self.run.epoch(number).n_particles

    def is_whole(self, number: int) -> bool:
        is_countable = self.run.epoch(number).n_particles <= MAX_PARTICLES
        return is_countable and self.executor.fits(self._bytes_whole(number))

    def may_overlap(self, numbers: list[int]) -> bool:
        """Whether there are cores and memory to work on several of these snapshots at once."""
        n_particles = max(self.run.epoch(number).n_particles for number in numbers)
        if not self.executor.shares_memory:  # it keeps the workers busy while this process plans and links
            return self.executor.own_room > _BYTES_TO_OVERLAP_ON_DASK * n_particles
        return self.executor.team.size > 1 and self.executor.fits(_BYTES_TO_OVERLAP * n_particles)

    def reserve(self, number: int, history: History, n_groups: int = 0) -> None:
        count = max(history.n_alive, n_groups)
        of_tracks = _BYTES_PER_SUBHALO * count + _BYTES_PER_ENDED_TRACK * (
            len(history.tracks) - history.n_alive
        )
        of_threads = _BYTES_PER_THREAD * self.executor.team.size * self.executor.shares_memory
        n_bytes = of_tracks + of_threads + self.bytes_to_write(history)
        self.executor.reserve(n_bytes, f"{self.run.name}, snapshot {number}: its {count:,} subhaloes")

    def _arrivals(self, number: int, is_whole: bool) -> Arrivals:
        run, executor, inputs = self.run.at(number), self.executor, self.settings.inputs
        count = 1 if is_whole else executor.count_partitions(BYTES_TO_ROUTE * run.epoch(number).n_particles)
        sources: list[Source]
        if run.has_groups_at(number):
            sources = [partial(_read_slice, run, number, k, count) for k in range(count)]
        elif is_whole:
            sources = [partial(_read_and_find_groups, run, number, inputs)]
        else:
            slices = [partial(run.read, number, k, count, False) for k in range(count)]
            sources = find_groups_in_slabs(slices, run.epoch(number).n_particles, inputs, executor)
        return index_snapshot(sources, Partitions(executor, count, is_whole))

    def _read(self, number: int) -> tuple[Context, Arrivals]:
        with self.stopwatch("read"):
            arrivals = self._arrivals(number, self.is_whole(number))
            at_once = np.sort(arrivals.groups.sizes)[-self.executor.team.size :].sum()
            n_bytes = BYTES_WHOLE * self.run.epoch(number).n_particles + BYTES_TO_UNBIND * at_once
            if arrivals.partitions.is_whole and not self.executor.fits(n_bytes):  # its hosts are too large
                del arrivals
                arrivals = self._arrivals(number, is_whole=False)
        return Context(self.run.simulation, self.run.epoch(number), self.settings.physics), arrivals

    def _step(
        self, state: State, snapshots: Iterable[tuple[Context, Arrivals]]
    ) -> Iterator[tuple[State, Outcome]]:
        for context, arrivals in snapshots:
            self.reserve(context.epoch.number, state.history, len(arrivals.groups.ids))
            state, outcome = step(context, state, arrivals, self.stopwatch)
            del arrivals
            yield state, outcome
            del outcome

    def _tabulate(self, stepped: tuple[State, Outcome]) -> Traced:
        state, outcome = stepped
        return Traced(outcome.context.epoch.number, tabulate(outcome, self.stopwatch), state.lists)

    @contextmanager
    def tracing(self, numbers: list[int], load_state: Callable[[], State]) -> Iterator[Iterator[Traced]]:
        """With cores and memory to spare, one snapshot is read while the last is stepped through."""
        stage: Any = partial(_one_ahead, called_off=Event()) if self.may_overlap(numbers) else nullcontext
        with stage(map(self._read, numbers)) as read, stage(self._step(load_state(), read)) as stepped:
            del load_state  # and the history that it holds
            yield map(self._tabulate, stepped)
