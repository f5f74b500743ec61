"""Adds up the time spent in each stage."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._start = perf_counter()

    def report(self) -> dict[str, float]:
        """Stages may overlap or nest, so they need not add up to the total."""
        times = {**self.seconds, "total": perf_counter() - self._start}
        return {stage: round(seconds, 4) for stage, seconds in times.items()}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        start = perf_counter()
        try:
            yield
        finally:
            self.seconds[stage] += perf_counter() - start
