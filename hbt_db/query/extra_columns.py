"""`columns=`: any stored column of a subhalo, beside the rows of a named query that lists subhaloes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.query.files import Query
from hbt_db.query.parameters import OURS
from hbt_db.settings.words import did_you_mean
from hbt_db.store.text import identifier

# Each has at most one row for a (snapshot, track_id).
MEASURED_TABLES = ("halo_properties", "galaxies", "environments", "properties")
_OUR_TABLES = ("subhaloes", "sources", *MEASURED_TABLES)


class Stored(NamedTuple):
    table: str
    column: str


def with_columns(connection: DuckDBPyConnection, query: Query, values: Mapping[str, Any], wanted: Any) -> str:
    """The SQL of a query with the `wanted` columns added. A history also gets all the user's properties."""
    finder = _whose_tracks(query, values)
    added = []
    if names := _names(wanted):
        added += _find(connection, query, names, _OUR_TABLES if finder == OURS else ("external_subhaloes",))
    if query.name == "branch_history" and finder == OURS:
        added += _columns(connection, "properties")
    if not added:
        return query.sql

    present = connection.sql(f"FROM ({query.sql}\n) LIMIT 0", params=values).columns
    if "track_id" not in present or ("snapshot" not in present and values.get("snapshot") is None):
        raise HbtError(f"{query.name}: its rows are not subhaloes, so it takes no columns.\nLeave them out.")
    snapshot = "listed.snapshot" if "snapshot" in present else "$snapshot"
    joins = []
    for table in dict.fromkeys(stored.table for stored in added):
        joins.append(
            f"LEFT JOIN {table} ON {table}.snapshot = {snapshot} AND {table}.track_id = listed.track_id"
        )
        if finder != OURS:
            joins.append(f"AND {table}.finder = $finder")
    return f"""SELECT {", ".join(["listed.* EXCLUDE (_place)", *_select_list(added, present)])}
               FROM (SELECT *, row_number() OVER () AS _place FROM ({query.sql}\n)) AS listed
               {" ".join(joins)}
               ORDER BY _place"""


def _whose_tracks(query: Query, values: Mapping[str, Any]) -> str:
    """In the queries that compare us with a finder, `track_id` is ours."""
    finder = query.parameters.get("finder")
    return values["finder"] if finder and finder.kind in ("FINDER", "TREES") else OURS


def _names(wanted: Any) -> list[str]:
    if wanted is None:
        return []
    if isinstance(wanted, list):
        return [str(name) for name in wanted]
    return str(wanted).replace(",", " ").split()


def _columns(connection: DuckDBPyConnection, table: str) -> list[Stored]:
    names = connection.sql(f"FROM {table}").columns
    return [Stored(table, name) for name in names if name not in ("snapshot", "track_id")]


def _find(
    connection: DuckDBPyConnection, query: Query, names: list[str], tables: tuple[str, ...]
) -> list[Stored]:
    """Each name in the first of the tables that has it."""
    known: dict[str, Stored] = {}
    for table in tables:
        for stored in _columns(connection, table):
            known.setdefault(stored.column, stored)
    for name in names:
        if name not in known:
            nearest = did_you_mean(name, known)
            raise HbtError(f"{query.name}: no column {name}.{nearest}\nChoose from: {', '.join(known)}.")
    return [known[name] for name in names]


def _select_list(added: list[Stored], present: list[str]) -> list[str]:
    taken = {name.lower() for name in present}
    items = []
    for table, column in dict.fromkeys(added):
        if column.lower() not in taken:
            items.append(f"{table}.{identifier(column)}")
            taken.add(column.lower())
        elif table == "properties":  # a user's property may be called `distance`, too
            items.append(f"{table}.{identifier(column)} AS {identifier(f'{table}.{column}')}")
    return items
