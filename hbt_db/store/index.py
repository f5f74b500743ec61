"""`tracks`, `tree_nodes` and the other derived tables. Work per node is left to DuckDB, which can spill."""

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.store.batches import snapshot_batches
from hbt_db.store.connection import lend_empty_table, transaction
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.numbering import TrackGraph, number_tracks
from hbt_db.store.schema.added_columns import added_columns
from hbt_db.store.schema.library import store_library
from hbt_db.store.text import identifier, literal

_TRACKS = """
INSERT INTO tracks BY NAME
WITH lives AS (
    SELECT track_id, min(snapshot) AS birth_snapshot, max(snapshot) AS last_snapshot, count(*) AS n_snapshots,
           min(CASE WHEN rank > 0 THEN snapshot END) AS first_infall_snapshot,
           max(CASE WHEN rank = 0 THEN snapshot END) AS last_isolation_snapshot,
           max(m_bound) AS m_peak, max(v_max) AS v_peak
    FROM subhaloes GROUP BY track_id
), peaks AS (
    SELECT track_id, min(CASE WHEN s.m_bound = l.m_peak THEN snapshot END) AS m_peak_snapshot,
           min(CASE WHEN s.v_max = l.v_peak THEN snapshot END) AS v_peak_snapshot
    FROM (SELECT snapshot, track_id, m_bound, v_max FROM subhaloes) AS s JOIN lives AS l USING (track_id)
    GROUP BY track_id
), origins AS (
    SELECT descendant_track_id AS track_id, descendant_snapshot AS birth_snapshot,
           first(links.track_id ORDER BY n_shared DESC, links.track_id) AS origin_track_id
    FROM links WHERE kind = 'splinter' GROUP BY descendant_track_id, descendant_snapshot
), mergers AS (
    SELECT track_id, snapshot AS last_snapshot, min(descendant_track_id) AS descendant_track_id
    FROM links WHERE kind = 'merger' GROUP BY ALL
), endings AS (
    SELECT track_id, bool_or(kind = 'sinking') AS sank,
           max(CASE WHEN kind = 'disruption' THEN snapshot END) AS disruption
    FROM events WHERE kind IN ('sinking', 'disruption') GROUP BY track_id
)
SELECT * EXCLUDE (sank, disruption),
       CASE WHEN sank THEN 'sunk' WHEN disruption > last_snapshot THEN 'disrupted' ELSE 'alive' END AS fate,
       CASE WHEN origin_track_id IS NOT NULL THEN 'splinter'
            -- Nothing but the search can make a satellite before there is any history.
            WHEN first_infall_snapshot = (SELECT min(birth_snapshot) FROM lives) THEN 'phase_space'
            ELSE 'halo' END AS origin
FROM lives JOIN peaks USING (track_id)
LEFT JOIN origins USING (track_id, birth_snapshot)
LEFT JOIN mergers USING (track_id, last_snapshot)
LEFT JOIN endings USING (track_id)
ORDER BY track_id
"""

_GRAPH = """
SELECT t.track_id, t.n_snapshots::BIGINT AS n_nodes, t.birth_snapshot, t.last_snapshot,
       s.m_bound AS last_mass, coalesce(l.descendant_track_id, t.track_id) AS descendant_track_id,
       coalesce(l.descendant_snapshot, t.last_snapshot) AS descendant_snapshot,
       l.track_id IS NOT NULL AS merges
FROM tracks AS t
JOIN subhaloes AS s ON s.track_id = t.track_id AND s.snapshot = t.last_snapshot
LEFT JOIN (FROM links WHERE kind = 'merger') AS l ON l.track_id = t.track_id AND l.snapshot = t.last_snapshot
ORDER BY t.track_id
"""

_NEIGHBOURS = """
SELECT DISTINCT s.track_id AS satellite, c.track_id AS central
FROM subhaloes AS s JOIN subhaloes AS c USING (snapshot, host_id)
WHERE s.rank > 0 AND c.rank = 0
"""

