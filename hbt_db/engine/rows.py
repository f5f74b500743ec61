"""A step's results, as the columns of the catalogue's tables."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I64, U64, Array, Ragged, follow, or_null
from hbt_db.engine.bodies import Context
from hbt_db.engine.events import event_rows, link_rows
from hbt_db.engine.link import Linked
from hbt_db.engine.members import TOTAL_COUNT, TOTAL_MASS, TOTAL_POSITION, TOTAL_VELOCITY
from hbt_db.engine.resolve import Resolved
from hbt_db.engine.route import Plan
from hbt_db.engine.state import ALIVE, History
from hbt_db.groups.overdensity import Spheres, radius_of
from hbt_db.model.periodic import stored_positions

Columns = dict[str, Any]


class Sightings(NamedTuple):
    """Where some particles are. Those missing from the snapshot have NaN and no host."""

    host_ids: I64
    positions: F64
    velocities: F32


@dataclass(frozen=True)
class Rows:
    """One snapshot's changes to the catalogue, but for particle lists."""

    tables: dict[str, Columns]
    history: History
    revived_ids: I64  # their merger links no longer hold
    former_centrals: I64  # rows of the last history that were at rank 0, and no longer are


def host_spheres(plan: Plan, found: Resolved) -> Spheres:
    """One sphere about each host's central."""
    hosted = plan.slots["unit"][found.lineage["slot"]] < len(plan.host_ids)
    centrals = found.properties[hosted & (found.lineage["rank"] == 0)]
    mass = centrals["m_bound"].copy()
    return Spheres(centrals["position"].copy(), mass, mass / centrals["n_bound"])


def orphan_particles(context: Context, linked: Linked) -> U64:
    return linked.before["core"][(linked.status != ALIVE) & context.physics.orphans, 0]


def _axes(prefix: str, vectors: Array) -> Columns:
    return {prefix + axis: or_null(vectors[:, k]) for k, axis in enumerate("xyz")}


def _lists(table: Array) -> Ragged:
    return Ragged(table.ravel(), np.arange(len(table) + 1) * table.shape[1])


def _hosts(context: Context, plan: Plan, found: Resolved, linked: Linked, sphere_masses: F64) -> Columns:
    n_hosts, totals = len(plan.host_ids), found.host_totals
    rows = np.flatnonzero((linked.units < n_hosts) & (found.lineage["rank"] == 0))
    hosts, centres = linked.units[rows], totals[:, TOTAL_POSITION:TOTAL_COUNT].copy()
    central_ids, masses = np.full(n_hosts, -1), np.full((n_hosts, 3), np.nan)
    central_ids[hosts], centres[hosts] = (
        linked.subhaloes["track_id"][rows],
        found.properties["position"][rows],
    )
    masses[hosts] = sphere_masses
    radii = radius_of(masses, context.densities())
    return {
        "host_id": plan.host_ids,
        "central_track_id": or_null(central_ids),
        "n_subhaloes": np.bincount(linked.units, minlength=n_hosts)[:n_hosts],
        "n_particles": totals[:, TOTAL_COUNT].astype(np.int64),
        "m_fof": totals[:, TOTAL_MASS],
        **_axes("", stored_positions(centres, context.box)),
        **_axes("v", totals[:, TOTAL_VELOCITY:TOTAL_POSITION]),
        **{f"m{name}": or_null(masses[:, k]) for k, name in enumerate(("200c", "200m", "_vir"))},
        **{f"r{name}": or_null(radii[:, k]) for k, name in enumerate(("200c", "200m", "_vir"))},
    }


