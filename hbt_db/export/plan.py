"""Before any node is read: which branches are left out, which gaps are filled, and where each forest goes."""

import heapq
from typing import NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.store.insert import insert

BATCH_NODES = 100_000
_FORESTS_AT_ONCE = 100_000

# The nodes of a branch share their main leaf. What merged into a branch that is dropped now merges into the
# central of that branch's host, at the same time.
DROP_NEVER_CENTRAL = """
CREATE TEMP TABLE export_dropped AS
WITH lives AS (
    SELECT n.track_id, min(n.main_leaf_id) AS branch, bool_or(s.rank = 0) AS was_central
    FROM tree_nodes AS n JOIN subhaloes AS s USING (snapshot, track_id)
    WHERE n.track_id IN (SELECT track_id FROM export_tracks) GROUP BY n.track_id
)
SELECT track_id, branch FROM lives QUALIFY NOT bool_or(was_central) OVER (PARTITION BY branch);

DELETE FROM export_tracks WHERE track_id IN (SELECT track_id FROM export_dropped);
UPDATE export_tracks AS t SET descendant_id = central.node_id, redirected = true
FROM tree_nodes AS lost
JOIN subhaloes AS s ON s.snapshot = lost.snapshot AND s.track_id = lost.track_id
JOIN hosts AS h ON h.snapshot = s.snapshot AND h.host_id = s.host_id
JOIN tree_nodes AS central ON central.snapshot = h.snapshot AND central.track_id = h.central_track_id
WHERE lost.node_id = t.descendant_id AND lost.track_id IN (SELECT track_id FROM export_dropped);

SELECT {'never_central_dropped': count(DISTINCT branch),
        'mergers_redirected': (SELECT count(*) FROM export_tracks WHERE redirected)} FROM export_dropped
"""

# What the catalogue holds for the selected forests and no tree format can.
OMISSIONS = """
SELECT {
    'splinter_links_cut': (SELECT count(*) FROM links WHERE kind = 'splinter'
                           AND descendant_track_id IN (SELECT track_id FROM export_tracks)),
    'orphans_omitted': (SELECT count(*) FROM orphans ANTI JOIN export_fillers USING (snapshot, track_id)
                        WHERE track_id IN (SELECT track_id FROM export_tracks))
}
"""

_INTERPOLATED = ("m_bound", "v_max", "r_max", "r_half", "sigma_v", "spin", "jx", "jy", "jz")
_GAPS = """
CREATE TEMP TABLE export_steps AS
SELECT snapshot, time, (row_number() OVER (ORDER BY snapshot) - 1)::INTEGER AS step FROM snapshots;

CREATE TEMP TABLE export_gaps AS
SELECT l.snapshot, l.track_id, l.descendant_snapshot, l.descendant_track_id,
       a.time AS start, b.time - a.time AS duration, unnest(range(a.step + 1, b.step)) AS step
FROM links AS l SEMI JOIN export_tracks USING (track_id)
JOIN export_steps AS a ON a.snapshot = l.snapshot
JOIN export_steps AS b ON b.snapshot = l.descendant_snapshot
WHERE l.kind <> 'splinter' AND b.step > a.step + 1
"""
_SIZES = """
CREATE TEMP VIEW export_keys AS
FROM (SELECT snapshot, track_id FROM subhaloes UNION ALL SELECT snapshot, track_id FROM export_fillers)
JOIN (SELECT track_id, forest_id FROM export_tracks) USING (track_id);
CREATE TEMP TABLE export_sizes AS
SELECT forest_id, count(*) AS nodes FROM export_keys GROUP BY forest_id ORDER BY nodes DESC, forest_id;
CREATE TEMP TABLE export_parts (forest_id BIGINT, part INTEGER, nodes BIGINT)
"""
_SPANS = """
SELECT part, count(*), sum(nodes),
       sum(count(*)) OVER earlier - count(*), sum(sum(nodes)) OVER earlier - sum(nodes)
FROM (SELECT *, sum(nodes) OVER (ORDER BY part, forest_id) // $nodes::BIGINT AS batch FROM export_parts)
GROUP BY part, batch WINDOW earlier AS (ORDER BY part, batch) ORDER BY part, batch
"""


class Span(NamedTuple):
    """Consecutive forests of the export: one of its files, or a batch within one."""

    file: int
    forests: int
    nodes: int
    forests_before: int
    nodes_before: int


def fill_gaps(connection: DuckDBPyConnection, box_size: float) -> None:
    """Make export_steps, and export_fillers: a row for each snapshot that a selected link skips."""

    def between(column: str) -> str:
        return f"(early.{column} + g.fraction * (late.{column} - early.{column}))"

    def wrapped(axis: str) -> str:
        moved = f"early.{axis} + g.fraction * periodic_offset(late.{axis}, early.{axis}, $box::DOUBLE)"
        return f"fmod({moved} + $box, $box)"

    connection.execute(
        f"""{_GAPS};
        CREATE TEMP TABLE export_fillers AS
        SELECT s.snapshot, g.track_id, o.host_id,
               early.most_bound_id, round({between("n_bound")})::BIGINT AS n_bound,
               {", ".join(f"{between(name)} AS {name}" for name in _INTERPOLATED)},
               {", ".join(f"coalesce(o.{axis}, {wrapped(axis)}) AS {axis}" for axis in "xyz")},
               {", ".join(f"coalesce(o.v{axis}, {between('v' + axis)}) AS v{axis}" for axis in "xyz")}
        FROM (SELECT *, (time - start) / duration AS fraction FROM export_gaps
              JOIN (SELECT step, time FROM export_steps) USING (step)) AS g
        JOIN export_steps AS s ON s.step = g.step
        JOIN export_subhaloes AS early ON early.snapshot = g.snapshot AND early.track_id = g.track_id
        JOIN export_subhaloes AS late
          ON late.snapshot = g.descendant_snapshot AND late.track_id = g.descendant_track_id
        LEFT JOIN orphans AS o ON o.snapshot = s.snapshot AND o.track_id = g.track_id
        """,
        {"box": box_size},
    )


def share_out(connection: DuckDBPyConnection, files: int) -> tuple[list[Span], list[Span]]:
    """Make export_parts: each forest, largest first, goes to the emptiest file. Returns files and batches."""
    connection.execute(_SIZES)
    loads = [(0, part) for part in range(files)]
    for start in range(0, len(connection.table("export_sizes")), _FORESTS_AT_ONCE):
        some = "FROM export_sizes WHERE rowid >= ? AND rowid < ? ORDER BY rowid"
        forests = connection.execute(some, [start, start + _FORESTS_AT_ONCE]).fetchnumpy()
        parts = np.zeros(len(forests["nodes"]), np.int32)
        for row, nodes in enumerate(forests["nodes"].tolist() if files > 1 else ()):
            load, parts[row] = loads[0]
            heapq.heapreplace(loads, (load + nodes, loads[0][1]))
        insert(connection, "export_parts", {**forests, "part": parts})

    def spans(nodes: int | None) -> list[Span]:
        return [Span(*row) for row in connection.execute(_SPANS, {"nodes": nodes}).fetchall()]

    return spans(None), spans(BATCH_NODES)
