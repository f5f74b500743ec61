"""Brings a statement's rows into memory as a Result, with their units."""

from collections.abc import Collection
from typing import Any

import pyarrow as pa
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from hbt_db.query.computed_units import computed_units
from hbt_db.query.lineage import units_of
from hbt_db.query.planned import PlannedQuery
from hbt_db.query.result import Result


def collect_query(connection: DuckDBPyConnection, query: PlannedQuery) -> Result:
    table = _fetch(connection, query.rows)
    units = units_of(connection, query.sql, table.column_names) | computed_units(query.name, query.parameters)
    meta = run_meta(connection) | {"query": query.name, "parameters": query.parameters}
    return Result(table, units=units, meta=meta, note=query.note)


def collect_sql(
    connection: DuckDBPyConnection,
    statement: str,
    rows: DuckDBPyRelation | None,
    hidden: Collection[str] = (),
) -> Result:
    """Temporary tables stand before the catalogue's `hidden` ones."""
    table = _fetch(connection, rows)
    units = units_of(connection, statement, table.column_names, hidden)
    return Result(table, units=units, meta=run_meta(connection))


def run_meta(connection: DuckDBPyConnection) -> dict[str, Any]:
    """What a result needs for its units to be understood."""
    [(hubble_param,)] = connection.execute("SELECT max(hubble_param) FROM catalogue.simulation").fetchall()
    return {"hubble_param": hubble_param}


def _fetch(connection: DuckDBPyConnection, rows: DuckDBPyRelation | None) -> pa.Table:
    if rows is None:
        return pa.Table.from_arrays([], names=[])
    kinds = [kind.id for kind in rows.types]
    table = _with_long_lists(connection, rows) if "list" in kinds else rows.to_arrow_table()
    for i, kind in enumerate(kinds):
        if kind == "hugeint":  # any sum of integers; Arrow would make it a decimal
            for narrower in (pa.int64(), pa.uint64()):
                try:
                    table = table.set_column(i, table.column_names[i], table.column(i).cast(narrower))
                    break
                except pa.ArrowInvalid:
                    continue
    return table


def _with_long_lists(connection: DuckDBPyConnection, rows: DuckDBPyRelation) -> pa.Table:
    """Arrow's usual lists hold 2^31 items in all. Those are kept unless the result needs the large kind."""
    usual = rows.limit(0).to_arrow_table().schema
    connection.execute("SET arrow_large_buffer_size = true")
    try:
        table = rows.to_arrow_table()
    finally:
        connection.execute("RESET arrow_large_buffer_size")
    return narrowed(table, usual)


def narrowed(table: pa.Table, usual: pa.Schema) -> pa.Table:
    try:
        return table.cast(pa.schema(f.with_name(n) for f, n in zip(usual, table.column_names, strict=True)))
    except pa.ArrowInvalid:
        return table
