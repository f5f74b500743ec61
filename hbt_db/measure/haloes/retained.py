"""The retained mass: what a track binds now, or binds both one snapshot earlier and one later."""

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I32, Ragged, follow
from hbt_db.compute.id_index import IdIndex
from hbt_db.measure.measurement import Columns
from hbt_db.measure.scene import Scene
from hbt_db.measure.sites import OUR_LISTS, Sites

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


def add_neighbours(connection: DuckDBPyConnection, number: int, subhaloes: Sites) -> None:
    """The same tracks' lists before and after, if they were kept; empty ones at an end of the trace."""
    [(_, earlier, later, _, is_knowable)] = connection.execute(
        f"FROM ({_NEIGHBOURS}) WHERE snapshot = ?", [number]
    ).fetchall()
    if earlier is None or later is None:
        earlier = later = -1
    elif is_knowable:
        subhaloes.columns["n_listed"] = subhaloes.columns["n_listed"] // 3 * 5  # IDs alone take less room
    if is_knowable:
        subhaloes.lists.update(earlier=(OUR_LISTS, (earlier,)), later=(OUR_LISTS, (later,)))


def _owners(lists: Ragged) -> I32:
    return np.repeat(np.arange(len(lists.offsets) - 1, dtype=np.int32), np.diff(lists.offsets))


def retained_mass(scene: Scene) -> Columns:
    bound, team = scene.subhaloes["m_bound"], scene.matter.team
    earlier = scene.lists.get("earlier")
    if earlier is None or not len(earlier.values):
        return {"m_retained": np.full(len(bound), np.nan) if earlier is None else bound}
    present_owners = np.full(len(scene.particles), -1, np.int32)
    present_owners[scene.bound.rows] = _owners(scene.lists["bound"])
    owners, later = _owners(earlier), scene.lists["later"]
    lost = np.flatnonzero(follow(present_owners, scene.matter.index.rows(earlier.values, team)) != owners)
    rows = IdIndex(earlier.values[lost], "The catalogue", team).rows(later.values, team)
    returning = lost[rows[follow(owners[lost], rows) == _owners(later)]]
    particles, exists = scene.matter.find(earlier.values[returning])
    return {"m_retained": bound + np.bincount(owners[returning[exists]], particles.masses, len(bound))}
