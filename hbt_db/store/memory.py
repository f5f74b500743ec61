"""DuckDB's share of memory. Left alone, it keeps all it reads or writes until it has most of it."""

import os
from math import isqrt

from duckdb import DuckDBPyConnection

from hbt_db.compute.machine import LIMIT_VARIABLE, available_cores

_SHARE_OF_LIMIT = 0.8
_BYTES_PER_THREAD = 200_000_000  # each thread of a join or a sort needs buffers that cannot spill
_LEAST_FOR_SORTING = 500_000_000
_BYTES_PER_SQRT_ROW = 50_000  # a sort on disk needs memory as the square root of its input
_LEAST_FOR_LISTS = 800_000_000
_BYTES_PER_LISTED_ID = 64
_LEAST_FOR_WRITING = 96_000_000
_BYTES_PER_WRITING_THREAD = 16_000_000


def ceilings(limit: int) -> dict[str, str | int]:
    """DuckDB's settings in a process with this limit. Its own guesses ignore affinity and misread SLURM."""
    size = int(_SHARE_OF_LIMIT * limit)
    return {
        "memory_limit": f"{size:d}B",
        "threads": max(1, min(available_cores(), size // _BYTES_PER_THREAD)),
    }


def bytes_for_writing(data_bytes: int, threads: int) -> int:
    """Enough to append this much, with room to spare."""
    return _LEAST_FOR_WRITING + _BYTES_PER_WRITING_THREAD * threads + data_bytes * 5 // 4


class MemoryBudget:
    """Keeps a connection below the ceiling that it had at first, by as much as its work allows."""

    def __init__(
        self, connection: DuckDBPyConnection, threads: int | None = None, most_bytes: int | None = None
    ) -> None:
        """`most_bytes` lowers the ceiling, and `threads` replaces the count as far as that can feed them."""
        self._connection = connection
        [(self.most_bytes, self.most_threads)] = connection.execute(
            "SELECT parse_formatted_bytes(current_setting('memory_limit')), current_setting('threads')"
        ).fetchall()
        self.most_bytes = min(self.most_bytes, most_bytes or self.most_bytes)
        if threads is not None:
            self.most_threads = max(1, min(threads, self.most_bytes // _BYTES_PER_THREAD))
        self.bytes = 0
        self._threads = 0

    def allow_in_all(self, size: int) -> None:
        """This many bytes as far as the ceiling allows, and as many threads as they can feed."""
        size = min(size, self.most_bytes)
        self._set(size, threads=max(1, min(self.most_threads, size // _BYTES_PER_THREAD)))

    def allow_sorting(self, rows: int) -> None:
        """Enough to sort this many rows on disk; or all that the user has offered."""
        self.allow_spilling(max(_LEAST_FOR_SORTING, _BYTES_PER_SQRT_ROW * isqrt(rows)))

    def allow_lists(self) -> None:
        """Enough for the catalogue's particle lists, of which DuckDB holds 2,048 rows at once."""
        [(most_ids,)] = self._connection.execute(
            "SELECT max(n) FROM (SELECT sum(n_bound) AS n FROM subhaloes GROUP BY rowid // 2048)"
        ).fetchall()
        self.allow_spilling(_LEAST_FOR_LISTS + _BYTES_PER_LISTED_ID * (most_ids or 0))

    def allow_spilling(self, needed: int) -> None:
        """This much, beyond which work goes to disk; or all that the user has offered."""
        self.allow_in_all(self.most_bytes if os.environ.get(LIMIT_VARIABLE) else needed)

    def allow_writing(self, data_bytes: int, threads: int) -> None:
        """The allowance only grows, and is set only once its spare room is used up."""
        wanted = min(self.most_bytes, bytes_for_writing(data_bytes, threads))
        if wanted - data_bytes // 4 > self.bytes or threads != self._threads:
            self._set(max(self.bytes, wanted), threads)

    def _set(self, size: int, threads: int) -> None:
        self._connection.execute(f"SET memory_limit = '{size:d}B'; SET threads = {threads:d}")
        self.bytes = size
        self._threads = threads
