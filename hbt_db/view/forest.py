"""Which branch each track hangs from, and which branches count most, for the explorer and the tree's plot."""

from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

Indices = NDArray[np.int64]

# A track hangs from the one it merged into, or else from the one whose satellite it was when last seen.
_TRACKS = """
SELECT t.track_id, t.m_peak, t.n_snapshots, least(t.last_snapshot, $1) AS last_snapshot,
       coalesce(if(t.last_snapshot < $1, t.descendant_track_id, NULL), s.parent_track_id, -1) AS parent,
       coalesce(t.origin_track_id, -1) AS origin
FROM tracks AS t LEFT JOIN (FROM subhaloes WHERE rank > 0) AS s
    ON s.track_id = t.track_id AND s.snapshot = least(t.last_snapshot, $1)
WHERE t.birth_snapshot <= $1 ORDER BY t.track_id
"""


class Forest:
    """Every track as a branch, as things stand in a snapshot. Branches are numbered in order of track ID."""

    def __init__(self, connection: DuckDBPyConnection, snapshot: int) -> None:
        tracks: dict[str, Any] = connection.execute(_TRACKS, [snapshot]).fetchnumpy()
        self.track_id = tracks["track_id"]
        self.length = tracks["n_snapshots"]
        self.last_snapshot = tracks["last_snapshot"]
        self.parent = self.find(tracks["parent"])
        self.origin = self.find(tracks["origin"])
        self.depth = _depths(self.parent)
        self.tree_size = self._gather_to_root(np.add, np.ones(len(self.parent), np.int64))
        # A branch counts as much as the heaviest that hangs from it, so that thinning leaves no loose ends.
        self.weight = self._gather_to_root(np.maximum, tracks["m_peak"])

    def find(self, track_ids: NDArray[Any]) -> Indices:
        """The branch of each track; -1 if there is none."""
        return np.where(np.isin(track_ids, self.track_id), np.searchsorted(self.track_id, track_ids), -1)

    def tree_of(self, track_id: int) -> Indices:
        """The track and all that hangs from it, heaviest first and no branch before its parent."""
        root = np.searchsorted(self.track_id, track_id)
        is_inside = np.arange(len(self.parent)) == root
        for depth in range(self.depth[root] + 1, self.depth.max() + 1):
            level = self.depth == depth
            is_inside[level] = is_inside[self.parent[level]]
        return self.heaviest_first(np.flatnonzero(is_inside))

    def splinters_of(self, branches: Indices) -> Indices:
        return np.flatnonzero(np.isin(self.origin, branches))

    def heaviest_first(self, branches: Indices) -> Indices:
        return branches[np.lexsort((self.depth[branches], -self.weight[branches]))]

    def first_within(self, branches: Indices, most_subhaloes: int) -> Indices:
        return branches[np.cumsum(self.length[branches]) <= most_subhaloes]

    def _gather_to_root(self, combine: np.ufunc, values: NDArray[Any]) -> NDArray[Any]:
        totals = values.copy()
        for depth in range(self.depth.max(), 0, -1):
            level = self.depth == depth
            combine.at(totals, self.parent[level], totals[level])
        return totals


def _depths(parent: Indices) -> Indices:
    depth = np.zeros(len(parent), np.int64)
    ancestor = parent.copy()
    while (has_more := ancestor >= 0).any():
        depth[has_more] += 1
        ancestor[has_more] = parent[ancestor[has_more]]
    return depth
