"""Columns and particle lists of a catalogue, as arrays."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.compute.arrays import offsets_of
from hbt_db.store.text import literal

OURS = "hbt-db"  # the `finder` of our own subhaloes


def column(connection: DuckDBPyConnection, sql: str, parameters: Any = ()) -> list[Any]:
    return [value for (value,) in connection.execute(sql, parameters).fetchall()]


def records(connection: DuckDBPyConnection, sql: str) -> list[dict[str, Any]]:
    rows = connection.sql(sql)
    return [dict(zip(rows.columns, row, strict=True)) for row in rows.fetchall()]


def stack(table: Mapping[str, Any], *names: str) -> NDArray[np.float64]:
    return np.column_stack([table[name] for name in names]).astype(np.float64)


def box_size_of(connection: DuckDBPyConnection) -> float | None:
    return next(iter(column(connection, "SELECT box_size FROM simulation")), None)


def lack_of_particles(connection: DuckDBPyConnection, path: object, what: str) -> str | None:
    """The refusal for a catalogue that was converted from trees."""
    for finder in column(connection, "SELECT converted_from FROM simulation WHERE converted_from NOT NULL"):
        return (
            f"{path}: particles are needed for {what}, and it was converted from trees ({finder}).\n"
            "If you have the snapshots, trace them with: hbt-db trace RUN -o CAT"
        )
    return None


def in_list(numbers: Iterable[int]) -> str:
    return f"IN ({', '.join(f'{number:d}' for number in numbers) or 'NULL'})"


def subhaloes_of(finder: str, snapshot: int) -> str:
    """A subquery with the same columns for our subhaloes and imported ones."""
    if finder == OURS:
        return f"(SELECT track_id AS subhalo_id, * FROM subhaloes WHERE snapshot = {snapshot})"
    return f"(FROM external_subhaloes WHERE finder = {literal(finder)} AND snapshot = {snapshot})"


def lists_of(finder: str, snapshot: int) -> str:
    """Likewise, for subhalo_id and particle_ids."""
    if finder == OURS:
        return (
            f"(SELECT track_id AS subhalo_id, particle_ids FROM bound_particles WHERE snapshot = {snapshot})"
        )
    where = f"finder = {literal(finder)} AND snapshot = {snapshot}"
    return f"(SELECT subhalo_id, particle_ids FROM external_particles WHERE {where})"


def fetch_lists(
    connection: DuckDBPyConnection, sql: str, parameters: Sequence[Any] = ()
) -> tuple[dict[str, NDArray[Any]], NDArray[np.uint64], NDArray[np.int64]]:
    """A query's other columns, and its `particle_ids` lists as flat IDs and offsets."""
    connection.execute("SET arrow_large_buffer_size = true")
    table = connection.execute(sql, parameters).to_arrow_table()
    lists = table["particle_ids"].combine_chunks()
    others = {name: table[name].to_numpy() for name in table.column_names if name != "particle_ids"}
    offsets = offsets_of(lists.value_lengths().to_numpy())
    return others, lists.flatten().to_numpy(), offsets
