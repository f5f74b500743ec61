"""A step's results, as the columns of the catalogue's tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hbt_db.compute.arrays import F64, I64, Array, Ragged, Records, follow, or_null
from hbt_db.engine.context import Context
from hbt_db.engine.linking.events import event_rows, link_rows
from hbt_db.engine.linking.link import Linked
from hbt_db.engine.routing.route import Routed
from hbt_db.engine.state import ALIVE, History
from hbt_db.engine.unbinding.properties import COLUMNS
from hbt_db.model.periodic import stored_positions
from hbt_db.spatial.overdensity import radius_of

Columns = dict[str, Any]

_SPHERES = ("200c", "200m", "_vir")


@dataclass(frozen=True)
class Rows:
    """One snapshot's changes to the catalogue, but for particle lists."""

    tables: dict[str, Columns]
    history: History
    former_centrals: I64  # rows of the last history that were at rank 0, and no longer are


def _axes(prefix: str, vectors: Array) -> Columns:
    return {prefix + axis: or_null(vectors[:, k]) for k, axis in enumerate("xyz")}


def _lists(table: Array) -> Ragged:
    return Ragged(table.ravel(), np.arange(len(table) + 1) * table.shape[1])


def _groups_of_subhaloes(linked: Linked) -> Array:
    hosts = linked.found.subhaloes["host"]
    return np.where(linked.found.hosts["is_group"][hosts], hosts, -1)


def _group_ids(linked: Linked, groups: Array) -> Array:
    """The input's own labels."""
    return or_null(follow(linked.routed.plan.groups.ids, np.maximum(groups, -1)))


def _hosts(context: Context, linked: Linked, sphere_masses: F64) -> Columns:
    subhaloes, group_ids = linked.found.subhaloes, linked.routed.plan.groups.ids
    n_groups = len(group_ids)
    groups = linked.found.hosts[:n_groups]
    groups_of_subhaloes = _groups_of_subhaloes(linked)
    centrals = np.flatnonzero((groups_of_subhaloes >= 0) & (subhaloes["rank"] == 0))
    with_central = subhaloes["host"][centrals]
    central_ids = np.full(n_groups, -1)
    central_ids[with_central] = linked.living["track_id"][centrals]
    centres = groups["position"].copy()
    centres[with_central] = linked.found.properties["position"][centrals]
    radii = radius_of(sphere_masses[:, :-1], context.densities())
    return {
        "host_id": group_ids,
        "central_track_id": or_null(central_ids),
        "n_subhaloes": np.bincount(groups_of_subhaloes[groups_of_subhaloes >= 0], minlength=n_groups),
        "n_particles": groups["n_particles"],
        "m_fof": groups["mass"],
        **_axes("", stored_positions(centres, context.box)),
        **_axes("v", groups["velocity"]),
        **{f"m{name}": or_null(sphere_masses[:, k]) for k, name in enumerate(_SPHERES)},
        **{f"r{name}": or_null(radii[:, k]) for k, name in enumerate(_SPHERES)},
        "contamination": or_null(sphere_masses[:, -1]),
    }


def _subhaloes(context: Context, linked: Linked) -> Columns:
    tracks, found = linked.living, linked.found
    measured = found.properties
    boundary_types = [kind for kind in context.simulation.boundary_types if kind < context.n_types]
    return {
        **{name: tracks[name] for name in ("track_id", "rank", "m_peak", "v_peak")},
        **{name: or_null(np.ascontiguousarray(measured[name])) for name in COLUMNS},
        "host_id": _group_ids(linked, _groups_of_subhaloes(linked)),
        "parent_track_id": or_null(follow(tracks["track_id"], tracks["parent"])),
        "depth": found.subhaloes["depth"],
        **_axes("", stored_positions(measured["position"], context.box)),
        **_axes("v", measured["velocity"]),
        **_axes("j", measured["j"]),
        "m_boundary": found.m_by_type[:, boundary_types].sum(axis=1),
        "spin_is_limit": measured["kinetic_energy"] + measured["potential_energy"] >= 0,
        "n_bound_by_type": _lists(found.n_by_type),
        "m_bound_by_type": _lists(found.m_by_type),
    }


def _sources(linked: Linked) -> Columns:
    names = ("n_source", "core_fraction", "n_reserve", "replaced_snapshot")
    return {"track_id": linked.living["track_id"], **{name: linked.found.subhaloes[name] for name in names}}


def _sat_of_sat(tracks: Records) -> Columns:
    """Each satellite with its parent, then with its parent's parent, and so on."""
    satellites = [np.flatnonzero(tracks["parent"] >= 0)]
    ancestors = [tracks["parent"][satellites[0]]]
    while len(satellites[-1]):
        above = tracks["parent"][ancestors[-1]]
        satellites.append(satellites[-1][above >= 0])
        ancestors.append(above[above >= 0])
    return {
        "track_id": tracks["track_id"][np.concatenate(satellites)],
        "ancestor_track_id": tracks["track_id"][np.concatenate(ancestors)],
        "levels": np.repeat(np.arange(len(satellites)) + 1, [len(level) for level in satellites]),
    }


def _orphans(context: Context, linked: Linked) -> Columns:
    rows = np.flatnonzero((linked.ties.statuses != ALIVE) & context.physics.orphans)
    leaders = linked.routed.leaders.take(rows)
    return {
        "track_id": linked.before["track_id"][rows],
        "host_id": _group_ids(linked, linked.routed.groups_of_voters[rows, 0]),
        "most_bound_id": linked.before["voters"][rows, 0],
        **_axes("", stored_positions(leaders["position"], context.box)),
        **_axes("v", leaders["velocity"]),
        "carrier_track_id": or_null(follow(linked.living["track_id"], linked.carriers[rows])),
    }


def _snapshot(context: Context, routed: Routed) -> Columns:
    epoch = context.epoch
    values = {
        "scale_factor": float(epoch.scale_factor),
        "redshift": 1 / epoch.scale_factor - 1,
        "time": float(epoch.time),
        "hubble": float(epoch.hubble),
        "softening": context.softening / epoch.scale_factor,
        "n_particles": epoch.n_particles,
        "n_missing": routed.n_missing,
        "n_missing_cores": routed.n_missing_cores,
    }
    optional = {
        "critical_density": epoch.critical_density or np.nan,
        "virial_overdensity": context.virial_overdensity,
    }
    return {name: np.array([value]) for name, value in values.items()} | {
        name: or_null(np.array([value])) for name, value in optional.items()
    }


def make_rows(context: Context, linked: Linked, sphere_masses: F64) -> Rows:
    number = context.epoch.number
    tables = {
        "snapshots": _snapshot(context, linked.routed),
        "hosts": _hosts(context, linked, sphere_masses),
        "subhaloes": _subhaloes(context, linked),
        "sources": _sources(linked),
        "sat_of_sat": _sat_of_sat(linked.living),
        "orphans": _orphans(context, linked),
    }
    for columns in tables.values():
        columns["snapshot"] = np.full(len(next(iter(columns.values()))), number, np.int32)
    tables |= {"links": link_rows(linked, number), "events": event_rows(linked, number)}

    before, successors = linked.before, linked.ties.successors
    was_alive = before["status"] == ALIVE
    is_central_now = follow(linked.living["rank"], successors) == 0
    return Rows(
        tables=tables,
        history=linked.history,
        former_centrals=np.flatnonzero(was_alive & (before["rank"] == 0) & ~is_central_now),
    )
