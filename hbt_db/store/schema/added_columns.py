"""Columns that a user has added to our tables with ALTER TABLE."""

from functools import cache

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.resources import SCHEMA

_COLUMNS = """
SELECT table_name, list(column_name ORDER BY column_index) FROM duckdb_columns()
WHERE database_name = current_database() AND schema_name = 'main' AND NOT internal GROUP BY table_name
"""


@cache
def our_columns() -> dict[str, list[str]]:
    """The columns of each table of a new catalogue."""
    with duckdb.connect() as empty:
        empty.execute((SCHEMA / "tables.sql").read_text(encoding="utf-8"))
        return dict(empty.execute(_COLUMNS).fetchall())


def added_columns(connection: DuckDBPyConnection, table: str) -> list[str]:
    present = connection.sql(f"FROM {table}").columns
    return [name for name in present if name not in our_columns()[table]]
