"""Bulk rows go in as Arrow arrays that share NumPy's memory.

They are built with `from_buffers` because `pyarrow.array`, whatever it is given, imports pandas, which
would add 0.4 s to every trace.
"""

from collections.abc import Mapping
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.catalogue.text import identifier
from hbt_db.compute.arrays import Coded, Ragged, offsets_of
from hbt_db.errors import HbtError


def _bits(flags: np.ndarray) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def strings(kind: pa.DataType, content: Any, offsets: np.ndarray) -> pa.Array:
    """Large strings or binaries, cut from one buffer."""
    return pa.Array.from_buffers(kind, len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(content)])


def _as_arrow(column: Any) -> pa.Array:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column
    if isinstance(column, Ragged):
        values, offsets = (
            _as_arrow(column.values),
            pa.py_buffer(np.ascontiguousarray(column.offsets, np.int64)),
        )
        kind = pa.large_list(values.type)
        return pa.Array.from_buffers(kind, len(column.offsets) - 1, [None, offsets], children=[values])
    if isinstance(column, Coded):
        names = [name.encode() for name in column.names]
        texts = strings(pa.large_string(), b"".join(names), offsets_of(np.array([len(n) for n in names])))
        return pa.DictionaryArray.from_arrays(_as_arrow(column.codes), texts)
    values, mask = np.ascontiguousarray(column), getattr(column, "mask", None)
    nulls = mask if mask is not None and mask.any() else None
    if values.dtype.kind not in "biuf":
        return pa.array(values, mask=nulls)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    buffers = [
        None if nulls is None else _bits(~nulls),
        _bits(values) if values.dtype == bool else pa.py_buffer(values),
    ]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def insert(connection: DuckDBPyConnection, table: str, columns: Mapping[str, Any]) -> None:
    """Append rows. A column is a NumPy, masked or Arrow array, `Ragged` or `Coded`."""
    rows = pa.Table.from_arrays([_as_arrow(column) for column in columns.values()], names=list(columns))
    if rows.num_rows:
        # Given the table rather than its stream, DuckDB imports pyarrow.dataset and pandas.
        connection.register("_new_rows", rows.__arrow_c_stream__())
        try:
            connection.execute(f"INSERT INTO {identifier(table)} BY NAME FROM _new_rows")
        except duckdb.ConstraintException as error:
            raise HbtError(
                f"The table {table} refuses new rows ({error}).\n"
                "If you added that column or constraint, give the column a default or drop the constraint."
            ) from error
        connection.unregister("_new_rows")


class Appender:
    """Like `insert` at half the fixed cost, for rows that come often."""

    def __init__(self, connection: DuckDBPyConnection) -> None:
        self.connection = connection
        self._names: dict[str, list[str]] = {}

    def append(self, table: str, columns: Mapping[str, Any]) -> None:
        if table not in self._names:
            self._names[table] = self.connection.table(table).columns
        names = self._names[table]
        if not all(
            name in columns for name in names
        ):  # such as one that a user added, which gets its default
            insert(self.connection, table, {name: columns[name] for name in names if name in columns})
            return
        rows = pa.RecordBatch.from_arrays([_as_arrow(columns[name]) for name in names], names=names)
        if rows.num_rows:
            self.connection.from_arrow(rows.__arrow_c_stream__()).insert_into(table)
