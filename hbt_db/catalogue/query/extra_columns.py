"""`columns=`: any stored column of a subhalo, beside the rows of a named query that lists subhaloes."""

from collections.abc import Iterable, Mapping
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.catalogue.query.comments import declared_comments
from hbt_db.catalogue.query.files import Query, suggestion
from hbt_db.catalogue.query.parameters import OURS
from hbt_db.catalogue.text import identifier, literal
from hbt_db.errors import HbtError

# Each has at most one row for a (snapshot, track_id).
MEASURED_TABLES = ("halo_properties", "galaxies", "properties")
_OUR_TABLES = ("subhaloes", "sources", *MEASURED_TABLES)
_KEY = ("snapshot", "track_id")


def with_columns(
    connection: DuckDBPyConnection,
    query: Query,
    sql: str,
    values: Mapping[str, Any],
    wanted: str | Iterable[str] | None,
) -> str:
    """The SQL of a query with the `wanted` columns added. A history also gets all the user's properties."""
    finder = _whose_tracks(query, values)
    names = wanted.replace(",", " ").split() if isinstance(wanted, str) else list(wanted or [])
    if query.name == "branch_history" and finder == OURS:
        names += _homes(connection, ["properties"])
    if not names:
        return sql

    present = connection.sql(sql).columns
    if "track_id" not in present or ("snapshot" not in present and values.get("snapshot") is None):
        raise HbtError(f"{query.name}: its rows are not subhaloes, so it takes no columns.\nLeave them out.")
    homes = _homes(connection, _OUR_TABLES if finder == OURS else ["external_subhaloes"])
    added = {}
    for name in names:
        if name not in homes and name not in present:
            raise HbtError(
                f"{query.name}: no column {name}.{suggestion(name, homes)}\nChoose from: {', '.join(homes)}."
            )
        if name not in present:
            added[name] = (homes[name], name)
        elif homes.get(name) == "properties":  # a property may be called `distance`, too
            added[f"properties.{name}"] = (homes[name], name)

    snapshot = "listed.snapshot" if "snapshot" in present else literal(values["snapshot"])
    selected = "".join(
        f", {table}.{identifier(name)} AS {identifier(a)}" for a, (table, name) in added.items()
    )
    joins = "".join(
        f" LEFT JOIN {table} ON {table}.snapshot = {snapshot} AND {table}.track_id = listed.track_id"
        + ("" if finder == OURS else f" AND {table}.finder = {literal(finder)}")
        for table in dict(added.values())
    )
    return (
        f"SELECT listed.* EXCLUDE (_place){selected} "
        f"FROM (SELECT *, row_number() OVER () AS _place FROM ({sql}\n)) AS listed{joins} ORDER BY _place"
    )


def _whose_tracks(query: Query, values: Mapping[str, Any]) -> str:
    """In the queries that compare us with a finder, `track_id` is ours."""
    finder = query.parameters.get("finder")
    return values["finder"] if finder and finder.kind in ("FINDER", "TREES") else OURS


def _homes(connection: DuckDBPyConnection, tables: Iterable[str]) -> dict[str, str]:
    """The first of the tables that has each column."""
    homes: dict[str, str] = {}
    for table in tables:
        if table in declared_comments():
            for column in connection.table(table).columns:
                if column not in _KEY:
                    homes.setdefault(column, table)
    return homes
