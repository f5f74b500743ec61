"""Links and events worked out from tracks: for another finder's trees, or for some of our own snapshots."""

from duckdb import DuckDBPyConnection

from hbt_db.store.batches import in_batches

_ROWS_AT_ONCE = 1_000_000

# Consecutive nodes of a track are linked. Of a track's mergers, only the first after its last node counts.
_HISTORY = """
CREATE TEMP TABLE all_nodes (snapshot INT, subhalo_id BIGINT, track_id BIGINT);
CREATE TEMP TABLE all_mergers
    (track_id BIGINT, descendant_snapshot INT, descendant_track_id BIGINT, sank BOOLEAN);
CREATE TEMP TABLE all_splinters
    (snapshot INT, track_id BIGINT, descendant_snapshot INT, descendant_track_id BIGINT);
"""

_LINKS = """
WITH RECURSIVE held AS MATERIALIZED (
    SELECT source_snapshot AS source, kept.snapshot, subhalo_id, track_id,
           lead(kept.snapshot) OVER branch AS next_snapshot, lead(subhalo_id) OVER branch AS next_id
    FROM all_nodes JOIN ({kept}) AS kept ON all_nodes.snapshot = source_snapshot
    WINDOW branch AS (PARTITION BY track_id ORDER BY source_snapshot)
), lasts AS MATERIALIZED (
    FROM held WHERE next_snapshot IS NULL
), ends AS MATERIALIZED (
    SELECT track_id, min(descendant_snapshot) AS source,
           arg_min(descendant_track_id, descendant_snapshot) AS target
    FROM all_mergers
    JOIN (SELECT track_id, max(snapshot) AS last FROM all_nodes GROUP BY ALL) USING (track_id)
    WHERE descendant_snapshot > last GROUP BY ALL
), chains AS (
    -- A descendant that itself merges before the next snapshot we hold hands its progenitors on.
    FROM ends
    UNION
    SELECT chains.track_id, greatest(chains.source, ends.source), ends.target
    FROM chains JOIN ends ON ends.track_id = chains.target
    LEFT JOIN lasts AS last ON last.track_id = chains.target
    WHERE last.source IS NULL OR last.source < chains.source
)
SELECT snapshot, subhalo_id, track_id, next_snapshot AS descendant_snapshot,
       next_id AS descendant_subhalo_id, track_id AS descendant_track_id, 'main' AS kind
FROM held WHERE next_snapshot NOT NULL
UNION ALL
SELECT a.snapshot, a.subhalo_id, a.track_id, b.snapshot, b.subhalo_id, b.track_id, 'merger'
FROM chains ASOF JOIN (FROM held SEMI JOIN chains ON target = held.track_id) AS b
    ON b.track_id = chains.target AND b.source >= chains.source
JOIN lasts AS a ON a.track_id = chains.track_id
UNION ALL
SELECT a.snapshot, a.subhalo_id, a.track_id, b.snapshot, b.subhalo_id, b.track_id, 'splinter'
FROM all_splinters AS s
ASOF JOIN (FROM held SEMI JOIN all_splinters USING (track_id)) AS a
    ON a.track_id = s.track_id AND a.source <= s.snapshot
ASOF JOIN (FROM held SEMI JOIN all_splinters ON all_splinters.descendant_track_id = held.track_id) AS b
    ON b.track_id = s.descendant_track_id AND b.source >= s.descendant_snapshot
"""

_LIVES = """
CREATE TEMP TABLE steps AS
SELECT snapshot, lead(snapshot) OVER (ORDER BY snapshot) AS following FROM snapshots;
CREATE TEMP TABLE new_events AS
WITH lives AS (
    SELECT track_id, min(snapshot) AS first, max(snapshot) AS snapshot FROM subhaloes GROUP BY ALL
), gaps AS (
    FROM links JOIN steps USING (snapshot) WHERE kind = 'main' AND descendant_snapshot > following
)
SELECT first AS snapshot, lives.track_id, 'birth' AS kind, min(origin.track_id) AS other_track_id
FROM lives LEFT JOIN (FROM links WHERE kind = 'splinter') AS origin
    ON origin.descendant_track_id = lives.track_id
GROUP BY ALL
UNION ALL
SELECT following, track_id, if(sunk.track_id IS NULL, 'disruption', 'sinking'), descendant_track_id
FROM lives JOIN steps USING (snapshot) LEFT JOIN (FROM links WHERE kind = 'merger') USING (snapshot, track_id)
LEFT JOIN (SELECT DISTINCT track_id FROM all_mergers WHERE sank) AS sunk USING (track_id)
WHERE following NOT NULL
UNION ALL
SELECT unnest([following, descendant_snapshot]), track_id, unnest(['disruption', 'revival']), NULL FROM gaps
"""