# Merged trees follow the track's own nodes in order of merging, so a running sum ends each node's subtree.
_NODES = """
INSERT INTO tree_nodes BY NAME
WITH arrivals AS (
    SELECT descendant_track_id AS track_id, descendant_snapshot AS snapshot,
           sum(tree_size)::BIGINT AS n_merged
    FROM _numbers WHERE merges GROUP BY ALL
), placed AS (
    SELECT snapshot, track_id, row_number() OVER life AS age,
           (sum(coalesce(n_merged, 0)) OVER life)::BIGINT AS n_merged_so_far,
           lead(n_merged) OVER life IS NOT NULL AS has_siblings
    FROM (SELECT snapshot, track_id FROM subhaloes) LEFT JOIN arrivals USING (track_id, snapshot)
    WINDOW life AS (PARTITION BY track_id ORDER BY snapshot ROWS UNBOUNDED PRECEDING)
), junctions AS (
    SELECT branch.track_id, trunk.head_id + trunk.n_nodes - placed.age AS junction_id
    FROM _numbers AS branch
    JOIN _numbers AS trunk ON trunk.track_id = branch.descendant_track_id
    JOIN placed ON placed.track_id = trunk.track_id AND placed.snapshot = branch.descendant_snapshot
    WHERE branch.merges
)
SELECT snapshot, track_id, head_id + n_nodes - age AS node_id,
       head_id + n_nodes - 1 + n_merged_so_far AS last_progenitor_id,
       CASE WHEN age < n_nodes THEN node_id - 1 ELSE junction_id END AS descendant_id,
       CASE WHEN last_progenitor_id > node_id THEN node_id + 1 END AS first_progenitor_id,
       CASE WHEN if(age < n_nodes, has_siblings, has_next = 1) THEN last_progenitor_id + 1 END
           AS next_progenitor_id,
       main_leaf_id, root_id, forest_id
FROM placed JOIN _numbers USING (track_id) LEFT JOIN junctions USING (track_id)
ORDER BY node_id
"""

_BRANCH_ROWS = """
SELECT n.node_id, s.snapshot, s.track_id, s.host_id, s.rank, s.parent_track_id, s.n_bound, s.m_bound,
       s.v_max, s.r_half, h.central_track_id, h.m200c AS host_m200c, h.r200c AS host_r200c, o.n_source,
       periodic_distance(s, h, {box_size}) AS distance
FROM (FROM subhaloes WHERE {snapshots}) AS s
JOIN (FROM tree_nodes WHERE {snapshots}) AS n ON n.snapshot = s.snapshot AND n.track_id = s.track_id
LEFT JOIN (FROM sources WHERE {snapshots}) AS o ON o.snapshot = s.snapshot AND o.track_id = s.track_id
LEFT JOIN (FROM hosts WHERE {snapshots}) AS h ON h.snapshot = s.snapshot AND h.host_id = s.host_id
"""

_BRANCH_ENDS = """
INSERT INTO _branch_ends SELECT track_id, head_id, head_id + n_nodes - 1 FROM _numbers ORDER BY track_id
"""

BYTES_PER_ROW = 600  # that the joins and the sort of `_branches` need to run without spilling
_LASTING_KEYS = {"tracks": ("track_id",), "tree_nodes": ("snapshot", "track_id")}
_DERIVED_TABLES = ("tracks", "tree_nodes", "_branches", "_branch_ends")


def clear_index(connection: DuckDBPyConnection) -> None:
    """Empty the derived tables, so that they cannot be mistaken for those of a longer trace."""
    with transaction(connection):
        _set_aside_added_columns(connection)
        connection.execute("".join(f"DELETE FROM {table};" for table in _DERIVED_TABLES))


def rebuild_index(connection: DuckDBPyConnection) -> None:
    """Derive `tracks` and `tree_nodes` from `subhaloes`, `links` and `events`, in one transaction."""
    with transaction(connection):
        clear_index(connection)
        store_library(connection)  # for periodic_distance
        if _fill_index(connection):
            _restore_added_columns(connection)


def lend_index(connection: DuckDBPyConnection) -> None:
    """Derive the same tables for one reader alone, from the snapshots that a running trace has committed."""
    for table in _DERIVED_TABLES:
        lend_empty_table(connection, table)
    _fill_index(connection)


