"""Which tracks a page holds, and which branch each of them hangs from."""

from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.view.explorer.limits import Limits

Indices = NDArray[np.int64]

# A track hangs from the one it merged into, or else from the one whose satellite it was when last seen.
_TRACKS = """
SELECT t.track_id, t.m_peak, t.n_snapshots,
       coalesce(t.descendant_track_id, s.parent_track_id, -1) AS joined_track_id,
       coalesce(t.origin_track_id, -1) AS origin_track_id
FROM tracks AS t JOIN subhaloes AS s ON s.snapshot = t.last_snapshot AND s.track_id = t.track_id
ORDER BY t.track_id
"""


class Forest:
    """Every track of a catalogue as a branch. Branches are numbered in the order of their track IDs."""

    def __init__(self, connection: DuckDBPyConnection) -> None:
        tracks: dict[str, Any] = connection.sql(_TRACKS).fetchnumpy()
        self.track_id = tracks["track_id"]
        self.length = tracks["n_snapshots"]
        self.parent = self.find(tracks["joined_track_id"])
        self.origin = self.find(tracks["origin_track_id"])
        self.depth = _depths(self.parent)
        self.tree_size = self._gather_to_root(np.add, np.ones(len(self.parent), np.int64))
        # A branch counts as much as the heaviest that hangs from it, so that thinning leaves no loose ends.
        self.weight = self._gather_to_root(np.maximum, tracks["m_peak"])

    def find(self, track_ids: NDArray[Any]) -> Indices:
        """The branch of each track; -1, for no track, stays -1."""
        return np.where(track_ids < 0, -1, np.searchsorted(self.track_id, track_ids))

    def tree_of(self, root: int) -> Indices:
        """The root and all that hangs from it, heaviest first and no branch before its parent."""
        is_inside = np.arange(len(self.parent)) == root
        for depth in range(self.depth[root] + 1, self.depth.max() + 1):
            level = self.depth == depth
            is_inside[level] = is_inside[self.parent[level]]
        return self.heaviest_first(np.flatnonzero(is_inside))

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


def choose_branches(
    connection: DuckDBPyConnection, forest: Forest, track_id: int, limits: Limits
) -> tuple[Indices, Indices]:
    """The branches of the track's own tree that the page holds, and the other branches that it holds."""
    root = int(forest.find(np.array(track_id)))
    whole_tree = forest.tree_of(root)
    own = forest.first_within(whole_tree[: limits.branches], limits.subhaloes)

    splinters = np.flatnonzero(np.isin(forest.origin, own))
    housemates = forest.find(_housemates(connection, track_id))
    related = np.setdiff1d(np.union1d(splinters, housemates), whole_tree)
    unrelated = np.setdiff1d(np.arange(len(forest.track_id)), np.union1d(whole_tree, related))
    others = np.concatenate([forest.heaviest_first(related), forest.heaviest_first(unrelated)])
    return own, forest.first_within(others, limits.other_subhaloes)


def _housemates(connection: DuckDBPyConnection, track_id: int) -> NDArray[Any]:
    """The tracks that ever share a host with this one: the projection needs them."""
    housemates = connection.sql(
        f"""SELECT DISTINCT other.track_id
            FROM subhaloes AS own JOIN subhaloes AS other USING (snapshot, host_id)
            WHERE own.track_id = {track_id:d}"""
    )
    return np.asarray(housemates.fetchnumpy()["track_id"])
