"""Bulk rows go in as Arrow arrays, which share NumPy's memory."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import Coded, Ragged
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.store.attaching import ROW_GROUP_SIZE
from hbt_db.store.text import identifier

_WAITING_BYTES = 2_000_000  # for each table
_WAITING_BYTES_PER_THREAD = 32_000_000


def as_arrow(column: Any) -> pa.Array:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column
    if isinstance(column, Ragged):
        return pa.LargeListArray.from_arrays(column.offsets, as_arrow(column.values))
    if isinstance(column, Coded):
        return pa.DictionaryArray.from_arrays(as_arrow(column.codes), pa.array(column.names, pa.string()))
    values = np.asanyarray(column)
    return pa.array(values.astype(values.dtype.newbyteorder("="), copy=False))


def as_batch(columns: Mapping[str, Any]) -> pa.RecordBatch:
    """A column is a NumPy, masked or Arrow array, `Ragged` or `Coded`."""
    return pa.RecordBatch.from_arrays([as_arrow(column) for column in columns.values()], names=list(columns))


def insert(connection: DuckDBPyConnection, table: str, columns: Mapping[str, Any]) -> None:
    """Append rows. Columns are as for `as_batch`, and one that is left out gets its default."""
    rows = pa.Table.from_arrays([as_arrow(column) for column in columns.values()], names=list(columns))
    _insert_rows(connection, identifier(table), rows)


def _insert_rows(connection: DuckDBPyConnection, table: str, rows: pa.Table) -> None:
    if rows.num_rows:
        connection.register("_new_rows", rows.__arrow_c_stream__())
        try:
            connection.execute(f"INSERT INTO {table} BY NAME FROM _new_rows")
        except duckdb.ConstraintException as error:
            raise HbtError(
                f"The table {table} refuses new rows ({error}).\n"
                "If you added that column or constraint, give the column a default or drop the constraint."
            ) from error
        connection.unregister("_new_rows")


class Appender:
    """Like `insert` for rows that come a few at a time: they wait until a statement is worth its cost.

    DuckDB compresses a row group on one thread, so with several threads many rows may wait.
    The connection must be set to one thread, because its caller spins whenever only the others have work.
    """

    def __init__(self, connection: DuckDBPyConnection, team: Team, threads: int) -> None:
        """Call `flush` before the transaction ends."""
        self.connection = connection
        self._team = team
        self._threads = threads
        self._most_bytes = _WAITING_BYTES if threads == 1 else threads * _WAITING_BYTES_PER_THREAD
        self._waiting: defaultdict[str, list[pa.RecordBatch]] = defaultdict(list)
        self._bytes: Counter[str] = Counter()

    @property
    def has_much_to_commit(self) -> bool:
        """Few rows with long lists are compressed on one thread, which is best done while others work."""
        return self._threads > 1 and self._bytes.total() > _WAITING_BYTES_PER_THREAD

    def append(self, table: str, columns: Mapping[str, Any]) -> None:
        rows = as_batch(columns)
        if not rows.num_rows:
            return
        if table in self._waiting and self._waiting[table][0].schema != rows.schema:
            self._insert(table)
        self._waiting[table].append(rows)
        self._bytes[table] += rows.nbytes
        if self._bytes[table] >= self._most_bytes:
            self._insert(table)

    def flush(self, least_rows: int = 0) -> None:
        """Insert into each table for which so many rows wait."""
        for table, batches in list(self._waiting.items()):
            if sum(map(len, batches)) >= least_rows:
                self._insert(table)

    def _insert(self, table: str) -> None:
        del self._bytes[table]
        rows = pa.Table.from_batches(self._waiting.pop(table))
        target = f"catalogue.{table}"  # a lent view may have the same name
        starts = range(0, rows.num_rows, ROW_GROUP_SIZE)
        threads = min(self._threads, len(starts))
        if threads == 1:
            _insert_rows(self.connection, target, rows)
            return
        # DuckDB would copy smaller batches once more, to make row groups of them.
        row_groups = self._team.map(lambda start: rows.slice(start, ROW_GROUP_SIZE).combine_chunks(), starts)
        self.connection.execute(f"SET threads = {threads:d}")
        _insert_rows(self.connection, target, pa.concat_tables(row_groups))
        self.connection.execute("SET threads = 1")
