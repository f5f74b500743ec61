"""Tells the user how a trace is going: each snapshot's yield, the time left, and why the first one waits."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import timedelta
from statistics import fmean
from time import perf_counter
from typing import Any

from numba.core import event

from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.model.simulation import Epoch
from hbt_db.progress import ProgressDisplay

_PAUSE_SECONDS = 30  # after which more compiling is news


class _CompileListener(event.TimingListener):
    def __init__(self, stopwatch: Stopwatch, say: Callable[[str], object]) -> None:
        super().__init__()
        self._stopwatch, self._say = stopwatch, say
        self._last_end: float | None = None

    def on_start(self, happening: Any) -> None:
        if self._last_end is None:
            self._say("Compiling kernels for this machine, once; this takes up to a minute.")
        elif self.done and perf_counter() - self._last_end > _PAUSE_SECONDS:
            self._say("Compiling further kernels for this kind of input, once.")
        self._last_end = perf_counter()
        super().on_start(happening)

    def on_end(self, happening: Any) -> None:
        super().on_end(happening)
        self._last_end = perf_counter()
        if self.done:
            self._stopwatch.seconds["compile"] = self.duration


def watching_compiler(stopwatch: Stopwatch, say: Callable[[str], object]) -> AbstractContextManager[Any]:
    """Give a notice when numba starts to compile, and time it."""
    return event.install_listener("numba:compile", _CompileListener(stopwatch, say))


class Progress:
    def __init__(self, shown: bool, stopwatch: Stopwatch) -> None:
        self._shown = shown
        self._stopwatch = stopwatch
        self._display = ProgressDisplay("Tracing", shown=shown)
        self._durations: list[float] = []
        self._left = 0
        self._last_time = 0.0

    def say(self, text: str) -> None:
        self._display.say(text)

    def _working_time(self) -> float:
        return perf_counter() - self._stopwatch.seconds.get("compile", 0)

    @contextmanager
    def counting(self, total: int) -> Iterator[None]:
        self._left = total
        self._last_time = self._working_time()
        self._display = ProgressDisplay("Tracing", total, shown=self._shown)
        with self._display, watching_compiler(self._stopwatch, self.say):
            yield

    def advance(self, epoch: Epoch, expanding: bool, n_hosts: int, n_subhaloes: int) -> None:
        now = self._working_time()
        self._durations.append(max(0.0, now - self._last_time))
        self._last_time = now
        self._left -= 1
        # Snapshots grow dearer as haloes grow, so only the latest say much about the rest.
        left = timedelta(seconds=round(fmean(self._durations[-3:]) * max(0, self._left)))
        when = f"z = {max(0, 1 / epoch.scale_factor - 1):.2f}" if expanding else f"t = {epoch.time:.3g} Gyr"
        found = f"{n_subhaloes:,} subhaloes in {n_hosts:,} hosts"
        self._display.advance(status=f"snapshot {epoch.number}, {when}: {found}, {left} left")
