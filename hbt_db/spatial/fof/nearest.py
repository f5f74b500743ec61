"""Finds the dark-matter particle nearest to each particle of another type."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.threads import Team

_CHUNK = 1 << 14
_ROUNDING = 1 + 1e-14


def nearest_points(
    positions: NDArray[np.floating[Any]],
    ids: NDArray[np.uint64],
    targets: NDArray[np.floating[Any]],
    reach: float,
    box_size: float | None,
    team: Team,
) -> NDArray[np.int64]:
    """For each target, the row of the nearest position (ties by lowest ID), or -1 if none is within reach."""
    from scipy.spatial import cKDTree  # slow to import, and only runs with several types need it

    tree = cKDTree(positions, boxsize=box_size, balanced_tree=False)
    nearest = np.empty(len(targets), np.int64)

    def search(start: int, stop: int) -> None:
        distances, rows = tree.query(targets[start:stop], k=2, distance_upper_bound=reach)
        is_found = np.isfinite(distances[:, 0])
        nearest[start:stop] = np.where(is_found, rows[:, 0], -1)
        # The tree breaks ties by the order of the file, on which no result may depend.
        tied = np.flatnonzero(is_found & (distances[:, 0] == distances[:, 1]))
        rivals = tree.query_ball_point(targets[start + tied], distances[tied, 0] * _ROUNDING)
        for target, equally_near in zip(start + tied, rivals, strict=True):
            nearest[target] = min(equally_near, key=ids.__getitem__)

    team.over(search, len(targets), _CHUNK)
    return nearest
