"""Brings the rows of SQL or of a named query into memory as a Result, with their units."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import pyarrow as pa
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from hbt_db.query.computed_units import computed_units
from hbt_db.query.lineage import units_of
from hbt_db.query.result import Result
from hbt_db.query.running import plan_query
from hbt_db.query.statements import SqlParameters, prepare_sql
from hbt_db.store.connection import PathLike
from hbt_db.store.fetching import column

_LISTS_AT_ONCE = 2048  # a batch of Arrow's holds at most 2^31 items of lists


def collect_query(
    connection: DuckDBPyConnection, path: PathLike, name: str, parameters: Mapping[str, Any]
) -> Result:
    query = plan_query(connection, path, name, parameters)
    table = _fetch(query.rows)
    units = units_of(connection, query.sql, table.column_names) | computed_units(name, query.parameters)
    meta = run_meta(connection) | {"query": name, "parameters": query.parameters}
    return Result(table, units=units, meta=meta, note=query.note)


def collect_sql(
    connection: DuckDBPyConnection,
    path: PathLike,
    statement: str,
    parameters: SqlParameters = None,
    frames: Mapping[str, Any] | None = None,
    hidden: Collection[str] = (),
) -> Result:
    """The SQL may name the `frames`. Temporary tables stand before the catalogue's `hidden` ones."""
    # A variable called `hosts` must not hide the catalogue's table.
    taken = column(connection, "SELECT lower(table_name) FROM information_schema.tables") if frames else []
    lent = {name: frame for name, frame in (frames or {}).items() if name.lower() not in taken}
    try:
        for name, frame in lent.items():
            connection.register(name, frame)
        rows = prepare_sql(connection, path, statement, parameters)
        table = pa.table({}) if rows is None else _fetch(rows)
    finally:
        for name in lent:
            connection.unregister(name)
    units = units_of(connection, statement, table.column_names, hidden)
    return Result(table, units=units, meta=run_meta(connection))


def run_meta(connection: DuckDBPyConnection) -> dict[str, Any]:
    """What a result needs for its units to be understood."""
    return {"hubble_param": column(connection, "SELECT max(hubble_param) FROM catalogue.simulation")[0]}


def _fetch(rows: DuckDBPyRelation) -> pa.Table:
    kinds = [kind.id for kind in rows.types]
    table = rows.to_arrow_table(_LISTS_AT_ONCE) if "list" in kinds else rows.to_arrow_table()
    for i, kind in enumerate(kinds):
        if kind == "hugeint":  # any sum of integers; Arrow would make it a decimal
            for narrower in (pa.uint64(), pa.int64()):
                with suppress(pa.ArrowInvalid):
                    table = table.set_column(i, table.column_names[i], table.column(i).cast(narrower))
    return table
