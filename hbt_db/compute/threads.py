"""One pool of threads for kernels that release the GIL.

A task may itself share out work, which would deadlock a ThreadPoolExecutor.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from hbt_db.compute.machine import available_cores as available_cores

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(eq=False)
class _Job:
    function: Callable[[Any], Any]
    items: Sequence[Any]
    results: list[Any]
    nesting: int  # how many jobs it is nested in
    started: int = 0
    running: int = 0
    failure: BaseException | None = None


class Team:
    """Threads that share work. A task may itself call `map`, and whoever is idle helps with that."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._open: list[_Job] = []  # those with items not yet started, oldest first
        lock = threading.RLock()
        self._has_work = threading.Condition(lock)  # idle threads wait for this
        self._changed = threading.Condition(lock)  # and callers of `map` for this
        self._here = threading.local()
        self._closed = False
        self._threads = [threading.Thread(target=self._serve, daemon=True) for _ in range(size - 1)]
        for thread in self._threads:
            thread.start()

    def __enter__(self) -> "Team":
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closed = True
            self._has_work.notify_all()
        for thread in self._threads:
            thread.join()

    def _claim(self, job: _Job) -> int:
        job.started += 1
        job.running += 1
        if job.started == len(job.items):
            self._open.remove(job)
        return job.started - 1

    def _run(self, job: _Job, index: int) -> None:
        outer = getattr(self._here, "nesting", 0)
        self._here.nesting = job.nesting + 1
        try:
            job.results[index] = job.function(job.items[index])
        except BaseException as failure:
            job.failure = job.failure or failure
        self._here.nesting = outer
        with self._changed:
            job.running -= 1
            if job.failure and job in self._open:
                self._open.remove(job)
            if not job.running:
                self._changed.notify_all()

    def _serve(self) -> None:
        while True:
            with self._changed:
                self._has_work.wait_for(lambda: self._open or self._closed)
                if self._closed:
                    return
                # The most nested job first: a giant host must not be left to finish alone at the end.
                job = max(self._open, key=lambda each: each.nesting)
                index = self._claim(job)
            self._run(job, index)
            del job  # and with it the arrays that it refers to

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Results in the order of `items`, which is also the order in which they start."""
        if self.size == 1 or len(items) < 2:
            return [function(item) for item in items]
        own = _Job(function, items, [None] * len(items), getattr(self._here, "nesting", 0))
        with self._changed:
            self._open.append(own)
            self._has_work.notify(len(items) - 1)
            self._changed.notify_all()
        while True:
            with self._changed:
                # A job less deeply nested might keep this thread long after its own is done.
                job = (
                    own
                    if own in self._open
                    else next((j for j in self._open if j.nesting > own.nesting), None)
                )
                if own not in self._open and not own.running:
                    break
                if job is None:
                    self._changed.wait()
                    continue
                index = self._claim(job)
            self._run(job, index)
            if job is not own and isinstance(job.failure, KeyboardInterrupt):
                raise job.failure
        if own.failure:
            raise own.failure
        return own.results

    def over(self, function: Callable[[int, int], Result], count: int, chunk: int) -> list[Result]:
        """Call `function(start, stop)` on chunks of `range(count)`, cut the same way for any team."""
        starts = range(0, count, chunk)
        return self.map(lambda start: function(start, min(start + chunk, count)), starts)

    def shared(self, function: Callable[[int, int], Result], count: int, least: int) -> list[Result]:
        """Like `over`, for work that may be cut anywhere: few chunks, since each must queue for the GIL."""
        return self.over(function, count, max(least, -(-count // self.size)))


SERIAL = Team()
