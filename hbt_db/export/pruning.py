"""Leaves out the branches that were never central, to which galaxy models can give no galaxy."""

from duckdb import DuckDBPyConnection

# The nodes of a branch share their main leaf.
_FIND = """
CREATE TEMP TABLE export_dropped AS
WITH lives AS (
    SELECT n.track_id, min(n.main_leaf_id) AS branch, bool_or(s.rank = 0) AS was_central
    FROM tree_nodes AS n JOIN subhaloes AS s USING (snapshot, track_id)
    WHERE n.track_id IN (SELECT track_id FROM export_tracks) GROUP BY n.track_id
)
SELECT track_id, branch FROM lives QUALIFY NOT bool_or(was_central) OVER (PARTITION BY branch)
"""

# What merged into such a branch now merges into the central of that branch's host, at the same time.
_DROP = """
DELETE FROM export_tracks WHERE track_id IN (SELECT track_id FROM export_dropped);
UPDATE export_tracks AS t SET descendant_id = central.node_id, redirected = true
FROM tree_nodes AS lost
JOIN subhaloes AS s ON s.snapshot = lost.snapshot AND s.track_id = lost.track_id
JOIN hosts AS h ON h.snapshot = s.snapshot AND h.host_id = s.host_id
JOIN tree_nodes AS central ON central.snapshot = h.snapshot AND central.track_id = h.central_track_id
WHERE lost.node_id = t.descendant_id AND lost.track_id IN (SELECT track_id FROM export_dropped)
"""


def drop_never_central(connection: DuckDBPyConnection) -> dict[str, int]:
    """Remove them from export_tracks, and count the changes."""
    connection.execute(_FIND)
    connection.execute(_DROP)
    [(branches, mergers)] = connection.execute(
        "SELECT count(DISTINCT branch), "
        "(SELECT count(*) FROM export_tracks WHERE redirected) FROM export_dropped"
    ).fetchall()
    return {"never_central_dropped": branches, "mergers_redirected": mergers}
