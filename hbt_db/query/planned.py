"""A named query between its planning and its rows."""

from typing import Any, NamedTuple

from duckdb import DuckDBPyRelation


class PlannedQuery(NamedTuple):
    """The rows of a named query, still in DuckDB, and what they answer."""

    name: str
    rows: DuckDBPyRelation
    sql: str
    parameters: dict[str, Any]  # every one, as settled
    note: str | None  # which snapshot was picked, if the caller named none
