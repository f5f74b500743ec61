"""The thread that writes snapshots while later ones are traced, and decides when to commit.

DuckDB writes a long transaction once, but a short one twice: to its log, and later to the file. So quick
snapshots share a commit. A reader who asks for the catalogue brings the commit forward.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, SimpleQueue
from time import monotonic

from hbt_db.tracing.stepping import Traced
from hbt_db.tracing.writer import Writer

MOST_UNCOMMITTED_SECONDS = 20.0
_IDLE_SECONDS = 1.0  # with nothing to write for this long, the file is left to any DuckDB client
_POLL_SECONDS = 0.1


class _WritingThread:
    def __init__(self, writer: Writer, backlog: int) -> None:
        self.queue: SimpleQueue[Traced | None] = SimpleQueue()  # None ends it
        # The engine runs far ahead only once a commit has shown that the catalogue can be written.
        self.room = threading.Semaphore(1)
        self._further_room = backlog - 1
        self._writer = writer
        self._has_ended = False
        self._started = self._committed = monotonic()

    def _next(self) -> Traced | None:
        """The next snapshot, if one comes soon."""
        with suppress(Empty):
            traced = self.queue.get(timeout=_POLL_SECONDS)
            self._has_ended = traced is None
            return traced
        return None

    def _commit_is_due(self) -> bool:
        """The intervals double at first, so that a kill never costs much more than half of the work."""
        interval = min(MOST_UNCOMMITTED_SECONDS, self._committed - self._started)
        return self._has_ended or monotonic() - self._committed >= interval or self._writer.lease.is_wanted()

    def run(self) -> None:
        lease = self._writer.lease
        while not self._has_ended:
            traced = self._next()
            if traced is not None:
                with self._writer.committing() as appender:
                    while True:
                        if traced is not None:
                            self._writer.add(appender, traced)
                            traced = None
                            self.room.release()
                        if self._commit_is_due():
                            break
                        traced = self._next()
                self._committed = monotonic()
                if self._further_room:
                    self.room.release(self._further_room)
                    self._further_room = 0
            if lease.is_wanted() or (monotonic() - self._committed > _IDLE_SECONDS and self.queue.empty()):
                lease.let_go()


def write_behind(
    steps: Iterator[Traced], writer: Writer, announce: Callable[[Traced], None], backlog: int
) -> None:
    """At most `backlog` snapshots wait to be written. However the steps end, all announced are committed."""
    writing = _WritingThread(writer, backlog)
    with ThreadPoolExecutor(1, "hbt-db-write") as thread:
        written = thread.submit(writing.run)
        try:
            for traced in steps:
                while not written.done() and not writing.room.acquire(timeout=_POLL_SECONDS):
                    pass
                if written.done():
                    break
                writing.queue.put(traced)
                announce(traced)
                del traced
        except BaseException:
            writing.queue.put(None)  # leaving the block waits for it; the first failure is the news
            raise
        writing.queue.put(None)
        written.result()