def _fill_index(connection: DuckDBPyConnection) -> bool:
    """False if there are no tracks."""
    connection.execute(_TRACKS)
    tracks = {name: np.asarray(a) for name, a in connection.execute(_GRAPH).fetchnumpy().items()}
    if not len(tracks["track_id"]):
        return False
    pairs = connection.execute(_NEIGHBOURS).fetchnumpy()
    satellite, central = (np.searchsorted(tracks["track_id"], pairs[n]) for n in ("satellite", "central"))
    connection.register("_numbers", tracks | number_tracks(_graph(tracks), (satellite, central)))
    connection.execute(_NODES)
    _fill_branches(connection)
    connection.unregister("_numbers")
    return True


def _set_aside_added_columns(connection: DuckDBPyConnection) -> None:
    """What a user has stored in a derived table waits in the file until the table is filled again."""
    for table, key in _LASTING_KEYS.items():
        has_rows = connection.execute(f"FROM {table} LIMIT 1").fetchall()
        if has_rows and (added := added_columns(connection, table)):
            columns = ", ".join(map(identifier, [*key, *added]))
            connection.execute(f"CREATE OR REPLACE TABLE _added_to_{table} AS SELECT {columns} FROM {table}")


def _restore_added_columns(connection: DuckDBPyConnection) -> None:
    waiting = connection.execute("SELECT table_name FROM duckdb_tables()").fetchall()
    for table, key in _LASTING_KEYS.items():
        if (f"_added_to_{table}",) not in waiting:
            continue
        kept = connection.table(f"_added_to_{table}").columns
        if added := [identifier(name) for name in added_columns(connection, table) if name in kept]:
            values = ", ".join(f"{name} = kept.{name}" for name in added)
            same_row = " AND ".join(f"{table}.{name} = kept.{name}" for name in key)
            connection.execute(f"UPDATE {table} SET {values} FROM _added_to_{table} AS kept WHERE {same_row}")
        connection.execute(f"DROP TABLE _added_to_{table}")


def _fill_branches(connection: DuckDBPyConnection) -> None:
    """Joins and a sort that all spill at once can exhaust a memory limit, so they take turns."""
    [(box_size,)] = connection.execute("SELECT max(box_size) FROM simulation").fetchall()
    rows_at_once = MemoryBudget(connection).most_bytes // BYTES_PER_ROW
    batches = snapshot_batches(connection, "1", rows_at_once)
    if len(batches) > 1:  # the rows that are done need room too
        batches = snapshot_batches(connection, "1", rows_at_once // 4)
    first, *others = [_BRANCH_ROWS.format(snapshots=each, box_size=literal(box_size)) for each in batches]
    if others:
        connection.execute(f"CREATE TEMP TABLE _unsorted AS {first}")
        for rows in others:
            connection.execute(f"INSERT INTO _unsorted {rows}")
        connection.execute(
            "INSERT INTO _branches BY NAME FROM _unsorted ORDER BY node_id; DROP TABLE _unsorted"
        )
    else:
        connection.execute(f"INSERT INTO _branches BY NAME {first} ORDER BY node_id")
    connection.execute(_BRANCH_ENDS)


def _graph(tracks: dict[str, np.ndarray]) -> TrackGraph:
    ids, merges, last = tracks["track_id"], tracks["merges"], tracks["last_snapshot"]
    target = np.searchsorted(ids, tracks["descendant_track_id"]).clip(max=len(ids) - 1)
    # A link that is not forward could close a loop, and numbering would never end.
    broken = merges & ((ids[target] != tracks["descendant_track_id"]) | (last[target] <= last))
    broken[1:] |= ids[1:] == ids[:-1]
    if broken.any():
        raise HbtError(
            f"Track {ids[broken][0]} does not end in one link to a later subhalo, so the trees cannot be "
            "indexed.\nSee what is wrong with: hbt-db check CATALOGUE"
        )
    return TrackGraph(
        n_nodes=tracks["n_nodes"],
        birth_snapshot=tracks["birth_snapshot"],
        last_snapshot=last,
        last_mass=tracks["last_mass"],
        descendant=np.where(merges, target, -1),
        descendant_snapshot=tracks["descendant_snapshot"],
    )
