"""Plans a named query: settles its parameters, and says which snapshot it has picked."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from hbt_db.query.extra_columns import with_columns
from hbt_db.query.files import load_query
from hbt_db.query.parameters import Resolver
from hbt_db.query.statements import plain
from hbt_db.query.values import read_values
from hbt_db.store.connection import PathLike


class PlannedQuery(NamedTuple):
    rows: DuckDBPyRelation
    sql: str
    parameters: dict[str, Any]  # every one, as settled
    note: str | None  # which snapshot was picked, if the caller named none


def plan_query(
    connection: DuckDBPyConnection, path: PathLike, name: str, given: Mapping[str, Any]
) -> PlannedQuery:
    query, parameters = load_query(name), plain(given)
    columns = parameters.pop("columns", None)
    asked = read_values(query, parameters)
    values = Resolver(connection, Path(path), query, dict(asked)).resolve()
    is_picked = values.get("snapshot") is not None and asked["snapshot"] is None
    note = _snapshot_note(connection, values["snapshot"], asked["redshift"]) if is_picked else None
    sql = with_columns(connection, query, values, columns)
    return PlannedQuery(connection.sql(sql, params=values), sql, values, note)


def _snapshot_note(connection: DuckDBPyConnection, snapshot: int, wanted_redshift: float | None) -> str:
    [(redshift, time, expanding, last)] = connection.execute(
        "SELECT redshift, time, expanding, (SELECT max(snapshot) FROM snapshots) "
        "FROM snapshots, simulation WHERE snapshot = ?",
        [snapshot],
    ).fetchall()
    epoch = f"z = {round(redshift, 6) + 0:.3g}" if expanding else f"{time:.4g} Gyr"
    if wanted_redshift is not None:
        reason = f"the nearest to z = {wanted_redshift:g}"
    elif snapshot == last:
        reason = "the last"
    else:
        reason = f"the last that has the data for this query; the catalogue reaches {last}"
    return f"snapshot {snapshot} ({epoch}), {reason}"
