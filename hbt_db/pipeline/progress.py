"""Tells the user how a trace is going: a bar on a terminal, plain lines elsewhere."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import timedelta
from time import perf_counter
from typing import Any

from numba.core import event

from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.model.snapshot import Epoch


class _CompileListener(event.TimingListener):
    def __init__(self, stopwatch: Stopwatch, say: Callable[[str], object]) -> None:
        super().__init__()
        self._stopwatch, self._say, self._told = stopwatch, say, False

    def on_start(self, happening: Any) -> None:
        if not self._told:
            self._told = True
            self._say("Compiling kernels for this machine, once; this takes up to a minute.")
        super().on_start(happening)

    def on_end(self, happening: Any) -> None:
        super().on_end(happening)
        if self.done:
            self._stopwatch.seconds["compile"] = self.duration


def watching_compiler(stopwatch: Stopwatch, say: Callable[[str], object]) -> AbstractContextManager[Any]:
    """Give a notice when numba starts to compile, and time it."""
    return event.install_listener("numba:compile", _CompileListener(stopwatch, say))


class Progress:
    def __init__(self, shown: bool, stopwatch: Stopwatch) -> None:
        self._shown, self._stopwatch = shown, stopwatch
        self._bar: Any = None
        self._durations: list[float] = []
        self._total, self._last_time = 0, 0.0

    def say(self, text: str) -> None:
        if self._bar is not None:
            self._bar.console.print(text, markup=False, highlight=False, emoji=False)
        elif self._shown:
            print(text, file=sys.stderr, flush=True)

    def _working_time(self) -> float:
        return perf_counter() - self._stopwatch.seconds.get("compile", 0)

    @contextmanager
    def counting(self, total: int) -> Iterator[None]:
        self._total, self._last_time = total, self._working_time()
        if self._shown and sys.stderr.isatty():
            from rich import console, progress

            columns = (
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TextColumn("{task.description}"),
            )
            self._bar = progress.Progress(
                *columns, console=console.Console(stderr=True), refresh_per_second=4
            )
            self._bar.add_task("starting", total=total)
            self._bar.start()
        try:
            with watching_compiler(self._stopwatch, self.say):
                yield
        finally:
            if self._bar is not None:
                self._bar.stop()
                self._bar = None

    def advance(self, epoch: Epoch, expanding: bool, n_hosts: int, n_subhaloes: int) -> None:
        now = self._working_time()
        self._durations.append(max(0.0, now - self._last_time))
        self._last_time, done, recent = now, len(self._durations), self._durations[-3:]
        # Snapshots grow dearer as haloes grow, so only the latest say much about the rest.
        left = timedelta(seconds=round(sum(recent) / len(recent) * (self._total - done)))
        when = f"z = {max(0, 1 / epoch.scale_factor - 1):.2f}" if expanding else f"t = {epoch.time:.3g} Gyr"
        found = f"{n_subhaloes:,} subhaloes in {n_hosts:,} hosts, {left} left"
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], advance=1, description=f"{when}: {found}")
        else:
            self.say(f"[{done}/{self._total}] snapshot {epoch.number}, {when}: {found}")
