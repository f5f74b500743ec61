"""What orbits need from the particles: the cores of subhaloes and orphans, and the mass about hosts."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, I64, U64, Array, offsets_of, ranges
from hbt_db.measure.measurement import Columns, Measurement
from hbt_db.measure.orbits.clumps import find_clumps
from hbt_db.measure.orbits.integration import RADII
from hbt_db.measure.orbits.potential import halo_size
from hbt_db.measure.scene import Scene
from hbt_db.model.constants import G
from hbt_db.model.periodic import separation, stored_positions
from hbt_db.spatial.shells import Shells
from hbt_db.store.fetching import fetch_lists

_CORE_PER_ROOT = 3  # a subhalo of N particles has a core of 3 √N
_FEWEST_FOR_PROFILE = 100  # with fewer particles, a measured profile is no better than NFW's
_ORPHAN_CORE = 32  # particles
_DISPERSED = 2  # r_core over the last r_half
_CORES_PER_TASK = 512


def _components(prefix: str, vectors: Array) -> dict[str, Array]:
    return {prefix + axis: vectors[:, index] for index, axis in enumerate("xyz")}


def _anchors(scene: Scene) -> Columns:
    if not len(scene.centres):
        return {}
    offsets, velocity_offsets = _core_offsets(scene)
    return {
        "track_id": scene.subhaloes["track_id"],
        **_components("d", offsets),
        **_components("dv", velocity_offsets),
        "circular_speeds": _circular_speeds(scene, scene.centres + offsets),
    }


def _core_offsets(scene: Scene) -> tuple[F64, F64]:
    """From each subhalo's position and velocity to its core's; zero where its list was not kept."""
    members, particles = scene.members, scene.particles
    n_listed = np.diff(members.offsets)
    counts = np.minimum(n_listed, np.ceil(_CORE_PER_ROOT * np.sqrt(n_listed)).astype(np.int64))
    rows = members.values[ranges(members.offsets[:-1], counts)]
    owners = np.repeat(np.arange(len(counts)), counts)
    masses = particles.masses[rows].astype(np.float64)
    weights = masses / np.bincount(owners, masses)[owners]

    def mean(vectors: F64) -> F64:
        return np.column_stack([np.bincount(owners, weights * each, len(counts)) for each in vectors.T])

    velocities = np.column_stack([scene.subhaloes[name] for name in ("vx", "vy", "vz")])
    return (
        mean(separation(particles.positions[rows], scene.centres[owners], scene.box)),
        mean(particles.velocities[rows] - velocities[owners]),
    )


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


# One reading of all particle lists serves every snapshot of the pass.
_LAST_CORES = f"""
CREATE TEMP TABLE IF NOT EXISTS _last_cores AS
SELECT e.track_id, e.last_snapshot, e.r_half * s.scale_factor AS physical_r_half,
       b.particle_ids[:{_ORPHAN_CORE}] AS particle_ids
FROM _endings() AS e
JOIN snapshots AS s ON s.snapshot = e.last_snapshot
LEFT JOIN (SELECT snapshot, track_id, particle_ids[:{_ORPHAN_CORE}] AS particle_ids FROM bound_particles) AS b
    ON b.snapshot = e.last_snapshot AND b.track_id = e.track_id
"""
_CORES_NOW = """
SELECT track_id, physical_r_half, particle_ids FROM _last_cores
SEMI JOIN (FROM orphans WHERE snapshot = $1) USING (track_id)
WHERE last_snapshot < $1
QUALIFY last_snapshot = max(last_snapshot) OVER (PARTITION BY track_id) AND particle_ids IS NOT NULL
ORDER BY track_id
"""


@dataclass(frozen=True)
class _LastCores:
    """Orphan i is followed by ids[offsets[i]:offsets[i + 1]], the most bound when it was last resolved."""

    track_ids: I64
    physical_r_half: F64
    ids: U64
    offsets: I64


def _fetch_cores(connection: DuckDBPyConnection, snapshot: int) -> _LastCores:
    connection.execute(_LAST_CORES)
    columns, ids, offsets = fetch_lists(connection, _CORES_NOW, [snapshot])
    return _LastCores(columns["track_id"], columns["physical_r_half"], ids, offsets)


def _orphan_cores(scene: Scene) -> Columns:
    cores: _LastCores = scene.fetched["orphan_cores"]
    rows = scene.matter.index.rows(cores.ids)
    owners = np.repeat(np.arange(len(cores.track_ids)), np.diff(cores.offsets))
    present, counts = np.unique(owners[rows >= 0], return_counts=True)
    if not len(present):
        return {}
    rows = rows[rows >= 0]
    offsets = offsets_of(counts)
    positions = scene.particles.positions[rows].astype(np.float64)
    origins = positions[offsets[:-1]]
    states = np.hstack(
        [
            separation(positions, np.repeat(origins, counts, axis=0), scene.box),
            scene.particles.velocities[rows],
        ]
    )
    centres = np.empty((len(present), 6))
    spreads = np.empty((len(present), 2))

    def find(start: int, stop: int) -> None:
        find_clumps(states, offsets[start : stop + 1], centres[start:stop], spreads[start:stop])

    scene.team.over(find, len(present), _CORES_PER_TASK)
    # The centre of a core that is spread along its orbit would drift to the middle of the host.
    is_intact = spreads[:, 0] * scene.epoch.scale_factor < _DISPERSED * cores.physical_r_half[present]
    centres[~is_intact] = states[offsets[:-1]][~is_intact]
    return {
        "track_id": cores.track_ids[present],
        "n_core": counts,
        "r_core": spreads[:, 0],
        "v_core": spreads[:, 1],
        "is_intact": is_intact,
        **_components("", stored_positions(origins + centres[:, :3], scene.box)),
        **_components("v", centres[:, 3:]),
    }


ANCHORS = Measurement("_orbit_anchors", _anchors, needs_lists=False)
ORPHAN_CORES = Measurement("orphan_cores", _orphan_cores, fetch=_fetch_cores, needs_lists=False)
