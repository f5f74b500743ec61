"""Before any node is read: which gaps are filled, and which file takes each forest."""

import heapq
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

_FORESTS_AT_ONCE = 100_000

_INTERPOLATED = ("m_bound", "v_max", "r_max", "r_half", "sigma_v", "spin", "jx", "jy", "jz")


@dataclass(frozen=True)
class Part:
    """One of the N tree files."""

    number: int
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
        """
        CREATE TEMP TABLE export_steps AS
        SELECT snapshot, time, (row_number() OVER (ORDER BY snapshot) - 1)::INTEGER AS step FROM snapshots;

        CREATE TEMP TABLE export_gaps AS
        SELECT l.snapshot, l.track_id, l.descendant_snapshot, l.descendant_track_id, t.forest_id,
               a.time AS start, b.time - a.time AS duration, unnest(range(a.step + 1, b.step)) AS step
        FROM links AS l
        JOIN export_tracks AS t USING (track_id)
        JOIN export_steps AS a ON a.snapshot = l.snapshot
        JOIN export_steps AS b ON b.snapshot = l.descendant_snapshot
        WHERE l.kind <> 'splinter' AND b.step > a.step + 1
        """
    )
    connection.execute(
        f"""
        CREATE TEMP TABLE export_fillers AS
        SELECT g.forest_id, s.snapshot, s.step, g.track_id, o.host_id,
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


def share_out(connection: DuckDBPyConnection, files: int) -> list[Part]:
    """Make export_parts(forest_id, part): each forest, largest first, goes to the emptiest file."""
    connection.execute(
        """
        CREATE TEMP TABLE export_sizes AS
        SELECT forest_id, sum(nodes)::BIGINT AS nodes
        FROM (SELECT forest_id, nodes FROM export_tracks UNION ALL SELECT forest_id, 1 FROM export_fillers)
        GROUP BY forest_id ORDER BY nodes DESC, forest_id;
        CREATE TEMP TABLE export_parts (forest_id BIGINT, part INTEGER, nodes BIGINT)
        """
    )
    loads = [(0, part) for part in range(files)]
    for start in range(0, count_forests(connection), _FORESTS_AT_ONCE):
        forests = connection.execute(
            "SELECT forest_id, nodes FROM export_sizes WHERE rowid >= ? AND rowid < ? ORDER BY rowid",
            [start, start + _FORESTS_AT_ONCE],
        ).fetchnumpy()
        parts = np.zeros(len(forests["nodes"]), np.int32)
        if files > 1:
            for row, nodes in enumerate(forests["nodes"].tolist()):
                load, parts[row] = loads[0]
                heapq.heapreplace(loads, (load + nodes, loads[0][1]))
        connection.register("export_piece", pa.table({**forests, "part": parts}))
        connection.execute("INSERT INTO export_parts BY NAME FROM export_piece")
        connection.unregister("export_piece")
    totals = connection.execute(
        """
        SELECT part, count(*), sum(nodes),
               sum(count(*)) OVER earlier - count(*), sum(sum(nodes)) OVER earlier - sum(nodes)
        FROM export_parts GROUP BY part WINDOW earlier AS (ORDER BY part) ORDER BY part
        """
    ).fetchall()
    return [Part(*row) for row in totals]


def count_forests(connection: DuckDBPyConnection) -> int:
    return connection.execute("SELECT count(*) FROM export_forests").fetchall()[0][0]


def count_by_step(connection: DuckDBPyConnection) -> NDArray[np.int64]:
    counts = connection.execute(
        """
        SELECT coalesce(nodes, 0) AS nodes FROM export_steps LEFT JOIN (
            SELECT snapshot, count(*) AS nodes FROM (
                SELECT snapshot FROM tree_nodes SEMI JOIN export_tracks USING (track_id)
                UNION ALL SELECT snapshot FROM export_fillers
            ) GROUP BY snapshot
        ) USING (snapshot) ORDER BY step
        """
    ).fetchnumpy()
    return np.asarray(counts["nodes"])


def count_omissions(connection: DuckDBPyConnection) -> Counter[str]:
    """What the catalogue holds for the selected forests and no tree format can."""
    [(splinters, orphans)] = connection.execute(
        """
        SELECT (SELECT count(*) FROM links
                WHERE kind = 'splinter' AND descendant_track_id IN (SELECT track_id FROM export_tracks)),
               (SELECT count(*) FROM orphans ANTI JOIN export_fillers USING (snapshot, track_id)
                WHERE track_id IN (SELECT track_id FROM export_tracks))
        """
    ).fetchall()
    return Counter(splinter_links_cut=splinters, orphans_omitted=orphans)
