"""A trace's hold on its catalogue. DuckDB allows one writer or many readers, so they take turns."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, Self

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.store.attaching import FOR_READING, attach, is_lock_conflict, remove_old_spills
from hbt_db.store.connection import (
    POLL_SECONDS,
    reader_engine,
    reading,
    stored_format,
    writing,
    writing_unchecked,
)
from hbt_db.store.failures import vanished
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.migration import FORMAT_VERSION
from hbt_db.store.notice import Notice

_LEAST_TURN_SECONDS = 0.25  # of the trace and of its readers alike
_PATIENCE_SECONDS = 3.0
_CONTENTS = "SELECT count(*), bit_xor(hash(snapshots)) FROM snapshots"


class Lease:
    """Within each `with` block no other command of ours can write, even when the file has been let go."""

    budget: MemoryBudget

    def __init__(self, path: Path, threads: int, most_bytes: int, say: Callable[[str], None]) -> None:
        """`threads` and `most_bytes` are for DuckDB."""
        self.path = path
        self._threads = threads
        self._most_bytes = most_bytes
        self.is_kept_out = False  # while it waits for others to close the file
        self._say = say
        self._opened = ExitStack()
        self._connection: DuckDBPyConnection | None = None
        self._notice: Notice | None = None
        self._contents: list[Any] | None = None  # as it left them
        self._turn_ends = 0.0
        self._may_wait = True

    def __enter__(self) -> Self:
        self._may_wait = True
        return self

    def __exit__(self, *failure: Any) -> None:
        try:
            with suppress(duckdb.Error):
                self._note_contents()
            self._connection = None
            self._opened.__exit__(*failure)
        finally:
            if self._notice is not None:
                self._notice.remove()
                self._notice = None

    @contextmanager
    def looking(self) -> Iterator[DuckDBPyConnection]:
        """A connection to read with, for which no other reader need leave."""
        is_shared = False
        try:
            if self._connection is None:
                self._take()
        except HbtError as error:
            if not is_lock_conflict(error.__cause__):
                raise
            is_shared = self._is_only_being_read() and stored_format(self.path) == FORMAT_VERSION
        with reading(self.path) if is_shared else nullcontext(self.connection()) as connection:
            if is_shared:
                self._claim(connection)
            yield connection

    def connection(self) -> DuckDBPyConnection:
        """Wait for readers; and for another writer too, unless that was there before us.

        The connection is good until `let_go`.
        """
        since = time.monotonic()
        has_said = False
        while self._connection is None:
            try:
                self._take()
            except HbtError as error:
                if not is_lock_conflict(error.__cause__) or (has_said and not self._may_wait):
                    raise
                if self._contents is None and not self._is_only_being_read():
                    raise
                self.is_kept_out = True
                if time.monotonic() - since > _PATIENCE_SECONDS and not has_said:
                    self._say(f"Nothing can be stored until it is closed: {str(error).splitlines()[0]}")
                    has_said = True
                time.sleep(POLL_SECONDS)
        return self._connection

    def is_wanted(self) -> bool:
        if self._connection is None or self._notice is None:
            return False
        return time.monotonic() > self._turn_ends and self._notice.has_request()

    def let_go(self) -> None:
        """Close the file, between transactions."""
        if self._connection is not None:
            self._note_contents()
            self._connection = None
            self._opened.close()
            self._turn_ends = time.monotonic() + _LEAST_TURN_SECONDS

    def stop_waiting(self) -> None:
        """From now on, fail if someone keeps the file open."""
        self._may_wait = False

    def _note_contents(self) -> None:
        if self._connection is not None:
            self._contents = self._connection.execute(_CONTENTS).fetchall()

    def _claim(self, connection: DuckDBPyConnection) -> None:
        contents = connection.execute(_CONTENTS).fetchall()
        if self._contents not in (None, contents):
            raise vanished(self.path)
        self._contents = contents
        self.budget = MemoryBudget(connection, self._threads, self._most_bytes)
        if self._notice is None:
            self._notice = Notice(self.path)
        self._notice.forget_requests()  # whoever still waits will ask again

    def _take(self) -> None:
        time.sleep(max(0, self._turn_ends - time.monotonic()))
        if self._contents is not None and not self.path.exists():
            raise vanished(self.path)
        opening = writing(self.path, create=True) if self._notice is None else writing_unchecked(self.path)
        connection = self._opened.enter_context(opening)
        self._claim(connection)
        remove_old_spills(connection, self.path.resolve())
        connection.execute("SET write_buffer_row_group_count = 1")  # compress each as soon as it is full
        self._connection = connection
        self.is_kept_out = False
        self._turn_ends = time.monotonic() + _LEAST_TURN_SECONDS

    def _is_only_being_read(self) -> bool:
        with suppress(duckdb.Error), reader_engine() as connection:
            attach(connection, self.path, FOR_READING)
            return True
        return False
