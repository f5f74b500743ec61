"""What a subhalo has beside its mapped columns: measured values, and its card in Jupyter."""

from typing import Any

from hbt_db.query import display
from hbt_db.query.objects.base import values_html
from hbt_db.query.statements import querying
from hbt_db.store.fetching import records
from hbt_db.store.schema.relations import BY_SUBHALO, public_relations

_LEADING_COLUMNS = ["n_bound", "m_bound", "m_peak", "v_max", "r_half", "x", "y", "z"]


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


def subhalo_html(subhalo: Any) -> str:
    """Where it stands, what it weighs, and how its life goes."""
    epoch = subhalo.epoch
    when = [f"z = {round(epoch.redshift, 6) + 0:.3g}"] if epoch.hubble else []
    when += [] if epoch.time is None else [f"{epoch.time:.3g} Gyr"]
    others = [column.name for column in subhalo.__table__.columns if column.name not in _LEADING_COLUMNS]
    with querying(subhalo.catalogue.path) as connection:
        relations = public_relations(connection)
    known = [
        (name, value, relations[table].columns[name])
        for table, values in measured(subhalo).items()
        for name, value in values.items()
        if value is not None
    ]
    return display.page(
        display.heading(f"Track {subhalo.track_id} in snapshot {subhalo.snapshot}", ", ".join(when)),
        display.paragraph(f"{_place(subhalo)} {_life(subhalo.track)}"),
        subhalo._values_html(_LEADING_COLUMNS),
        display.folded(f"{len(others)} more columns", subhalo._values_html(others)),
        display.folded(f"{len(known)} measured", values_html(known)) if known else "",
    )


def _place(subhalo: Any) -> str:
    if subhalo.host_id is None:
        return "A quasi-halo, in no FoF group."
    role = f"A satellite of track {subhalo.parent_track_id}" if subhalo.rank else "The central"
    return f"{role}, of rank {subhalo.rank} among the {subhalo.host.n_subhaloes:,} in host {subhalo.host_id}."


def _life(track: Any) -> str:
    steps = {
        "Born in snapshot": track.birth_snapshot,
        "first a satellite in": track.first_infall_snapshot,
        "heaviest in": track.m_peak_snapshot,
        "alive in" if track.fate == "alive" else f"{track.fate} after": track.last_snapshot,
        "merged into track": track.descendant_track_id,
    }
    return ", ".join(f"{words} {number}" for words, number in steps.items() if number is not None) + "."