# As the engine tells them, from whether the former central, or what it merged into, is in the same host.
_CHANGES_OF_HOST = """
INSERT INTO new_events
WITH places AS MATERIALIZED (
    SELECT s.snapshot, s.track_id, s.rank > 0 AS is_satellite,
           coalesce(h.central_track_id, s.track_id) AS central
    FROM (FROM subhaloes WHERE snapshot BETWEEN $first AND $after) AS s
    LEFT JOIN (FROM hosts WHERE snapshot BETWEEN $first AND $after) AS h USING (snapshot, host_id)
), moves AS MATERIALIZED (
    SELECT now.snapshot, now.track_id, now.central, was.central AS old_central, now.is_satellite,
           was.is_satellite AS was_satellite, coalesce(heir.central = now.central, false) AS together
    FROM places AS was JOIN steps USING (snapshot)
    JOIN places AS now ON now.snapshot = following AND now.track_id = was.track_id
    LEFT JOIN (FROM links WHERE kind <> 'splinter' AND snapshot BETWEEN $first AND $after) AS l
        ON l.snapshot = was.snapshot AND l.track_id = was.central AND l.descendant_snapshot = following
    LEFT JOIN places AS heir ON heir.snapshot = following AND heir.track_id = l.descendant_track_id
    WHERE was.is_satellite OR now.is_satellite
), promoted AS (
    FROM moves WHERE was_satellite AND NOT is_satellite AND together
)
SELECT m.snapshot, m.track_id,
       CASE WHEN NOT m.is_satellite THEN if(m.together, 'central_swap', 'ejection')
            WHEN NOT m.was_satellite THEN if(p.track_id IS NULL, 'infall', 'central_swap')
            ELSE 'host_change' END,
       if(m.is_satellite, m.central, m.old_central)
FROM moves AS m
LEFT JOIN promoted AS p ON p.snapshot = m.snapshot AND p.track_id = m.central AND p.old_central = m.track_id
WHERE NOT (m.was_satellite AND m.is_satellite AND m.together)
"""


def begin_history(connection: DuckDBPyConnection) -> None:
    """Make the temporary tables all_nodes, all_mergers and all_splinters, for the caller to fill."""
    connection.execute(_HISTORY)


def links_among(kept: str) -> str:
    """A query of that history's links, each led on to the next descendant in a snapshot that is kept.

    `kept` is a query of `snapshot` and of `source_snapshot`, its number in the history.
    """
    return _LINKS.format(kept=kept)


def store_history(connection: DuckDBPyConnection) -> None:
    """Add the links that the catalogue lacks, and fill `events`. all_mergers tells which tracks sank."""
    connection.execute(
        f"""INSERT INTO links BY NAME SELECT * EXCLUDE (subhalo_id, descendant_subhalo_id)
            FROM ({links_among("SELECT snapshot, snapshot AS source_snapshot FROM snapshots")})
            ANTI JOIN links USING (snapshot, track_id, descendant_track_id, kind)
            ORDER BY descendant_snapshot, track_id"""
    )
    connection.execute(_LIVES)
    following = dict(
        connection.execute("SELECT snapshot, coalesce(following, snapshot) FROM steps").fetchall()
    )
    for numbers in in_batches(connection, 0, _ROWS_AT_ONCE):
        connection.execute(_CHANGES_OF_HOST, {"first": numbers[0], "after": following[numbers[-1]]})
    connection.execute("INSERT INTO events BY NAME FROM new_events ORDER BY ALL")
