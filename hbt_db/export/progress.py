"""Showing how far an export is."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

_SECONDS_BETWEEN_LINES = 5.0


@contextmanager
def progress_over(total: int, what: str, shown: bool) -> Iterator[Callable[[int], None]]:
    """Gives the function that counts work done: a bar on a terminal, else a line now and then."""
    if not shown:
        yield lambda _: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(f"Writing {total:,} {what}", total=total)
            yield lambda count: bar.advance(task, count)
    else:
        done, last_line = 0, monotonic()

        def advance(count: int) -> None:
            nonlocal done, last_line
            done += count
            if monotonic() - last_line > _SECONDS_BETWEEN_LINES:
                last_line = monotonic()
                print(f"{done:,} of {total:,} {what}", file=sys.stderr, flush=True)

        print(f"Writing {total:,} {what}", file=sys.stderr, flush=True)
        yield advance
