"""An imported finder's tracks, peaks and links, thinned to the snapshots that we hold."""

from collections.abc import Iterable

from duckdb import DuckDBPyConnection

from hbt_db.compare.finders.base import History
from hbt_db.store.insert import insert

_STAGING = """
CREATE TEMP TABLE their_nodes (snapshot INT, subhalo_id BIGINT, track_id BIGINT, m_bound DOUBLE, v_max REAL);
CREATE TEMP TABLE their_mergers (track_id BIGINT, descendant_snapshot INT, descendant_track_id BIGINT);
CREATE TEMP TABLE their_splinters (
    snapshot INT, track_id BIGINT, descendant_snapshot INT, descendant_track_id BIGINT
);
"""

_PEAKS = """
CREATE TEMP TABLE their_peaks AS
SELECT snapshot, subhalo_id, track_id,
       max(m_bound) OVER so_far AS m_peak, max(v_max) OVER so_far AS v_peak
FROM their_nodes WINDOW so_far AS (PARTITION BY track_id ORDER BY snapshot) ORDER BY snapshot
"""

_LINKS = """
INSERT INTO external_links
    (finder, snapshot, subhalo_id, track_id,
     descendant_snapshot, descendant_subhalo_id, descendant_track_id, kind)
WITH RECURSIVE held AS (
    SELECT source_snapshot AS source, ours.snapshot, subhalo_id, track_id,
           lead(ours.snapshot) OVER branch AS next_snapshot, lead(subhalo_id) OVER branch AS next_id
    FROM their_nodes JOIN (SELECT finder, snapshot, source_snapshot FROM external_snapshots) AS ours
        ON their_nodes.snapshot = source_snapshot
    WHERE finder = $finder WINDOW branch AS (PARTITION BY track_id ORDER BY source_snapshot)
), ends AS (
    SELECT track_id, min(descendant_snapshot) AS source,
           arg_min(descendant_track_id, descendant_snapshot) AS target
    FROM their_mergers
    JOIN (SELECT track_id, max(snapshot) AS last FROM their_nodes GROUP BY ALL) USING (track_id)
    WHERE descendant_snapshot > last GROUP BY ALL
), chains AS (
    -- A descendant that itself merges before the next snapshot we hold hands its progenitors on.
    FROM ends
    UNION
    SELECT chains.track_id, greatest(chains.source, ends.source), ends.target
    FROM chains JOIN ends ON ends.track_id = chains.target
    LEFT JOIN held AS last ON last.track_id = chains.target AND last.next_snapshot IS NULL
    WHERE last.source IS NULL OR last.source < chains.source
)
SELECT $finder, * FROM (
    SELECT snapshot, subhalo_id, track_id, next_snapshot, next_id, track_id, 'main'
    FROM held WHERE next_snapshot NOT NULL
    UNION ALL
    SELECT a.snapshot, a.subhalo_id, a.track_id, b.snapshot, b.subhalo_id, b.track_id, 'merger'
    FROM chains ASOF JOIN held AS b ON b.track_id = chains.target AND b.source >= chains.source
    JOIN held AS a ON a.track_id = chains.track_id AND a.next_snapshot IS NULL
    UNION ALL
    SELECT a.snapshot, a.subhalo_id, a.track_id, b.snapshot, b.subhalo_id, b.track_id, 'splinter'
    FROM their_splinters AS s
    ASOF JOIN held AS a ON a.track_id = s.track_id AND a.source <= s.snapshot
    ASOF JOIN held AS b ON b.track_id = s.descendant_track_id AND b.source >= s.descendant_snapshot
) ORDER BY ALL
"""


def stage_history(connection: DuckDBPyConnection, pieces: Iterable[History]) -> int | None:
    """Fill the temporary table `their_peaks`, and return the last snapshot that the trees reach."""
    connection.execute(_STAGING)
    for piece in pieces:
        for name, columns in vars(piece).items():
            if columns is not None:
                insert(connection, f"their_{name}", columns)
    connection.execute(_PEAKS)
    [(last,)] = connection.execute("SELECT max(snapshot) FROM their_nodes").fetchall()
    return None if last is None else int(last)


def write_links(connection: DuckDBPyConnection, label: str) -> None:
    """Link all of the label's snapshots anew, from the staged history."""
    connection.execute("DELETE FROM external_links WHERE finder = ?", [label])
    connection.execute(_LINKS, {"finder": label})
