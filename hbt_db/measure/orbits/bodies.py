"""Subhaloes and orphans as what moves and attracts: one record for each track in a snapshot."""

from dataclasses import dataclass

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I64, Array
from hbt_db.errors import HbtError
from hbt_db.measure.orbits.integration import RADII
from hbt_db.model.cosmology import MPC_PER_KMS_IN_GYR

NO_TRACK = -1

# Units are the catalogue's. What an orphan or a satellite lacks is NaN.
_SCALARS = [
    *((name, np.int64) for name in ("snapshot", "track_id", "central_id", "parent_id")),
    ("is_resolved", np.bool_),
    *((name, np.float64) for name in ("time", "scale_factor", "hubble", "softening")),
    *((name, np.float64) for name in ("m_bound", "v_max", "r_max", "r_half", "m200m", "r200m")),
]
_VECTORS = {"position": "", "velocity": "v", "core_offset": "d", "core_velocity_offset": "dv"}
BODY = np.dtype(
    [*_SCALARS, *((name, np.float64, 3) for name in _VECTORS), ("circular_speeds", np.float32, len(RADII))],
    align=True,
)

# A radius that a converted catalogue lacks is that of an NFW halo of concentration 10.
_BODIES = """
WITH found AS (
    SELECT snapshot, track_id, host_id, parent_track_id, true AS is_resolved, m_bound, v_max, r_max, r_half,
           x, y, z, vx, vy, vz, dx, dy, dz, dvx, dvy, dvz, circular_speeds
    FROM (FROM subhaloes WHERE {chosen})
    LEFT JOIN (FROM _orbit_anchors WHERE {chosen}) USING (snapshot, track_id)
    UNION ALL BY NAME
    SELECT snapshot, track_id, host_id, carrier_track_id AS parent_track_id, false AS is_resolved,
           x, y, z, vx, vy, vz
    FROM _placed_orphans() WHERE {chosen} AND x IS NOT NULL
)
SELECT found.* EXCLUDE (host_id, parent_track_id, r_max, r_half), time, scale_factor, hubble,
       coalesce(softening, 0) AS softening, 4.30091e-9 * m_bound / (scale_factor * v_max ** 2) AS size,
       coalesce(r_max, 0.31 * size) AS r_max, coalesce(r_half, 0.52 * size) AS r_half,
       coalesce(central_track_id, track_id) AS central_id, parent_track_id AS parent_id,
       if(central_track_id = track_id, m200m, NULL) AS m200m,
       if(central_track_id = track_id, r200m, NULL) AS r200m
FROM found JOIN snapshots USING (snapshot) LEFT JOIN hosts USING (snapshot, host_id)
"""


@dataclass(frozen=True)
class Space:
    box: float  # comoving Mpc/h; 0 without periodic boundaries
    time_unit: float  # Gyr that 1 km/s takes over 1 Mpc/h

    @classmethod
    def fetch(cls, connection: DuckDBPyConnection) -> "Space":
        [(box, hubble_param)] = connection.execute("SELECT box_size, hubble_param FROM simulation").fetchall()
        if hubble_param is None:
            raise HbtError(
                "Orbits need times, and the finder stated no h.\nConvert again with --set hubble_param=VALUE."
            )
        if connection.execute("SELECT count(v_peak) < least(count(*), 1) FROM tracks").fetchall()[0][0]:
            raise HbtError("Orbits need v_max, which these trees lack.\nConvert trees that have it.")
        return cls(box or 0.0, MPC_PER_KMS_IN_GYR / hubble_param)


def fetch_bodies(connection: DuckDBPyConnection, chosen: str) -> Array:
    """The bodies that meet an SQL condition on snapshot and track_id, in order of both."""
    table = connection.sql(_BODIES.format(chosen=chosen)).to_arrow_table()
    bodies = np.empty(len(table), BODY)
    for name, _ in _SCALARS:
        bodies[name] = (table[name].fill_null(NO_TRACK) if name == "parent_id" else table[name]).to_numpy()
    for name, prefix in _VECTORS.items():
        for index, axis in enumerate("xyz"):
            bodies[name][:, index] = table[prefix + axis].fill_null(0).to_numpy()
    speeds = table["circular_speeds"].combine_chunks()
    is_measured = speeds.is_valid().to_numpy(zero_copy_only=False)
    bodies["circular_speeds"] = np.nan
    bodies["circular_speeds"][is_measured] = speeds.flatten().to_numpy().reshape(-1, len(RADII))
    return bodies[np.lexsort((bodies["track_id"], bodies["snapshot"]))]


def rows_of(bodies: Array, track_ids: I64) -> I64:
    """Where tracks are among the bodies of one snapshot; -1 for those that are not."""
    known = np.append(bodies["track_id"], NO_TRACK - 1)
    rows = np.searchsorted(known[:-1], track_ids)
    return np.where(known[rows] == track_ids, rows, -1)


def at_both_ends(start: Array, end: Array, track_ids: I64) -> Array:
    """The bodies of tracks that are in both snapshots, with a column for each snapshot."""
    return np.column_stack([start[rows_of(start, track_ids)], end[rows_of(end, track_ids)]])
