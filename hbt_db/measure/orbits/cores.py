"""What orbits need from the particles: the cores of subhaloes and orphans, and the mass about hosts."""

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, Array, offsets_of
from hbt_db.measure.haloes.moments import core_states
from hbt_db.measure.measurement import Columns, Measurement
from hbt_db.measure.orbits.clumps import find_clumps
from hbt_db.measure.orbits.integration import RADII
from hbt_db.measure.orbits.potential import halo_size
from hbt_db.measure.scene import Scene
from hbt_db.measure.sites import Sites
from hbt_db.model.constants import G
from hbt_db.model.periodic import separation, stored_positions
from hbt_db.spatial.shells import Shells
from hbt_db.store.fetching import stack

_FEWEST_FOR_PROFILE = 100  # with fewer particles, a measured profile is no better than NFW's
_ORPHAN_CORE = 32  # particles
_DISPERSED = 2  # r_core over the last r_half
_CORES_PER_TASK = 512
_REACH_OVER_R_HALF = 20  # of an orphan's core; particles beyond it take longer to find


def _components(prefix: str, vectors: Array) -> dict[str, Array]:
    return {prefix + axis: vectors[:, index] for index, axis in enumerate("xyz")}


def _anchors(scene: Scene) -> Columns:
    if not len(scene.centres):
        return {}
    offsets, velocities = scene.shared(core_states)
    # Where its list was not kept, a subhalo stands for its own core.
    velocity_offsets = np.nan_to_num(velocities - stack(scene.subhaloes, "vx", "vy", "vz"))
    offsets = np.nan_to_num(offsets)
    return {
        "track_id": scene.subhaloes["track_id"],
        **_components("d", offsets),
        **_components("dv", velocity_offsets),
        "circular_speeds": _circular_speeds(scene, scene.centres + offsets),
    }


def _circular_speeds(scene: Scene, centres: F64) -> pa.Array:
    subhaloes = scene.subhaloes
    is_large = (
        (subhaloes["rank"] == 0) & (subhaloes["n_bound"] >= _FEWEST_FOR_PROFILE) & (subhaloes["r_half"] > 0)
    )
    radii = halo_size(subhaloes["r200m"], subhaloes["r_half"])[is_large, None] * RADII
    edges = np.minimum(radii, scene.box / 2 or np.inf)  # a larger sphere would overlap itself
    shells = Shells(
        stored_positions(centres[is_large], scene.box), edges.ravel(), np.arange(len(radii) + 1) * len(RADII)
    )
    _, masses = scene.matter.tree.sum_shells(shells, scene.team)
    enclosed = np.cumsum(masses.reshape(radii.shape), axis=1)
    speeds = np.sqrt(G * enclosed / (scene.epoch.scale_factor * radii))
    return pa.LargeListArray.from_arrays(
        offsets_of(is_large * len(RADII)), speeds.ravel(), mask=pa.array(~is_large)
    )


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


def _fetch_cores(connection: DuckDBPyConnection, number: int, _: Sites) -> dict[str, Sites]:
    """Each orphan's most bound particles when it was last resolved. A snapshot's lists are read only once."""
    for pair in connection.execute(_UNSEARCHED, [number]).fetchall():
        connection.execute(_KEEP_CORES, pair)
    # An orphan whose own particle is missing has no place, and any region can look for the rest of it.
    columns = connection.execute(
        f"SELECT subhalo_id, physical_r_half, coalesce(COLUMNS('^[xyz]$'), 0) FROM ({_CORES_NOW}) ORDER BY 1",
        [number],
    ).fetchnumpy()
    reach = _REACH_OVER_R_HALF * np.asarray(columns["physical_r_half"], np.float64)
    lists = f"SELECT subhalo_id, particle_ids FROM ({_CORES_NOW})", [number]
    sizes = np.full(len(reach), 2 * _ORPHAN_CORE)
    return {"orphans": Sites(columns, stack(columns, "x", "y", "z"), reach, sizes, lists)}


def _orphan_cores(scene: Scene) -> Columns:
    cores = scene.fetched["orphans"]
    particles, exists = scene.matter.find(cores.ids)
    present, counts = np.unique(cores.owners[exists], return_counts=True)
    if not len(present):
        return {}
    offsets = offsets_of(counts)
    positions = particles.positions.astype(np.float64)
    origins = positions[offsets[:-1]]
    gaps = separation(positions, np.repeat(origins, counts, axis=0), scene.box)
    states = np.hstack([gaps, particles.velocities])
    centres = np.empty((len(present), 6))
    spreads = np.empty((len(present), 2))

    def find(start: int, stop: int) -> None:
        find_clumps(states, offsets[start : stop + 1], centres[start:stop], spreads[start:stop])

    scene.team.over(find, len(present), _CORES_PER_TASK)
    # The centre of a core that is spread along its orbit would drift to the middle of the host.
    is_intact = (
        spreads[:, 0] * scene.epoch.scale_factor < _DISPERSED * cores.columns["physical_r_half"][present]
    )
    centres[~is_intact] = states[offsets[:-1]][~is_intact]
    return {
        "track_id": cores.columns["subhalo_id"][present],
        "n_core": counts,
        "r_core": spreads[:, 0],
        "v_core": spreads[:, 1],
        "is_intact": is_intact,
        **_components("", stored_positions(origins + centres[:, :3], scene.box)),
        **_components("v", centres[:, 3:]),
    }


ANCHORS = Measurement("_orbit_anchors", _anchors, needs_lists=False)
ORPHAN_CORES = Measurement("orphan_cores", _orphan_cores, fetch=_fetch_cores, needs_lists=False)
