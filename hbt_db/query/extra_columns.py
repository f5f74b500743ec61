"""`columns=`: any stored column of a subhalo, beside the rows of a named query that lists subhaloes."""

from collections.abc import Mapping
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.query.files import Query
from hbt_db.settings.words import did_you_mean
from hbt_db.store.fetching import OURS
from hbt_db.store.schema.relations import BY_SUBHALO
from hbt_db.store.text import identifier

_OUR_TABLES = ("subhaloes", "sources", *BY_SUBHALO)


def with_columns(connection: DuckDBPyConnection, query: Query, values: Mapping[str, Any], wanted: Any) -> str:
    """The SQL of a query with the `wanted` columns added. A history also gets all the user's properties."""
    # In the queries that compare us with a finder, `track_id` is ours.
    finder = query.parameters.get("finder")
    is_ours = not finder or finder.kind not in ("FINDER", "TREES") or values["finder"] == OURS
    names = wanted if isinstance(wanted, list) else str(wanted or "").replace(",", " ").split()
    added = _find(connection, query, names, _OUR_TABLES if is_ours else ("external_subhaloes",))
    if query.name == "branch_history" and is_ours:
        added += [("properties", name) for name in _columns(connection, "properties")]
    if not added:
        return query.sql

    present = connection.sql(f"FROM ({query.sql}\n) LIMIT 0", params=values).columns
    if "track_id" not in present or ("snapshot" not in present and values.get("snapshot") is None):
        raise HbtError(f"{query.name}: its rows are not subhaloes, so it takes no columns.\nLeave them out.")
    snapshot = "listed.snapshot" if "snapshot" in present else "$snapshot"
    joins = [
        f"LEFT JOIN {table} ON {table}.snapshot = {snapshot} AND {table}.track_id = listed.track_id"
        + ("" if is_ours else f" AND {table}.finder = $finder")
        for table in dict(added)
    ]
    items, taken = ["listed.* EXCLUDE (_place)"], {name.lower() for name in present}
    for table, name in dict.fromkeys(added):
        if name.lower() not in taken:
            items.append(f"{table}.{identifier(name)}")
            taken.add(name.lower())
        elif table == "properties":  # a user's property may be called `distance`, too
            items.append(f"{table}.{identifier(name)} AS {identifier(f'{table}.{name}')}")
    return f"""SELECT {", ".join(items)}
               FROM (SELECT *, row_number() OVER () AS _place FROM ({query.sql}\n)) AS listed
               {" ".join(joins)} ORDER BY _place"""


def _columns(connection: DuckDBPyConnection, table: str) -> list[str]:
    return [name for name in connection.sql(f"FROM {table}").columns if name not in ("snapshot", "track_id")]


def _find(
    connection: DuckDBPyConnection, query: Query, names: list[str], tables: tuple[str, ...]
) -> list[tuple[str, str]]:
    """Each name, after the first of the tables that has it."""
    homes = {name: table for table in reversed(tables) if names for name in _columns(connection, table)}
    for name in set(names).difference(homes):
        nearest = did_you_mean(name, homes)
        raise HbtError(f"{query.name}: no column {name}.{nearest}\nChoose from: {', '.join(sorted(homes))}.")
    return [(homes[name], name) for name in names]
