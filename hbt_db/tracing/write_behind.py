"""The thread that writes snapshots while later ones are traced, and decides when to commit.

DuckDB writes a long transaction once, but a short one twice: to its log, and later to the file. So quick
snapshots share a commit. A reader who asks for the catalogue brings the commit forward. While one keeps
it open, finished snapshots wait in the scratch folder.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from queue import Empty, SimpleQueue
from time import monotonic
from typing import NamedTuple

from hbt_db.engine.linking.rows import Rows
from hbt_db.engine.partitions import KeptLists
from hbt_db.parallel.scratch import IN_MEMORY, Kept, Shelf
from hbt_db.store.attaching import ROW_GROUP_SIZE
from hbt_db.store.insert import Appender
from hbt_db.tracing.stepping import Traced
from hbt_db.tracing.writer import Writer

MOST_UNCOMMITTED_SECONDS = 20.0
_IDLE_SECONDS = 1.0  # with nothing to write for this long, the file is left to any DuckDB client
_POLL_SECONDS = 0.1


class _Waiting(NamedTuple):
    number: int
    rows: Kept[Rows]
    lists: list[KeptLists]

    @classmethod
    def on_disk(cls, traced: Traced, shelf: Shelf) -> "_Waiting":
        lists = traced.lists
        if lists and lists[0].kept.shelf is None:
            moved = shelf.keep_each(each.kept.load() for each in lists)
            lists = [replace(each, kept=kept) for each, kept in zip(lists, moved, strict=True)]
        return cls(traced.number, shelf.keep(traced.rows), lists)


class _WritingThread:
    def __init__(self, writer: Writer, backlog: int) -> None:
        self.queue: SimpleQueue[_Waiting | None] = SimpleQueue()  # None ends it
        # The engine runs far ahead only once a commit has shown that the catalogue can be written.
        self.room = threading.Semaphore(1)
        self._further_room = backlog - 1
        self._writer = writer
        self._has_ended = False
        self._started = self._committed = monotonic()

    def _next(self) -> _Waiting | None:
        """The next snapshot, if one comes soon."""
        with suppress(Empty):
            waiting = self.queue.get(timeout=_POLL_SECONDS)
            self._has_ended = waiting is None
            return waiting
        return None

    def _commit_is_due(self, appender: Appender) -> bool:
        """The intervals double at first, so that a kill never costs much more than half of the work."""
        interval = min(MOST_UNCOMMITTED_SECONDS, self._committed - self._started)
        if self._has_ended or (self.queue.empty() and appender.has_much_to_commit):
            return True
        return monotonic() - self._committed >= interval or self._writer.lease.is_wanted()

    def _add(self, appender: Appender, waiting: _Waiting) -> None:
        self._writer.add(appender, Traced(waiting.number, waiting.rows.load(), waiting.lists))
        if self.queue.empty():  # else the next one's rows will give more threads work
            appender.flush(least_rows=ROW_GROUP_SIZE)
        if waiting.rows.shelf is None:
            self.room.release()

    def run(self) -> None:
        lease = self._writer.lease
        while not self._has_ended:
            if waiting := self._next():
                with self._writer.committing() as appender:
                    while True:
                        if waiting:
                            self._add(appender, waiting)
                            waiting = None
                        if self._commit_is_due(appender):
                            break
                        waiting = self._next()
                self._committed = monotonic()
                if self._further_room:
                    self.room.release(self._further_room)
                    self._further_room = 0
            if lease.is_wanted() or (monotonic() - self._committed > _IDLE_SECONDS and self.queue.empty()):
                lease.let_go()


def write_behind(
    steps: Iterator[Traced], writer: Writer, announce: Callable[[Traced], None], backlog: int
) -> None:
    """At most `backlog` snapshots wait in memory. However the steps end, all announced are committed."""
    writing = _WritingThread(writer, backlog)
    with ThreadPoolExecutor(1, "hbt-db-write") as thread:
        written = thread.submit(writing.run)

        def hand_over(traced: Traced) -> None:
            while not writing.room.acquire(timeout=_POLL_SECONDS):
                if written.done():
                    written.result()
                if writer.lease.is_kept_out:
                    writing.queue.put(_Waiting.on_disk(traced, writer.executor.shelf()))
                    return
            writing.queue.put(_Waiting(traced.number, IN_MEMORY.keep(traced.rows), traced.lists))

        try:
            try:
                for traced in steps:
                    if written.done():
                        break
                    hand_over(traced)
                    announce(traced)
                    del traced
            except Exception:
                writing.queue.put(None)
                wait([written])  # the first failure is the news
                raise
            writing.queue.put(None)
            written.result()
        except BaseException:
            writer.lease.stop_waiting()  # after Ctrl-C, a reader must not keep the command from ending
            writing.queue.put(None)
            raise
