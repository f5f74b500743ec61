"""What can run in the pass, and how its rows are stored. `planning.py` lists those that are built in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import Array
from hbt_db.measure.scene import Scene
from hbt_db.measure.sites import Sites, fetch_subhaloes
from hbt_db.store.insert import insert

Columns = dict[str, Any]  # NumPy, masked or Arrow arrays. NaN is stored as NULL.


@dataclass(frozen=True)
class Measurement:
    """Work on the particles of one snapshot, which fills that snapshot's rows of one table.

    `compute` runs once for each region that has sites, perhaps on a Dask worker, so it never sees the
    catalogue. What more it needs from there, `add_inputs(connection, snapshot, sites)` adds to the sites.
    """

    name: str  # also that of its table
    compute: Callable[[Scene], Columns]  # the key first, then all columns but `snapshot` and `finder`
    fetch_sites: Callable[[DuckDBPyConnection, int, str], Sites] = fetch_subhaloes
    add_inputs: Callable[[DuckDBPyConnection, int, Sites], None] | None = None
    # Takes the place of deleting the snapshot's rows and inserting the new ones.
    store: Callable[[DuckDBPyConnection, int, pa.Table], None] | None = None
    # Alters its table to suit these rows, before any are stored. It is given the command's ID.
    prepare: Callable[[DuckDBPyConnection, int, pa.Table], None] | None = None
    starts_anew: bool = False  # whether all snapshots are due, whatever was measured under its name
    repeat: str | None = None  # SQL for the snapshots that are worth measuring again
    fields: tuple[str, ...] = ()  # further fields of the snapshot, read where the run has them
    needs_lists: bool = True  # if so, it skips the snapshots whose particle lists were not kept
    every_finder: bool = False  # whether imported subhaloes are measured too


class Job(NamedTuple):
    measurement: Measurement
    finder: str


def components(prefix: str, vectors: Array) -> Columns:
    return {prefix + axis: vectors[:, k] for k, axis in enumerate("xyz")}


def as_table(columns: Columns) -> pa.Table:
    return pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})


def replace_rows(connection: DuckDBPyConnection, table: str, rows: pa.Table, **key: int | str) -> None:
    """In place of those that have these values in the key's columns."""
    connection.execute(f"DELETE FROM {table} WHERE {' AND '.join(f'{name} = ${name}' for name in key)}", key)
    columns = {name: pa.repeat(value, rows.num_rows) for name, value in key.items()}
    insert(connection, table, columns | dict(zip(rows.column_names, rows.columns, strict=True)))
