"""A trace's hold on its catalogue. DuckDB allows one writer or many readers, so they take turns."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.store.attaching import FOR_READING, attach, is_lock_conflict, remove_old_spills
from hbt_db.store.connection import POLL_SECONDS, reader_engine, writing, writing_unchecked
from hbt_db.store.creating import remove_drafts, replace_with_copy
from hbt_db.store.failures import explained, vanished
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.notice import Notice

_LEAST_TURN_SECONDS = 0.25  # of the trace and of its readers alike
_PATIENCE_SECONDS = 3.0
_COPIED_BYTES_PER_SECOND = 100e6


class Lease:
    """Other commands of ours cannot write to the catalogue while this lasts, even when it has let go."""

    budget: MemoryBudget

    def __init__(self, path: Path, threads: int, say: Callable[[str], None], patient: bool = False) -> None:
        """If `patient`, wait for a command that is already writing, instead of failing."""
        self.path = path
        self._threads = threads
        self._say = say
        self._patient = patient
        self._opened = ExitStack()
        self._connection: DuckDBPyConnection | None = None
        self._notice: Notice | None = None
        self._left_file: os.stat_result | None = None
        self._turn_ends = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        try:
            self._opened.__exit__(*failure)
        finally:
            if self._notice is not None:
                self._notice.remove()

    def connection(self) -> DuckDBPyConnection:
        """Take the file if we do not have it. The connection is good until `let_go`."""
        if self._connection is None:
            time.sleep(max(0, self._turn_ends - time.monotonic()))
            connection = self._take()
            if self._notice is None:
                self._notice = Notice(self.path)
                remove_drafts(self.path.resolve())
                remove_old_spills(connection, self.path.resolve())
            self._notice.forget_requests()  # whoever still waits will ask again
            connection.execute("SET write_buffer_row_group_count = 1")  # compress each as soon as it is full
            self.budget = MemoryBudget(connection, self._threads)
            self._connection = connection
            self._patient = True
            self._turn_ends = time.monotonic() + _LEAST_TURN_SECONDS
        return self._connection

    def is_wanted(self) -> bool:
        if self._connection is None or self._notice is None:
            return False
        return time.monotonic() > self._turn_ends and self._notice.has_request()

    def let_go(self) -> None:
        """Close the file, between transactions."""
        if self._connection is not None:
            self._connection = None
            self._opened.close()
            self._left_file = self.path.stat()
            self._turn_ends = time.monotonic() + _LEAST_TURN_SECONDS

    def _open(self) -> DuckDBPyConnection:
        if self._notice is None:
            return self._opened.enter_context(writing(self.path, create=True))
        if not (
            self.path.exists() and self._left_file and os.path.samestat(self.path.stat(), self._left_file)
        ):
            raise vanished(self.path)
        return self._opened.enter_context(writing_unchecked(self.path))

    def _take(self) -> DuckDBPyConnection:
        """Wait for readers about as long as a copy of the file would take; then leave them the original."""
        since = time.monotonic()
        has_said = False
        while True:
            try:
                return self._open()
            except HbtError as error:
                if not is_lock_conflict(error.__cause__):
                    raise
                only_readers = self._has_only_other_processes_reading()
                if not (only_readers or self._patient):
                    raise
                patience = _PATIENCE_SECONDS + self.path.stat().st_size / _COPIED_BYTES_PER_SECOND
                if time.monotonic() - since > patience and not has_said:
                    if only_readers and self._go_on_in_a_copy():
                        since = time.monotonic()
                    else:
                        self._say(f"Waiting until it is closed: {str(error).splitlines()[0]}")
                        has_said = True
            time.sleep(POLL_SECONDS)

    def _has_only_other_processes_reading(self) -> bool:
        with suppress(duckdb.Error), reader_engine() as connection:
            attach(connection, self.path, FOR_READING)
            return True
        return False

    def _go_on_in_a_copy(self) -> bool:
        try:
            with explained(self.path):
                replace_with_copy(self.path.resolve())
        except (HbtError, OSError):  # such as a disk without room for two
            return False
        self._left_file = self.path.stat()
        self._say(
            f"{self.path}: a reader keeps it open, and will see no later snapshots until it reconnects."
        )
        return True
