"""What a subhalo reads beside its mapped columns: measured values, and its particle list."""

from typing import TYPE_CHECKING, Any

from hbt_db.errors import HbtError
from hbt_db.query.extra_columns import MEASURED_TABLES
from hbt_db.query.running import querying

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray


def measured(subhalo: Any) -> dict[str, dict[str, Any]]:
    """By table and column. They are read for a whole track at once, and again if the file has changed."""
    path = subhalo.catalogue.path
    changed = path.stat().st_mtime_ns if path.exists() else None
    cache = subhalo._session.info.setdefault("measured", {})
    if subhalo.track_id not in cache or cache[subhalo.track_id][0] != changed:
        cache[subhalo.track_id] = (changed, _read_track(subhalo))
    _, tables = cache[subhalo.track_id]
    return {table: dict(rows.get(subhalo.snapshot, rows[None])) for table, rows in tables.items()}


def _read_track(subhalo: Any) -> dict[str, dict[int | None, dict[str, Any]]]:
    """Each table's rows by snapshot. Under None is the row of a subhalo that has none."""
    tables: dict[str, dict[int | None, dict[str, Any]]] = {}
    with querying(subhalo.catalogue.path) as connection:
        for table in MEASURED_TABLES:
            rows = connection.sql(
                f"SELECT * EXCLUDE (track_id) FROM {table} WHERE track_id = ?", params=[subhalo.track_id]
            )
            names = rows.columns[1:]
            tables[table] = {None: dict.fromkeys(names)}
            for snapshot, *values in rows.fetchall():
                tables[table][snapshot] = dict(zip(names, values, strict=True))
    return tables


def particle_ids(subhalo: Any) -> "NDArray[np.uint64]":
    lists = subhalo.catalogue.sql(
        "SELECT particle_ids FROM bound_particles WHERE snapshot = ? AND track_id = ?",
        [subhalo.snapshot, subhalo.track_id],
    )
    if not len(lists):
        raise HbtError(
            f"{subhalo.catalogue.path}: the particle list of track {subhalo.track_id} was not kept in "
            f"snapshot {subhalo.snapshot}.\nUse a traced snapshot with has_all_particle_lists."
        )
    return lists["particle_ids"][0]
