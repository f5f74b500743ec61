"""Running SQL and named queries on a catalogue, read-only."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.query.arguments import lent_tables, plain
from hbt_db.query.collecting import collect_query, collect_sql
from hbt_db.query.extra_columns import with_columns
from hbt_db.query.files import load_query
from hbt_db.query.parameters import resolve_values
from hbt_db.query.planned import PlannedQuery
from hbt_db.query.result import Result
from hbt_db.query.values import read_values
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.coverage import measured_tables_read, shortfall

SqlParameters = Sequence[Any] | Mapping[str, Any] | None


def run_query(path: PathLike, name: str, /, **parameters: Any) -> Result:
    with querying(path) as connection:
        return collect_query(connection, plan_query(connection, path, name, parameters))


def run_sql(
    path: PathLike, statement: str, parameters: SqlParameters = None, tables: Mapping[str, Any] | None = None
) -> Result:
    with querying(path) as connection, lent_tables(connection, tables or {}):
        result = collect_sql(connection, statement, prepare_sql(connection, path, statement, parameters))
        if connection.extract_statements(statement)[-1].type == duckdb.StatementType.CREATE:
            warnings.warn(
                f"{path}: what this SQL created is gone, as each call has a connection of its own.\n"
                "To keep it, run the SQL on connection = catalogue.connect().",
                HbtWarning,
                stacklevel=3,
            )
        return result


@contextmanager
def querying(path: PathLike) -> Iterator[DuckDBPyConnection]:
    """A connection for what the user asks."""
    with users_failures(path), reading(path) as connection:
        yield connection


@contextmanager
def users_failures(path: PathLike) -> Iterator[None]:
    """Any failure of the user's SQL is theirs to hear of."""
    try:
        yield
    except duckdb.Error as error:
        if "read-only mode" in str(error):
            raise HbtError(
                f"{path}: queries open it read-only, and this one would change it.\n"
                "Use CREATE TEMP TABLE, which lasts as long as its connection, or save the result to a file."
            ) from error
        raise HbtError(f"{path}: {error}") from error


def plan_query(
    connection: DuckDBPyConnection, path: PathLike, name: str, given: Mapping[str, Any]
) -> PlannedQuery:
    query = load_query(name)
    parameters = plain(given)
    columns = parameters.pop("columns", None)
    asked = read_values(query, parameters)
    values = resolve_values(connection, Path(path), query, asked)
    note = _snapshot_note(connection, asked, values.get("snapshot"))
    sql = with_columns(connection, query, values, columns)
    return PlannedQuery(name, connection.sql(sql, params=values), sql, values, note)


def _snapshot_note(
    connection: DuckDBPyConnection, asked: Mapping[str, Any], snapshot: int | None
) -> str | None:
    if snapshot is None or asked["snapshot"] is not None:
        return None
    [(redshift, time, expanding, last)] = connection.execute(
        "SELECT redshift, time, expanding, (SELECT max(snapshot) FROM snapshots) "
        "FROM snapshots, simulation WHERE snapshot = ?",
        [snapshot],
    ).fetchall()
    epoch = f"z = {round(redshift, 6) + 0:.3g}" if expanding else f"{time:.4g} Gyr"
    if asked["redshift"] is not None:
        reason = f"the nearest to z = {asked['redshift']:g}"
    elif snapshot == last:
        reason = "the last"
    else:
        reason = f"the last that has the data for this query; the catalogue reaches {last}"
    return f"snapshot {snapshot} ({epoch}), {reason}"


def prepare_sql(
    connection: DuckDBPyConnection, path: PathLike, statement: str, parameters: SqlParameters = None
) -> DuckDBPyRelation | None:
    """Likewise for the user's SQL. None stands for a statement that returns nothing, such as COPY."""
    statements = connection.extract_statements(statement)
    if not statements:
        raise HbtError(f'{path}: the SQL is empty.\nTry "SHOW TABLES".')
    *earlier, last = statements
    for each in earlier:
        _warn_of_unmeasured(connection, path, each.query)
        connection.execute(each)
    _warn_of_unmeasured(connection, path, last.query, plain(parameters))
    return connection.sql(last, params=plain(parameters))


def _warn_of_unmeasured(
    connection: DuckDBPyConnection, path: PathLike, statement: str, values: Any = None
) -> None:
    """SQL gets the rows that there are, as in any client. Their absence must not look like a finding."""
    for table in measured_tables_read(connection, statement, values):
        if message := shortfall(connection, Path(path), table):
            warnings.warn(message, HbtWarning, stacklevel=5)
