"""Which branch each track hangs from, and which branches count most, for the explorer and the tree's plot."""

from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I64, follow
from hbt_db.store.numbering import depth_first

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
        self.parent = self.find(tracks["parent"])
        self.origin = self.find(tracks["origin"])
        self.depth, ancestors = np.zeros_like(self.parent), self.parent
        while np.any(ancestors >= 0):
            self.depth += ancestors >= 0
            ancestors = follow(self.parent, ancestors)
        # Depth first, and those that end earliest first, so that the links of mergers do not cross.
        siblings = np.lexsort((tracks["last_snapshot"], self.parent))
        self.place, self.tree_size = depth_first(self.parent, -self.depth, siblings, np.ones_like(siblings))
        # A branch counts as much as the heaviest that hangs from it, so that thinning leaves no loose ends.
        self.weight = tracks["m_peak"].copy()
        for depth in range(self.depth.max(), 0, -1):
            level = self.depth == depth
            np.maximum.at(self.weight, self.parent[level], self.weight[level])

    def find(self, track_ids: I64) -> I64:
        """The branch of each track; -1 if there is none."""
        return np.where(np.isin(track_ids, self.track_id), np.searchsorted(self.track_id, track_ids), -1)

    def tree_of(self, track_id: int) -> I64:
        """The track and all that hangs from it, heaviest first and no branch before its parent."""
        root = np.searchsorted(self.track_id, track_id)
        beyond_root = self.place - self.place[root]
        return self.heaviest_first(np.flatnonzero((beyond_root >= 0) & (beyond_root < self.tree_size[root])))

    def splinters_of(self, branches: I64) -> I64:
        return np.flatnonzero(np.isin(self.origin, branches))

    def heaviest_first(self, branches: I64) -> I64:
        return branches[np.lexsort((self.depth[branches], -self.weight[branches]))]

    def first_within(self, branches: I64, most_subhaloes: int) -> I64:
        return branches[np.cumsum(self.length[branches]) <= most_subhaloes]
