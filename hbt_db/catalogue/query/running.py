"""Running SQL and named queries on a catalogue, read-only."""

import re
import shlex
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from hbt_db.catalogue.connection import PathLike, reading
from hbt_db.catalogue.query.files import Query, load_query
from hbt_db.catalogue.query.parameters import read_values, resolve_values
from hbt_db.catalogue.query.result import Result, collect
from hbt_db.catalogue.text import literal
from hbt_db.errors import HbtError, HbtWarning

SqlParameters = Sequence[Any] | Mapping[str, Any] | None

_USES_INDEX = re.compile(
    r"\b(from|join)\s+(tracks|tree_nodes|mergers|_branch|branch_history|progenitors|descendants)\b", re.I
)


@dataclass(frozen=True)
class PlannedQuery:
    """A named query that has not run yet, so that its rows can be streamed."""

    rows: DuckDBPyRelation
    parameters: dict[str, Any]  # every one, as settled
    note: str | None  # which snapshot was picked, if the caller named none


def run_query(path: PathLike, name: str, /, **parameters: Any) -> Result:
    with querying(path) as connection:
        return collect(plan_query(connection, path, name, parameters).rows)


def run_sql(path: PathLike, statement: str, parameters: SqlParameters = None) -> Result:
    with querying(path) as connection:
        return collect(prepare_sql(connection, path, statement, parameters))


@contextmanager
def querying(path: PathLike) -> Iterator[DuckDBPyConnection]:
    """A connection for what the user asks, so that any failure of the SQL is theirs to hear of."""
    try:
        with reading(path) as connection:
            yield connection
    except duckdb.Error as error:
        if "read-only mode" in str(error):
            raise HbtError(
                f"{path}: queries open it read-only, and this one would change it.\n"
                "Use CREATE TEMP TABLE, or save the result to a file."
            ) from error
        raise HbtError(f"{path}: {error}") from error


def plan_query(
    connection: DuckDBPyConnection, path: PathLike, name: str, given: Mapping[str, Any]
) -> PlannedQuery:
    query = load_query(name)
    asked = read_values(query, given)
    if _USES_INDEX.search(query.sql) and index_is_missing(connection):
        raise HbtError(missing_index_message(path))
    values = resolve_values(connection, Path(path), query, asked)
    rows = connection.sql(_with_values(query, values))
    return PlannedQuery(rows, values, _snapshot_note(connection, asked, values.get("snapshot")))


def prepare_query(
    connection: DuckDBPyConnection, path: PathLike, name: str, given: Mapping[str, Any]
) -> DuckDBPyRelation:
    return plan_query(connection, path, name, given).rows


def _with_values(query: Query, values: Mapping[str, Any]) -> str:
    typed = {n: f"CAST({literal(values[n])} AS {p.sql_type})" for n, p in query.parameters.items()}
    return query.with_values(typed)


def _snapshot_note(
    connection: DuckDBPyConnection, asked: Mapping[str, Any], snapshot: int | None
) -> str | None:
    if snapshot is None or asked["snapshot"] is not None:
        return None
    [(redshift, time, expanding)] = connection.execute(
        f"SELECT redshift, time, expanding FROM snapshots, simulation WHERE snapshot = {literal(snapshot)}"
    ).fetchall()
    epoch = f"z = {round(redshift, 6) + 0:.3g}" if expanding else f"{time:.4g} Gyr"
    reason = "the last" if asked["redshift"] is None else f"the nearest to z = {asked['redshift']:g}"
    return f"snapshot {snapshot} ({epoch}), {reason}"


def prepare_sql(
    connection: DuckDBPyConnection, path: PathLike, statement: str, parameters: SqlParameters = None
) -> DuckDBPyRelation | None:
    """Likewise for the user's SQL. None stands for a statement that returns nothing, such as COPY."""
    if not connection.extract_statements(statement):
        raise HbtError(f'{path}: the SQL is empty.\nTry "SHOW TABLES".')
    if _USES_INDEX.search(statement) and index_is_missing(connection):
        warnings.warn(missing_index_message(path), HbtWarning, stacklevel=4)
    return connection.sql(statement, params=parameters)


def index_is_missing(connection: DuckDBPyConnection) -> bool:
    def has_rows(table: str) -> bool:
        return bool(connection.execute(f"SELECT 1 FROM {table} LIMIT 1").fetchall())

    return not has_rows("tracks") and has_rows("subhaloes")  # in this order: a large table is slow to open


def missing_index_message(path: PathLike) -> str:
    return (
        f"{path}: its trace was cut short, so tracks and tree_nodes are still empty.\n"
        f"Finish it by repeating: hbt-db trace RUN -o {shlex.quote(str(path))}"
    )
