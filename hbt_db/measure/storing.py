"""Replaces one snapshot's rows of a table."""

from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import Coded, or_null
from hbt_db.measure.measurement import Columns
from hbt_db.store.insert import insert
from hbt_db.store.text import identifier


def replace_rows(
    connection: DuckDBPyConnection, table: str, number: int, columns: Columns, finder: str | None = None
) -> None:
    if finder is None:
        connection.execute(f"DELETE FROM {identifier(table)} WHERE snapshot = ?", [number])
    else:
        connection.execute(
            f"DELETE FROM {identifier(table)} WHERE snapshot = ? AND finder = ?", [number, finder]
        )
    if not columns:
        return
    count = len(next(iter(columns.values())))
    key: dict[str, Any] = {"snapshot": np.full(count, number, np.int32)}
    if finder is not None:
        key["finder"] = Coded(np.zeros(count, np.int8), (finder,))
    insert(connection, table, key | {name: _nan_as_null(values) for name, values in columns.items()})


def _nan_as_null(values: Any) -> Any:
    return or_null(values) if type(values) is np.ndarray and values.dtype.kind == "f" else values