def _subhaloes(context: Context, plan: Plan, found: Resolved, linked: Linked) -> Columns:
    tracks, measured = linked.subhaloes, found.properties
    scalars = [name for name in measured.dtype.names or () if not measured.dtype[name].shape]
    return {
        **{name: tracks[name] for name in ("track_id", "rank", "m_peak", "v_peak")},
        **{name: or_null(measured[name]) for name in scalars},
        "host_id": or_null(
            follow(plan.host_ids, np.where(linked.units < len(plan.host_ids), linked.units, -1))
        ),
        "parent_track_id": or_null(follow(tracks["track_id"], tracks["parent"])),
        "depth": found.lineage["depth"],
        **_axes("", stored_positions(measured["position"], context.box)),
        **_axes("v", measured["velocity"]),
        **_axes("j", measured["j"]),
        "n_bound_by_type": _lists(found.n_by_type),
        "m_bound_by_type": _lists(found.m_by_type),
    }


def _sat_of_sat(tracks: Array) -> Columns:
    below = above = np.arange(len(tracks))
    levels: list[Array] = []
    while not levels or len(below):
        above = tracks["parent"][above]
        below, above = below[above >= 0], above[above >= 0]
        levels.append(np.stack([below, above, np.full(len(below), len(levels) + 1)]))
    below, above, distance = np.concatenate(levels, axis=1)
    return {
        "track_id": tracks["track_id"][below],
        "ancestor_track_id": tracks["track_id"][above],
        "levels": distance,
    }


def _orphans(context: Context, linked: Linked, sightings: Sightings) -> Columns:
    rows = np.flatnonzero((linked.status != ALIVE) & context.physics.orphans)
    return {
        "track_id": linked.before["track_id"][rows],
        "host_id": or_null(sightings.host_ids),
        "most_bound_id": linked.before["core"][rows, 0],
        **_axes("", stored_positions(sightings.positions, context.box)),
        **_axes("v", sightings.velocities),
        "carrier_track_id": or_null(follow(linked.subhaloes["track_id"], linked.carrier[rows])),
    }


def _snapshot(context: Context, plan: Plan) -> Columns:
    epoch = context.epoch
    values = {
        "scale_factor": float(epoch.scale_factor),
        "redshift": 1 / epoch.scale_factor - 1,
        "time": float(epoch.time),
        "hubble": float(epoch.hubble),
        "softening": context.softening / epoch.scale_factor,
        "n_particles": epoch.n_particles,
        "n_missing": plan.n_missing,
        "n_missing_cores": plan.n_missing_cores,
    }
    optional = {
        "critical_density": epoch.critical_density or np.nan,
        "virial_overdensity": context.virial_overdensity,
    }
    return {name: np.array([value]) for name, value in values.items()} | {
        name: or_null(np.array([value])) for name, value in optional.items()
    }


def make_rows(
    context: Context, plan: Plan, found: Resolved, linked: Linked, sphere_masses: F64, sightings: Sightings
) -> Rows:
    """`sphere_masses` answers `host_spheres`, and `sightings` answers `orphan_particles`."""
    number, before, tracks = context.epoch.number, linked.before, linked.subhaloes
    source_columns = ("n_source", "core_fraction", "n_reserve", "replaced_snapshot")
    tables = {
        "snapshots": _snapshot(context, plan),
        "hosts": _hosts(context, plan, found, linked, sphere_masses),
        "subhaloes": _subhaloes(context, plan, found, linked),
        "sources": {"track_id": tracks["track_id"], **{name: found.lineage[name] for name in source_columns}},
        "sat_of_sat": _sat_of_sat(tracks),
        "orphans": _orphans(context, linked, sightings),
    }
    for columns in tables.values():
        columns["snapshot"] = np.full(len(next(iter(columns.values()))), number, np.int32)
    tables |= {"links": link_rows(linked, number), "events": event_rows(linked, number)}
    was_alive = before["status"] == ALIVE
    former = np.flatnonzero(
        was_alive & (before["rank"] == 0) & (follow(tracks["rank"], linked.successor) != 0)
    )
    revived = before["track_id"][~was_alive & (linked.successor >= 0)]
    return Rows(tables, linked.history, revived, former)
