"""The tables and views that a connection finds by name, whether the file stores them or they are lent."""

import re
from functools import cache
from typing import NamedTuple

from duckdb import DuckDBPyConnection, connect

from hbt_db.resources import SCHEMA

# The measured tables that have at most one row for a (snapshot, track_id).
BY_SUBHALO = ("halo_properties", "galaxies", "environments", "properties")

# A temporary view that stands in for a table is described as that table. Any other hides the file's view.
_RELATIONS = """
WITH chosen AS (
    FROM (
        SELECT database_name, schema_name, table_name, comment, true AS is_table FROM duckdb_tables()
        WHERE database_name = 'catalogue'
        UNION ALL
        SELECT database_name, schema_name, view_name, comment, false FROM duckdb_views()
        WHERE database_name IN ('catalogue', 'temp') AND NOT internal
    ) WHERE schema_name = 'main'
    QUALIFY row_number() OVER (PARTITION BY table_name ORDER BY is_table DESC, database_name DESC) = 1
)
SELECT table_name, is_table, coalesce(chosen.comment, ''),
       list([column_name, data_type, coalesce(c.comment, '')] ORDER BY column_index)
FROM chosen JOIN duckdb_columns() AS c USING (database_name, schema_name, table_name)
GROUP BY ALL ORDER BY table_name
"""
_COMMENT = re.compile(r"(.*?)(?:(?:^| )\[((?:[^\[\]]|\[[^\[\]]*\])*)\])?", re.DOTALL)


class Column(NamedTuple):
    type: str
    unit: str
    description: str


class Relation(NamedTuple):
    is_table: bool
    description: str
    columns: dict[str, Column]


def public_relations(connection: DuckDBPyConnection, private: bool = False) -> dict[str, Relation]:
    relations = {}
    for name, is_table, comment, columns in connection.execute(_RELATIONS).fetchall():
        if private or not name.startswith("_"):
            described = {column: _column(kind, text) for column, kind, text in columns}
            relations[name] = Relation(is_table, comment, described)
    return relations


@cache
def declared_tables() -> dict[str, Relation]:
    """Those of a new catalogue, and so without the columns that a user has added."""
    with connect() as empty:
        empty.execute("ATTACH ':memory:' AS catalogue; USE catalogue")
        empty.execute((SCHEMA / "tables.sql").read_text(encoding="utf-8"))
        return public_relations(empty, private=True)


def _column(kind: str, comment: str) -> Column:
    description, unit = split_unit(comment)
    return Column(kind, unit, description)


def split_unit(comment: str) -> tuple[str, str]:
    """The meaning, and the unit that stands in square brackets at the end. A unit may hold brackets too."""
    parts = _COMMENT.fullmatch(comment)
    assert parts
    return parts[1], parts[2] or ""
