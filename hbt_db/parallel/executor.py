"""Runs pure functions on partitions, and says how much memory each may use."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from threading import Event
from typing import Any, TypeVar

from hbt_db.compute.jit import must_compile
from hbt_db.compute.machine import describe_size
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.parallel.scratch import IN_MEMORY, Scratch, Shelf

Result = TypeVar("Result")

PROGRAM_BYTES = 350_000_000  # Python, its libraries and the kernels
_COMPILER_BYTES = 500_000_000
_LEAST_WITHOUT_COMPILER = 1_000_000_000
LEAST_ROOM = 16_000_000
_LEAST_ROOM_OF_LANE = 200_000_000  # smaller partitions would spend their time on each other's pieces
_MOST_ROOM_OF_LANE = 2_000_000_000  # larger ones gain nothing, and crowd scratch files out of the cache

# A thread that works ahead stops waiting for a cluster once its event is set.
CALLED_OFF: ContextVar[Event] = ContextVar("called_off")


class Executor(ABC):
    """Call `reserve` for what this process holds meanwhile; the rest of the limit is for tasks."""

    shares_memory: bool  # whether tasks run in this process, and so may leave their results in memory

    def __init__(self, limit: int, scratch: Scratch, team: Team) -> None:
        self.limit = limit  # bytes, for this whole process
        self.scratch = scratch
        self.team = team  # this process's threads
        self._reserved = 0
        # A limit too small to spare it is exceeded once, or the kernels could never be compiled.
        self._compiler_bytes = (
            min(_COMPILER_BYTES, max(0, limit - _LEAST_WITHOUT_COMPILER)) if must_compile() else 0
        )

    @abstractmethod
    def map(
        self, function: Callable[..., Result], *arguments: Iterable[Any], alone: bool = False, **shared: Any
    ) -> list[Result]:
        """`function(*own, **shared, team=team)` for each partition's own arguments, started in order.

        A task may be run twice. It may use `task_room` bytes or, if `alone`, all of `room`.
        """

    @property
    @abstractmethod
    def room(self) -> int:
        """The most bytes that any task can have."""

    @property
    @abstractmethod
    def task_room(self) -> int:
        """The bytes for each of the tasks that run at once."""

    @property
    @abstractmethod
    def lanes(self) -> int:
        """How many run at once."""

    @property
    def own_room(self) -> int:
        return self.limit - PROGRAM_BYTES - self._compiler_bytes - self._reserved

    def reserve(self, n_bytes: int, what: str) -> None:
        """It replaces the last reservation. `what` begins the error, as in "snap_9: its 5,000 subhaloes"."""
        self._reserved = n_bytes
        if self.own_room < LEAST_ROOM:
            raise HbtError(
                f"{what} and hbt-db itself need {describe_size(self.limit - self.own_room + LEAST_ROOM)} of "
                f"memory, but the limit is {describe_size(self.limit)}.\n"
                "Allow more, with --memory or in the batch job, then repeat the command to go on."
            )

    def fits(self, n_bytes: float) -> bool:
        """Whether work of this size can be one partition, in this process's memory."""
        return self.shares_memory and n_bytes <= self.room

    def count_partitions(self, n_bytes: float) -> int:
        """For work that would take this much memory whole. Every lane gets as many."""
        return self.lanes * max(1, math.ceil(n_bytes / (self.task_room * self.lanes)))

    def shelf(self, in_memory: bool = False) -> Shelf:
        """For tasks to keep their results on."""
        return IN_MEMORY if in_memory and self.shares_memory else self.scratch.shelf()


class Threads(Executor):
    """A thread that has no task helps with those of the others."""

    shares_memory = True

    @property
    def room(self) -> int:
        return self.own_room

    @property
    def lanes(self) -> int:
        return max(1, min(self.team.size, self.room // _LEAST_ROOM_OF_LANE))

    @property
    def task_room(self) -> int:
        return min(self.room // self.lanes, _MOST_ROOM_OF_LANE)

    def map(
        self, function: Callable[..., Result], *arguments: Iterable[Any], alone: bool = False, **shared: Any
    ) -> list[Result]:
        waiting = deque(enumerate(zip(*arguments, strict=True)))
        results: list[Any] = [None] * len(waiting)

        def run_lane(_: int) -> None:
            while True:
                try:
                    k, own = waiting.popleft()
                except IndexError:
                    return
                try:
                    results[k] = function(*own, **shared, team=self.team)
                except BaseException:
                    waiting.clear()
                    raise

        self.team.map(run_lane, range(1 if alone else min(self.lanes, len(results))))
        return results
