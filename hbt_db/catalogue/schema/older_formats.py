"""Shows a reader an older catalogue as it would be after migrating, without changing the file.

This release's tables are made, empty, in the connection's own memory. Those that the file lacks are found
there, and those that it stores otherwise are hidden behind temporary views.
"""

from collections import defaultdict
from typing import NamedTuple

from duckdb import DuckDBPyConnection

from hbt_db.catalogue.text import identifier, literal
from hbt_db.resources import MIGRATIONS, SCHEMA

_PHYSICAL_RADII = MIGRATIONS / "versions/format_2/physical_radii.sql"

# What migrating puts into a column, where that is not its stored value, its default or NULL.
_FORMAT_1_VALUES = {
    ("external_subhaloes", "r_max"): "r_max / coalesce(physical.scale_factor, 1)",
    ("external_subhaloes", "r_half"): "r_half / coalesce(physical.scale_factor, 1)",
}


class Column(NamedTuple):
    kind: str
    default: str | None
    comment: str | None


def lend_tables(connection: DuckDBPyConnection, version: int) -> None:
    connection.execute("USE memory")
    connection.execute((SCHEMA / "tables.sql").read_text(encoding="utf-8"))
    connection.execute("USE catalogue")
    current, stored = _columns(connection, "memory"), _columns(connection, "catalogue")
    shared = connection.execute(
        "SELECT table_name, comment FROM duckdb_tables() WHERE database_name = 'memory' "
        "AND table_name IN (SELECT table_name FROM duckdb_tables() WHERE database_name = 'catalogue')"
    ).fetchall()
    for table, comment in shared:
        connection.execute(f"DROP TABLE memory.{table}")
        is_users_own = not any(name in current[table] for name in list(stored[table])[:1])
        is_unchanged = all(stored[table].get(name) == column for name, column in current[table].items())
        if not (is_users_own or is_unchanged):
            _lend_view(connection, table, comment, current[table], stored[table], version)
    connection.execute("SET search_path = 'catalogue.main,memory.main'")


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
    source, values = f"catalogue.{table}", _FORMAT_1_VALUES if version == 1 else {}
    if version == 1 and table == "external_subhaloes":
        physical = _PHYSICAL_RADII.read_text(encoding="utf-8").replace(f"FROM {table}", f"FROM {source}")
        source += f" LEFT JOIN (\n{physical}) AS physical USING (finder, snapshot)"
    columns = stored | current  # in the stored order, with any that the user added
    selected = []
    for name, column in columns.items():
        plain = identifier(name) if name in stored else column.default or "NULL"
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
