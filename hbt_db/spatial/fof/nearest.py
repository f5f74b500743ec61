"""Finds the dark-matter particle nearest to each particle of another type.

A tree is built on one thread, so the box is cut into slabs with a tree each. A target asks that of its own
slab first, and then those of any others that are near enough to do better.
"""

from typing import Any

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, U64, Array
from hbt_db.compute.threads import Team
from hbt_db.parallel.particles import rows_by_partition

_CHUNK = 1 << 14
_LEAST_PER_SLAB = 1 << 15
_SAMPLED = 4096
_ROUNDING = 1 + 1e-14


def slab_edges(sample: Array, count: int, box_size: float | None) -> F64:
    """Along x, so that the slabs share this sample of coordinates evenly."""
    edges = np.quantile(sample.astype(np.float64), np.linspace(0, 1, count + 1))
    edges[[0, -1]] = (0, box_size) if box_size else (-np.inf, np.inf)
    return edges


def slabs_of(x: Array, edges: F64) -> I32:
    return np.searchsorted(edges[1:-1], x, "right").astype(np.int32)


def distance_to_slab(x: Array, edges: F64, slab: int, box_size: float | None) -> F64:
    """Negative inside it."""
    below, above = edges[slab] - x, x - edges[slab + 1]
    direct = np.maximum(below, above)
    return np.minimum(direct, np.minimum(below, above) + box_size) if box_size else direct


def _ask(tree: Any, ids: U64, targets: Array, reach: float) -> tuple[F64, I64]:
    """The distance and row of the nearest point; the distance is infinite if none is within reach."""
    distances, rows = tree.query(targets, k=2, distance_upper_bound=reach)
    # The tree breaks ties by the order of the file, on which no result may depend.
    tied = np.flatnonzero(np.isfinite(distances[:, 0]) & (distances[:, 0] == distances[:, 1]))
    rivals = tree.query_ball_point(targets[tied], distances[tied, 0] * _ROUNDING)
    rows[tied, 0] = [min(equally_near, key=ids.__getitem__) for equally_near in rivals]
    return distances[:, 0], rows[:, 0]


def nearest_points(
    positions: Array, ids: U64, targets: Array, reach: float, box_size: float | None, team: Team
) -> I64:
    """For each target, the row of the nearest position (ties by lowest ID), or -1 if none is within reach."""
    from scipy.spatial import cKDTree  # slow to import, and only runs with several types need it

    count = min(team.size, len(positions) // _LEAST_PER_SLAB + 1)
    edges = slab_edges(positions[:: len(positions) // _SAMPLED + 1, 0], count, box_size)
    members = rows_by_partition(slabs_of(positions[:, 0], edges), count, team)
    trees = team.map(lambda rows: cKDTree(positions[rows], boxsize=box_size, balanced_tree=False), members)
    own_ids = [ids[rows] for rows in members]
    nearest, least = np.full(len(targets), -1), np.full(len(targets), reach)

    def improve(slab: int, asking: I64) -> None:
        distances, rows = _ask(trees[slab], own_ids[slab], targets[asking], reach)
        is_found = np.isfinite(distances)
        asking, distances, found = asking[is_found], distances[is_found], members[slab][rows[is_found]]
        wins_tie = (distances == least[asking]) & (ids[found] < ids[nearest[asking]])
        is_better = (distances < least[asking]) | wins_tie
        nearest[asking[is_better]], least[asking[is_better]] = found[is_better], distances[is_better]

    def search(start: int, stop: int) -> None:
        x = targets[start:stop, 0].astype(np.float64)
        homes = slabs_of(x, edges)
        for slab in np.unique(homes):
            improve(slab, start + np.flatnonzero(homes == slab))
        for slab in range(count):
            may_win = distance_to_slab(x, edges, slab, box_size) <= 1.001 * least[start:stop]
            if len(asking := np.flatnonzero(may_win & (homes != slab))):
                improve(slab, start + asking)

    team.over(search, len(targets), _CHUNK)
    return nearest
