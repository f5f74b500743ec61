"""Our own columns, as against those that a user has added with ALTER TABLE."""

from functools import cache

import duckdb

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
