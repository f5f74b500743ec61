"""What orbits need from the particles: the cores of subhaloes and orphans, and the mass about hosts."""

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, I64, offsets_of
from hbt_db.measure.haloes.properties import core_states
from hbt_db.measure.measurement import Columns, Measurement, components
from hbt_db.measure.orbits.integration import RADII
from hbt_db.measure.orbits.potential import halo_size
from hbt_db.measure.scene import Scene
from hbt_db.measure.sites import Sites
from hbt_db.model.constants import G
from hbt_db.model.periodic import separation, stored_positions
from hbt_db.store.fetching import stack

_FEWEST_FOR_PROFILE = 100  # with fewer particles, a measured profile is no better than NFW's
_ORPHAN_CORE = 32  # particles
_DISPERSED = 2  # r_core over the last r_half
_ROUNDS = 3
_CORES_PER_TASK = 512
_REACH_OVER_R_HALF = 20  # of an orphan's core; particles beyond it take longer to find


def _anchors(scene: Scene) -> Columns:
    offsets, velocities = scene.shared(core_states)
    # Where its list was not kept, a subhalo stands for its own core.
    velocity_offsets = np.nan_to_num(velocities - stack(scene.subhaloes, "vx", "vy", "vz"))
    offsets = np.nan_to_num(offsets)
    return {
        "track_id": scene.ids,
        **components("d", offsets),
        **components("dv", velocity_offsets),
        "circular_speeds": _circular_speeds(scene, scene.centres + offsets),
    }


def _circular_speeds(scene: Scene, centres: F64) -> pa.Array:
    subhaloes = scene.subhaloes
    is_resolved = (subhaloes["n_bound"] >= _FEWEST_FOR_PROFILE) & (subhaloes["r_half"] > 0)
    is_large = is_resolved & (subhaloes["rank"] == 0)
    radii = halo_size(subhaloes["r200m"], subhaloes["r_half"])[is_large, None] * RADII
    edges = np.minimum(radii, scene.box / 2 or np.inf)  # a larger sphere would overlap itself
    _, enclosed = scene.matter.tree.sum_spheres(stored_positions(centres[is_large], scene.box), edges)
    speeds = np.sqrt(G * enclosed / (scene.epoch.scale_factor * radii))
    lists = offsets_of(is_large * len(RADII))
    return pa.LargeListArray.from_arrays(lists, speeds.ravel(), mask=pa.array(~is_large))


# Snapshots up to a given one whose new orphans are not in `_last_cores`, each with the snapshot before it.
_UNSEARCHED = """
FROM (SELECT snapshot, lag(snapshot) OVER (ORDER BY snapshot) AS previous FROM snapshots)
WHERE snapshot <= ? AND snapshot > (SELECT coalesce(max(snapshot), -1) FROM _last_cores) AND previous NOT NULL
ORDER BY snapshot
"""
_KEEP_CORES = f"""
INSERT INTO _last_cores BY NAME
SELECT $1 AS snapshot, track_id, r_half * scale_factor AS physical_r_half, particle_ids
FROM (SELECT snapshot, track_id, r_half FROM subhaloes WHERE snapshot = $2) JOIN snapshots USING (snapshot)
SEMI JOIN (FROM orphans WHERE snapshot = $1) USING (track_id)
LEFT JOIN (SELECT track_id, particle_ids[:{_ORPHAN_CORE}] AS particle_ids FROM bound_particles
           WHERE snapshot = $2 AND track_id IN (SELECT track_id FROM orphans WHERE snapshot = $1))
    USING (track_id)
"""
_CORES_NOW = """
SELECT track_id AS subhalo_id, physical_r_half, particle_ids, x, y, z
FROM (FROM _last_cores WHERE snapshot <= $1)
JOIN (SELECT track_id, x, y, z FROM orphans WHERE snapshot = $1) USING (track_id)
SEMI JOIN (SELECT track_id, max(snapshot) AS snapshot FROM _last_cores WHERE snapshot <= $1 GROUP BY 1)
    USING (track_id, snapshot)
WHERE particle_ids NOT NULL
"""


