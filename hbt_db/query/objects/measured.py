"""What a subhalo has beside its mapped columns: measured values."""

from collections.abc import Iterator
from typing import Any

from hbt_db.query.statements import querying
from hbt_db.store.fetching import records
from hbt_db.store.schema.relations import BY_SUBHALO, Column, public_relations


def measured(subhalo: Any) -> dict[str, dict[str, Any]]:
    """By table and column. They are read for a whole track at once, and again if the file has changed."""
    path, cache = subhalo.catalogue.path, subhalo._session.info.setdefault("measured", {})
    key = subhalo.track_id, path.exists() and path.stat().st_mtime_ns
    if key not in cache:
        with querying(path) as connection:
            cache[key] = {table: _by_snapshot(connection, table, subhalo.track_id) for table in BY_SUBHALO}
    return {table: dict(rows.get(subhalo.snapshot, rows[None])) for table, rows in cache[key].items()}


def _by_snapshot(connection: Any, table: str, track_id: int) -> dict[int | None, dict[str, Any]]:
    """Under None is a row of NULLs, for a subhalo that has none."""
    rows = f"SELECT * EXCLUDE (track_id) FROM {table} WHERE track_id = {track_id:d}"
    found = records(connection, f"{rows} UNION ALL BY NAME SELECT NULL AS snapshot")
    return {row.pop("snapshot"): row for row in found}


def described(subhalo: Any) -> Iterator[tuple[str, Any, Column]]:
    """The values that it has, each with its name and column."""
    with querying(subhalo.catalogue.path) as connection:
        relations = public_relations(connection)
    for table, values in measured(subhalo).items():
        yield from ((n, v, relations[table].columns[n]) for n, v in values.items() if v is not None)
