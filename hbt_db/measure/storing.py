"""A measurement's rows: made into a table, and put in the place of the snapshot's old ones."""

from typing import Any

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import Coded, Ragged, or_null
from hbt_db.measure.measurement import Columns
from hbt_db.store.insert import as_batch, insert
from hbt_db.store.text import identifier


def as_table(columns: Columns) -> pa.Table:
    return pa.table(as_batch({name: _nan_as_null(values) for name, values in columns.items()}))


def _nan_as_null(values: Any) -> Any:
    if isinstance(values, Ragged):
        return Ragged(_nan_as_null(values.values), values.offsets)
    return or_null(values) if type(values) is np.ndarray and values.dtype.kind == "f" else values


def replace_rows(
    connection: DuckDBPyConnection, table: str, number: int, rows: pa.Table, finder: str | None = None
) -> None:
    key: dict[str, Any] = {"snapshot": np.full(rows.num_rows, number, np.int32)}
    delete = f"DELETE FROM {identifier(table)} WHERE snapshot = ?"
    if finder is None:
        connection.execute(delete, [number])
    else:
        connection.execute(f"{delete} AND finder = ?", [number, finder])
        key["finder"] = Coded(np.zeros(rows.num_rows, np.int8), (finder,))
    insert(connection, table, key | dict(zip(rows.column_names, rows.columns, strict=True)))