def _fetch_cores(connection: DuckDBPyConnection, number: int, finder: str) -> Sites:
    """Each orphan's most bound particles when it was last resolved. A snapshot's lists are read only once."""
    for pair in connection.execute(_UNSEARCHED, [number]).fetchall():
        connection.execute(_KEEP_CORES, pair)
    # An orphan whose own particle is missing has no place, and any region can look for the rest of it.
    places = f"SELECT subhalo_id, physical_r_half, coalesce(COLUMNS('^[xyz]$'), 0) FROM ({_CORES_NOW})"
    columns: Columns = connection.execute(f"{places} ORDER BY subhalo_id", [number]).fetchnumpy()
    columns["place"] = stack(columns, "x", "y", "z")
    columns["reach"] = _REACH_OVER_R_HALF * columns["physical_r_half"]
    columns["n_listed"] = np.full(len(columns["reach"]), _ORPHAN_CORE)
    return Sites(columns, {"core": (f"SELECT subhalo_id, particle_ids FROM ({_CORES_NOW})", (number,))})


def _clumps(states: F64, counts: I64) -> F64:
    """The centre of each clump in phase space, then its median distance and speed from the median state.

    States are by clump, coordinate and particle, with NaN for the particles that it lacks. The centre starts
    at the median, and moves to a mean in which the far and the fast count for little.
    """

    def median(values: F64) -> F64:
        middle = np.column_stack([(counts - 1) // 2, counts // 2])[:, None]
        return np.take_along_axis(np.sort(values), middle, axis=2).mean(axis=2, keepdims=True)

    def squares_from(centres: F64) -> F64:
        gaps = (states - centres).reshape(len(states), 2, 3, -1)
        return np.einsum("chap,chap->chp", gaps, gaps)

    centres = median(states)
    spreads, filled = median(squares_from(centres)), np.nan_to_num(states)
    for _ in range(_ROUNDS):
        with np.errstate(divide="ignore", invalid="ignore"):
            weights = np.fmax(1 / (1 + np.sum(squares_from(centres) / spreads, axis=1)) ** 2, 0)
            means = np.einsum("cap,cp->ca", filled, weights / weights.sum(axis=1, keepdims=True))
        centres = np.where(spreads.all(axis=1, keepdims=True), means[..., None], centres)
    return np.hstack([centres, np.sqrt(spreads)])[..., 0]


def _orphan_cores(scene: Scene) -> Columns:
    """Unlike a subhalo's core, this is no longer bound, so a plain mean would follow its strays."""
    ids, offsets = scene.lists["core"]
    particles, exists = scene.matter.find(ids)
    owners = np.repeat(np.arange(len(scene.ids)), np.diff(offsets))
    present, counts = np.unique(owners[exists], return_counts=True)
    if not len(present):
        return {}
    starts, slots = offsets_of(counts)[:-1], np.arange(_ORPHAN_CORE)
    origins = particles.positions[starts]

    def find(first: int, last: int) -> F64:
        own = slice(first, last)
        rows = np.minimum(starts[own, None] + slots, len(particles) - 1)
        gaps = separation(particles.positions[rows], origins[own, None], scene.box)
        states = np.concatenate([gaps, particles.velocities[rows]], axis=2).swapaxes(1, 2).copy()
        return _clumps(np.where(slots < counts[own, None, None], states, np.nan), counts[own])

    clumps = np.concatenate(scene.matter.team.over(find, len(present), _CORES_PER_TASK))
    gaps, velocities, r_core, v_core = clumps[:, :3], clumps[:, 3:6], clumps[:, 6], clumps[:, 7]
    # The centre of a core that is spread along its orbit would drift to the middle of the host.
    is_intact = r_core * scene.epoch.scale_factor < _DISPERSED * scene.subhaloes["physical_r_half"][present]
    return {
        "track_id": scene.ids[present],
        "n_core": counts,
        "r_core": r_core,
        "v_core": v_core,
        "is_intact": is_intact,
        **components("", stored_positions(origins + gaps * is_intact[:, None], scene.box)),
        **components("v", np.where(is_intact[:, None], velocities, particles.velocities[starts])),
    }


ANCHORS = Measurement("_orbit_anchors", _anchors, needs_lists=False)
ORPHAN_CORES = Measurement("orphan_cores", _orphan_cores, fetch_sites=_fetch_cores, needs_lists=False)
