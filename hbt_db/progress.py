"""The one display of progress: a bar on a terminal, and plain lines in a log."""

import sys
from collections.abc import Iterator, Sequence
from time import monotonic
from typing import TYPE_CHECKING, Self, TypeVar

if TYPE_CHECKING:
    import rich.progress

Item = TypeVar("Item")

_SECONDS_BETWEEN_LINES = 5.0

# The signals that have asked the command to stop. Python drops an interruption that lands in a finalizer,
# so the next step of the work repeats it.
stop_signals: list[int] = []


class ProgressDisplay:
    """Counts one piece of work on standard error, inside a `with` block."""

    def __init__(self, title: str, total: int | None = None, *, shown: bool = True) -> None:
        self._title = title
        self._total = total
        self._shown = shown
        self._done = 0
        self._last_line = monotonic()
        self._bar: rich.progress.Progress | None = None

    def __enter__(self) -> Self:
        if self._shown and sys.stderr.isatty():
            self._bar = _new_bar()
            self._bar.add_task(self._title, total=self._total, status="")
            self._bar.start()
        return self

    def __exit__(self, *failure: object) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def say(self, text: str) -> None:
        """Print a line that stays, above the bar if there is one."""
        if self._bar is not None:
            self._bar.console.print(text, markup=False, highlight=False, emoji=False)
        elif self._shown:
            print(text, file=sys.stderr, flush=True)

    def advance(self, count: int = 1, status: str = "") -> None:
        """A log gets a line for each step that has a status, and otherwise one every few seconds."""
        if stop_signals:
            raise KeyboardInterrupt
        self._done += count
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done, total=self._total, status=status)
        elif status or monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = monotonic()
            total = "" if self._total is None else f"/{self._total}"
            self.say(f"[{self._done}{total}] {status or self._title}")

    def over(self, items: Sequence[Item]) -> Iterator[Item]:
        """The items in turn, each counted once the loop has dealt with it."""
        self._total = self._done + len(items)
        self.advance(0)
        for item in items:
            yield item
            self.advance()


def _new_bar() -> "rich.progress.Progress":
    from rich import console, progress

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.fields[status]}", markup=False),
        console=console.Console(stderr=True),
        transient=True,
        refresh_per_second=4,
    )
