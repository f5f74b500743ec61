"""The retained mass: what a track binds now, or binds both one snapshot earlier and one later."""

from dataclasses import replace

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.id_index import IdIndex
from hbt_db.measure.lists import OUR_LISTS, Listing
from hbt_db.measure.measurement import Columns
from hbt_db.measure.scene import Scene
from hbt_db.measure.sites import Sites

_NEIGHBOURS = """
SELECT snapshot, lag(snapshot) OVER in_order AS earlier, lead(snapshot) OVER in_order AS later,
       bool_and(has_all_particle_lists) OVER (in_order ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING) AS has_lists,
       has_lists OR earlier IS NULL OR later IS NULL AS is_knowable
FROM snapshots WINDOW in_order AS (ORDER BY snapshot)
"""
# A trace forgets the values of its last snapshot as it adds the next.
FORGOTTEN = f"""
SELECT snapshot FROM ({_NEIGHBOURS})
WHERE is_knowable AND snapshot IN (SELECT snapshot FROM halo_properties WHERE m_retained IS NULL)
"""


def fetch_neighbours(connection: DuckDBPyConnection, number: int, subhaloes: Sites) -> dict[str, Sites]:
    """The same tracks' lists before and after: empty at an end of the trace, and left out if not kept."""
    [(_, earlier, later, _, is_knowable)] = connection.execute(
        f"FROM ({_NEIGHBOURS}) WHERE snapshot = ?", [number]
    ).fetchall()
    tracks = subhaloes.reaching(0.0).without_lists()
    if earlier is None or later is None:
        return {"earlier": tracks, "later": tracks}
    return {
        name: replace(tracks, list_sizes=subhaloes.list_sizes // 3, lists=(OUR_LISTS, [other]))
        for name, other in (("earlier", earlier), ("later", later))
        if is_knowable
    }


def retained_mass(scene: Scene) -> Columns:
    bound = scene.subhaloes["m_bound"]
    if "earlier" not in scene.fetched:
        return {"m_retained": np.full(len(bound), np.nan)}
    earlier = scene.fetched["earlier"]
    if not len(earlier.ids):
        return {"m_retained": bound}
    index, owners = IdIndex(earlier.ids, "The catalogue", scene.team), earlier.owners

    def also_in(other: Listing) -> np.ndarray:
        """Which of the earlier particles the same track has in that."""
        rows = index.rows(other.ids, scene.team)
        is_shared = np.zeros(len(owners), bool)
        is_shared[rows[(rows >= 0) & (owners[rows] == other.owners)]] = True
        return is_shared

    returning = np.flatnonzero(also_in(scene.fetched["later"]) & ~also_in(scene.listing))
    particles, exists = scene.matter.find(earlier.ids[returning])
    return {"m_retained": bound + np.bincount(owners[returning[exists]], particles.masses, len(bound))}
