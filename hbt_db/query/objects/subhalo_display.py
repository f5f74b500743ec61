"""A subhalo in Jupyter: where it stands, what it weighs, and how its life goes."""

from typing import Any

from hbt_db.query import display
from hbt_db.query.objects import stored
from hbt_db.query.objects.base import values_html
from hbt_db.query.output import cell
from hbt_db.query.running import querying
from hbt_db.store.schema.relations import public_relations

_LEADING_COLUMNS = ["n_bound", "m_bound", "m_peak", "v_max", "r_half", "x", "y", "z"]


def subhalo_html(subhalo: Any) -> str:
    epoch = subhalo.epoch
    when = [f"z = {round(epoch.redshift, 6) + 0:.3g}"] if epoch.hubble else []
    when += [] if epoch.time is None else [f"{epoch.time:.3g} Gyr"]
    title = display.heading(f"Track {subhalo.track_id} in snapshot {subhalo.snapshot}", ", ".join(when))
    others = [column.name for column in subhalo.__table__.columns if column.name not in _LEADING_COLUMNS]
    return display.page(
        title,
        display.paragraph(f"{_place(subhalo)} {_life(subhalo)}"),
        subhalo._columns_html(_LEADING_COLUMNS),
        display.folded(f"{len(others)} more columns", subhalo._columns_html(others)),
        _measured_html(subhalo),
    )


def _place(subhalo: Any) -> str:
    if subhalo.host_id is None:
        return "A quasi-halo, in no FoF group."
    if subhalo.rank == 0:
        n = subhalo.host.n_subhaloes - 1
        return f"The central of host {subhalo.host_id}, with {n:,} satellite{'' if n == 1 else 's'}."
    return (
        f"A satellite of track {subhalo.parent_track_id}, of rank {subhalo.rank} in host {subhalo.host_id}."
    )


def _life(subhalo: Any) -> str:
    if (track := subhalo.track) is None:
        return ""
    steps = [f"Born in snapshot {track.birth_snapshot}"]
    if track.first_infall_snapshot is not None:
        steps.append(f"first a satellite in {track.first_infall_snapshot}")
    steps.append(f"heaviest in {track.m_peak_snapshot}")
    steps.append(f"{track.fate} {'in' if track.fate == 'alive' else 'after'} {track.last_snapshot}")
    if track.descendant_track_id is not None:
        steps.append(f"merged into track {track.descendant_track_id}")
    return ", ".join(steps) + "."


def _measured_html(subhalo: Any) -> str:
    known = [
        (table, name, value)
        for table, values in stored.measured(subhalo).items()
        for name, value in values.items()
        if value is not None
    ]
    if not known:
        return ""
    with querying(subhalo.catalogue.path) as connection:
        relations = public_relations(connection)
    lines = []
    for table, name, value in known:
        column = relations[table].columns[name]
        lines.append((name, cell(value), column.unit, column.description))
    return display.folded(f"{len(lines)} measured", values_html(lines))
