"""One pool of threads for kernels that release the GIL."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Team:
    """Threads that share work. The caller works too, so a task may itself call `map` without deadlock."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._pool = ThreadPoolExecutor(size - 1, "hbt-db") if size > 1 else None

    def __enter__(self) -> "Team":
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Results in the order of `items`, which is also the order in which they start."""
        if self._pool is None or len(items) < 2:
            return [function(item) for item in items]
        results: list[Any] = [None] * len(items)
        waiting = iter(range(len(items)))
        lock, failed = threading.Lock(), threading.Event()

        def work() -> None:
            while not failed.is_set():
                with lock:
                    index = next(waiting, None)
                if index is None:
                    return
                try:
                    results[index] = function(items[index])
                except BaseException:
                    failed.set()
                    raise

        helpers = [self._pool.submit(work) for _ in range(min(self.size, len(items)) - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return results

    def over(self, function: Callable[[int, int], Result], count: int, chunk: int) -> list[Result]:
        """Call `function(start, stop)` on chunks of `range(count)`, cut the same way for any team."""
        starts = range(0, count, chunk)
        return self.map(lambda start: function(start, min(start + chunk, count)), starts)


SERIAL = Team()
