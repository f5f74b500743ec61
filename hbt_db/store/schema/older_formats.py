"""Shows a reader an older catalogue as it would be after migrating, without changing the file.

This release's tables are made, empty, in a database in memory. Those that the file lacks are found
there, and those that it stores otherwise are hidden behind temporary views.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.resources import MIGRATIONS, SCHEMA
from hbt_db.store.text import identifier, literal

_PHYSICAL_RADII = MIGRATIONS / "versions/format_2/physical_radii.sql"

# What migrating puts into a column, where that is not its stored value, its default or NULL.
_FORMAT_1_VALUES = {
    ("subhaloes", "m_boundary"): (
        "CASE WHEN m_bound_by_type[3] + m_bound_by_type[4] + m_bound_by_type[6] = 0 THEN 0 END"
    ),
    ("subhaloes", "spin_is_limit"): "kinetic_energy + potential_energy >= 0",
    ("external_subhaloes", "r_max"): "stored.r_max / coalesce(physical.scale_factor, 1)",
    ("external_subhaloes", "r_half"): "stored.r_half / coalesce(physical.scale_factor, 1)",
}


class Column(NamedTuple):
    kind: str
    default: str | None
    comment: str | None


@contextmanager
def lending_tables(connection: DuckDBPyConnection, version: int) -> Iterator[None]:
    views = []
    try:
        connection.execute("ATTACH ':memory:' AS lent; USE lent")
        connection.execute((SCHEMA / "tables.sql").read_text(encoding="utf-8"))
        connection.execute("SET search_path = 'catalogue.main,lent.main'")
        current = _columns(connection, "lent")
        stored = _columns(connection, "catalogue")
        comments = connection.execute(
            "SELECT table_name, comment FROM duckdb_tables() WHERE database_name = 'lent'"
        )
        for table, comment in comments.fetchall():
            if table not in stored:
                continue
            connection.execute(f"DROP TABLE lent.{table}")
            if any(stored[table].get(name) != column for name, column in current[table].items()):
                _lend_view(connection, table, comment, current[table], stored[table], version)
                views.append(table)
        yield
    finally:  # the file may have been migrated when this connection next sees it
        with suppress(duckdb.Error):
            dropping = "".join(f"DROP VIEW IF EXISTS temp.{view};" for view in views)
            connection.execute(f"{dropping} USE memory; DETACH DATABASE IF EXISTS lent")


def _columns(connection: DuckDBPyConnection, database: str) -> dict[str, dict[str, Column]]:
    rows = connection.execute(
        "SELECT table_name, column_name, data_type, column_default, comment FROM duckdb_columns() "
        f"WHERE database_name = '{database}' AND schema_name = 'main' ORDER BY column_index"
    ).fetchall()
    tables: dict[str, dict[str, Column]] = defaultdict(dict)
    for table, name, *about in rows:
        tables[table][name] = Column(*about)
    return tables


def _lend_view(
    connection: DuckDBPyConnection,
    table: str,
    comment: str | None,
    current: dict[str, Column],
    stored: dict[str, Column],
    version: int,
) -> None:
    values = _FORMAT_1_VALUES if version == 1 else {}
    source = f"catalogue.{table} AS stored"
    if version == 1 and table == "external_subhaloes":
        physical = _PHYSICAL_RADII.read_text(encoding="utf-8").replace(
            f"FROM {table}", f"FROM catalogue.{table}"
        )
        source += f" LEFT JOIN (\n{physical}) AS physical"
        source += " ON physical.finder = stored.finder AND physical.snapshot = stored.snapshot"
    columns = stored | current  # in the stored order, with any that the user added
    selected = []
    for name, column in columns.items():
        # Unqualified, a column would clash with a macro's parameter of the same name.
        plain = f"stored.{identifier(name)}" if name in stored else column.default or "NULL"
        selected.append(f"CAST({values.get((table, name), plain)} AS {column.kind}) AS {identifier(name)}")
    statements = [
        f"CREATE TEMPORARY VIEW {table} AS SELECT {', '.join(selected)} FROM {source}",
        f"COMMENT ON VIEW temp.{table} IS {literal(comment)}",
        *(
            f"COMMENT ON COLUMN temp.{table}.{identifier(name)} IS {literal(column.comment)}"
            for name, column in columns.items()
        ),
    ]
    connection.execute(";".join(statements))
