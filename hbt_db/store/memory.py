"""DuckDB's share of memory. Left alone, it keeps all it reads or writes until it has most of it."""

import os
from math import isqrt

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.store.text import literal

LIMIT_VARIABLE = "HBT_DB_MEMORY_LIMIT"

_BYTES_PER_THREAD = 200_000_000  # each thread of a join or a sort needs buffers that cannot spill
_LEAST_FOR_SORTING = 500_000_000
_BYTES_PER_SQRT_ROW = 50_000  # a sort on disk needs memory as the square root of its input
_LEAST_FOR_WRITING = 96_000_000
_BYTES_PER_WRITING_THREAD = 16_000_000


def apply_users_limit(connection: DuckDBPyConnection) -> None:
    """HBT_DB_MEMORY_LIMIT replaces DuckDB's own ceiling, which is 80% of the machine's memory."""
    if limit := os.environ.get(LIMIT_VARIABLE):
        try:
            [(size,)] = connection.execute(f"SELECT parse_formatted_bytes({literal(limit)})").fetchall()
        except duckdb.Error:
            raise HbtError(f"{LIMIT_VARIABLE}: {limit!r} is not a size.\nWrite it like 4GB.") from None
        MemoryBudget(connection).allow_in_all(size)


class MemoryBudget:
    """Keeps a connection below the ceiling that it had at first, by as much as its work allows."""

    def __init__(self, connection: DuckDBPyConnection, threads: int | None = None) -> None:
        """`threads` replaces DuckDB's own count, as far as the ceiling can feed them."""
        self._connection = connection
        [(self.most_bytes, self.most_threads)] = connection.execute(
            "SELECT parse_formatted_bytes(current_setting('memory_limit')), current_setting('threads')"
        ).fetchall()
        if threads is not None:
            self.most_threads = max(1, min(threads, self.most_bytes // _BYTES_PER_THREAD))
        self.bytes = 0
        self._threads = 0

    def allow_in_all(self, size: int) -> None:
        """This many bytes, and as many threads as they can feed."""
        self._set(size, threads=max(1, min(self.most_threads, size // _BYTES_PER_THREAD)))

    def allow_sorting(self, rows: int) -> None:
        """Enough to sort this many rows on disk; or all that the user has offered."""
        needed = max(_LEAST_FOR_SORTING, _BYTES_PER_SQRT_ROW * isqrt(rows))
        self.allow_in_all(self.most_bytes if os.environ.get(LIMIT_VARIABLE) else min(self.most_bytes, needed))

    def allow_writing(self, data_bytes: int, threads: int) -> None:
        """Enough to append this much. The allowance only grows, with room to spare, so it is seldom set."""
        needed = min(self.most_bytes, _LEAST_FOR_WRITING + _BYTES_PER_WRITING_THREAD * threads + data_bytes)
        if needed > self.bytes or threads != self._threads:
            self._set(min(self.most_bytes, max(self.bytes, needed + data_bytes // 4)), threads)

    def _set(self, size: int, threads: int) -> None:
        self._connection.execute(f"SET memory_limit = '{size:d}B'; SET threads = {threads:d}")
        self.bytes = size
        self._threads = threads
