"""The tree index: `tracks`, and `_stretches`, which the view `tree_nodes` expands into numbered nodes.

A stretch is a part of a track that has no gap, and into which nothing merges after its first snapshot. So its
nodes have consecutive numbers, and there are about as many stretches as tracks. An update reads only the
subhaloes of the new snapshots, and numbers the stretches again.
"""

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.store.numbering import Integers, chain_ends, components, depth_first
from hbt_db.store.schema.library import store_library
from hbt_db.store.sites import SITE_TABLES, extend_sites

TREE_TABLES = ("tracks", "_stretches", "_indexed")

# All links but those along a track from one snapshot to the next.
_JUNCTIONS = """
CREATE TEMP TABLE _junctions AS
SELECT snapshot, track_id, descendant_snapshot, descendant_track_id, kind, n_shared FROM links
WHERE kind <> 'main' OR descendant_snapshot > snapshot + 1 AND (snapshot, descendant_snapshot) NOT IN (
    SELECT (snapshot, lead(snapshot, 1, -1) OVER (ORDER BY snapshot)) FROM snapshots
)
"""

# Each new subhalo is a life of one snapshot, to be joined with what its track has lived before.
_LIVES = """
CREATE TEMP TABLE _lives AS
WITH parts AS NOT MATERIALIZED (
    SELECT track_id, t.birth_snapshot, t.last_snapshot, t.n_snapshots, t.first_infall_snapshot,
           t.last_isolation_snapshot, t.m_peak, t.m_peak_snapshot, t.v_peak, t.v_peak_snapshot,
           s.last_mass, s.neighbour_track_id, t.m_peak AS known_peak
    FROM tracks AS t JOIN _stretches AS s USING (track_id, last_snapshot)
    WHERE last_snapshot <= $indexed
    UNION ALL
    SELECT track_id, snapshot, snapshot, 1, if(rank > 0, snapshot, NULL), if(rank = 0, snapshot, NULL),
           m_bound, snapshot, v_max, snapshot, m_bound, track_id, m_peak
    FROM subhaloes WHERE snapshot > $indexed
), lives AS (
    SELECT track_id, min(birth_snapshot) AS birth_snapshot, max(last_snapshot) AS last_snapshot,
           sum(n_snapshots)::INTEGER AS n_snapshots, min(first_infall_snapshot) AS first_infall_snapshot,
           max(last_isolation_snapshot) AS last_isolation_snapshot, max(m_peak) AS m_peak,
           max(v_peak) AS v_peak, arg_max(last_mass, last_snapshot) AS last_mass,
           min(neighbour_track_id) AS neighbour_track_id, max(known_peak) AS known_peak
    FROM parts GROUP BY track_id
), peaks AS (
    SELECT track_id, min(if(p.m_peak = l.m_peak, m_peak_snapshot, NULL)) AS m_peak_snapshot,
           min(if(p.v_peak = l.v_peak, v_peak_snapshot, NULL)) AS v_peak_snapshot
    FROM parts AS p JOIN lives AS l USING (track_id) GROUP BY track_id
), origins AS (
    SELECT descendant_track_id AS track_id, descendant_snapshot AS birth_snapshot,
           first(j.track_id ORDER BY n_shared DESC, j.track_id) AS origin_track_id
    FROM _junctions AS j WHERE kind = 'splinter' GROUP BY descendant_track_id, descendant_snapshot
), mergers AS (
    SELECT track_id, snapshot AS last_snapshot, min(descendant_track_id) AS descendant_track_id
    FROM _junctions WHERE kind = 'merger' GROUP BY ALL
), endings AS (
    SELECT track_id, bool_or(kind = 'sinking') AS sank,
           max(if(kind = 'disruption', snapshot, NULL)) AS disruption
    FROM events WHERE kind IN ('sinking', 'disruption') GROUP BY track_id
)
SELECT * EXCLUDE (sank, disruption, known_peak),
       CASE WHEN sank THEN 'sunk' WHEN disruption > last_snapshot THEN 'disrupted' ELSE 'alive' END AS fate,
       CASE WHEN origin_track_id IS NOT NULL THEN 'splinter'
            WHEN first_infall_snapshot = birth_snapshot THEN 'phase_space' ELSE 'halo' END AS origin,
       -- A subset may have left out the snapshot of the peak.
       origin = 'phase_space' OR m_peak < known_peak AS peak_is_limit
FROM lives JOIN peaks USING (track_id)
LEFT JOIN origins USING (track_id, birth_snapshot)
LEFT JOIN mergers USING (track_id, last_snapshot)
LEFT JOIN endings USING (track_id)
"""

_STRETCHES = """
WITH steps AS (
    SELECT snapshot, row_number() OVER (ORDER BY snapshot) AS step FROM snapshots
), starts AS (
    SELECT track_id, birth_snapshot AS snapshot FROM _lives
    UNION
    SELECT descendant_track_id, descendant_snapshot FROM _junctions WHERE kind <> 'splinter'
), stretches AS (
    SELECT track_id, snapshot AS first_snapshot, step AS first_step,
           lead(snapshot) OVER life AS next_snapshot, lead(step) OVER life AS next_step
    FROM starts JOIN steps USING (snapshot) WINDOW life AS (PARTITION BY track_id ORDER BY snapshot)
), ended AS (
    SELECT s.*, coalesce(gap.snapshot, before.snapshot, life.last_snapshot) AS last_snapshot,
           life.n_snapshots, life.last_mass, life.neighbour_track_id
    FROM stretches AS s JOIN _lives AS life USING (track_id)
    LEFT JOIN steps AS before ON before.step = s.next_step - 1
    LEFT JOIN (FROM _junctions WHERE kind = 'main') AS gap
        ON gap.track_id = s.track_id AND gap.descendant_snapshot = s.next_snapshot
)
SELECT s.track_id, first_snapshot, last_snapshot, step AS last_step, step - first_step + 1 AS n_nodes,
       n_snapshots, last_mass, neighbour_track_id, merger.track_id IS NOT NULL AS merges,
       coalesce(merger.descendant_track_id, s.track_id) AS descendant_track_id,
       coalesce(merger.descendant_snapshot, next_snapshot, -1) AS descendant_snapshot
FROM ended AS s JOIN steps ON steps.snapshot = s.last_snapshot
LEFT JOIN (FROM _junctions WHERE kind = 'merger') AS merger
    ON merger.track_id = s.track_id AND merger.snapshot = s.last_snapshot
ORDER BY s.track_id, first_snapshot
"""

_NEW_NEIGHBOURS = """
SELECT DISTINCT s.track_id AS satellite, c.track_id AS central
FROM subhaloes AS s JOIN subhaloes AS c USING (snapshot, host_id)
WHERE s.rank > 0 AND c.rank = 0 AND snapshot > $indexed
"""

_STORE_STRETCHES = """
INSERT INTO _stretches BY NAME
SELECT * REPLACE (nullif(descendant_id, -1) AS descendant_id,
                  nullif(next_progenitor_id, -1) AS next_progenitor_id)
FROM _numbered ORDER BY latest_id
"""


def undo_mergers(connection: DuckDBPyConnection, since: int) -> None:
    """A track that revives has not merged after all. Call it when the snapshots from `since` on are added."""
    [(n_undone,)] = connection.execute(
        """INSERT INTO _undone_links BY NAME
           SELECT l.snapshot, l.track_id, l.descendant_snapshot, l.descendant_track_id, l.n_shared,
                  min(e.snapshot) AS revival_snapshot
           FROM links AS l JOIN events AS e ON e.track_id = l.track_id AND e.snapshot > l.snapshot
           WHERE l.kind = 'merger' AND e.kind = 'revival' AND e.snapshot >= ? GROUP BY ALL ORDER BY ALL""",
        [since],
    ).fetchall()
    if n_undone:
        connection.execute(
            """DELETE FROM links AS l USING _undone_links AS u
               WHERE l.kind = 'merger' AND l.snapshot = u.snapshot AND l.track_id = u.track_id"""
        )


def index_is_current(connection: DuckDBPyConnection) -> bool:
    [(is_current,)] = connection.execute(
        "SELECT (SELECT max(snapshot) FROM catalogue._indexed) IS NOT DISTINCT FROM max(snapshot) "
        "FROM snapshots"
    ).fetchall()
    return bool(is_current)


def rebuild_index(connection: DuckDBPyConnection) -> None:
    """For a catalogue whose earlier rows have changed. Call it inside a transaction."""
    store_library(connection)
    for table in ("_stretches", "_indexed", *SITE_TABLES):
        connection.execute(f"DELETE FROM {table}")
    update_index(connection)


def update_index(connection: DuckDBPyConnection) -> None:
    """Take in the snapshots that the index lacks. Call it inside a transaction."""
    update_trees(connection)
    extend_sites(connection)


def update_trees(connection: DuckDBPyConnection) -> None:
    [(indexed,)] = connection.execute("SELECT coalesce(max(snapshot), -1) FROM _indexed").fetchall()
    connection.execute(_JUNCTIONS)
    connection.execute(_LIVES, {"indexed": indexed})
    stretches = connection.execute(_STRETCHES).fetchnumpy()
    pairs = connection.execute(_NEW_NEIGHBOURS, {"indexed": indexed}).fetchnumpy()
    numbered = _numbered(
        {name: np.asarray(values) for name, values in stretches.items()},
        np.asarray(pairs["satellite"]),
        np.asarray(pairs["central"]),
    )
    _store_tracks(connection)
    connection.execute("DELETE FROM _stretches; DELETE FROM _indexed")
    connection.register("_numbered", numbered)
    connection.execute(_STORE_STRETCHES)
    connection.unregister("_numbered")
    connection.execute("INSERT INTO _indexed SELECT max(snapshot) FROM snapshots HAVING count(*) > 0")
    connection.execute("DROP TABLE _junctions; DROP TABLE _lives")


def _store_tracks(connection: DuckDBPyConnection) -> None:
    """Rows are changed in place, so that a column which the user has added keeps its values."""
    derived = connection.sql("SELECT * EXCLUDE (last_mass, neighbour_track_id) FROM _lives").columns
    old, new = (", ".join(f"{table}.{name}" for name in derived) for table in ("tracks", "_lives"))
    changes = ", ".join(f"{name} = _lives.{name}" for name in derived if name != "track_id")
    connection.execute(
        f"""DELETE FROM tracks WHERE track_id NOT IN (SELECT track_id FROM _lives);
            UPDATE tracks SET {changes} FROM _lives
            WHERE tracks.track_id = _lives.track_id AND ({old}) IS DISTINCT FROM ({new});
            INSERT INTO tracks BY NAME
            SELECT {new} FROM _lives ANTI JOIN tracks USING (track_id) ORDER BY track_id"""
    )


def _numbered(
    stretches: dict[str, np.ndarray], satellites: Integers, centrals: Integers
) -> dict[str, Integers]:
    """The columns of `_stretches`. The new pairs of a satellite and its central must share forests."""
    track, length, last = stretches["track_id"], stretches["n_nodes"], stretches["last_snapshot"]
    rows = np.arange(len(track))
    descendant = _descendants(stretches)
    is_root = descendant < 0
    root = chain_ends(np.where(is_root, rows, descendant))

    # Who has shared a host is kept apart from who has merged, since a revival undoes a merger.
    eldest, earlier, satellite, central = (
        np.searchsorted(track, ids) for ids in (track, stretches["neighbour_track_id"], satellites, centrals)
    )
    neighbour = components(len(rows), np.append(eldest, satellite), np.append(earlier, central))[eldest]
    forest = components(len(rows), root, root[neighbour])[root]

    # Roots go by forest, latest and heaviest first. Progenitors follow the main one by falling mass.
    order = (stretches["merges"], np.where(is_root, -last, 0), np.where(is_root, forest, 0), descendant)
    siblings = np.lexsort((-stretches["last_mass"], *order))
    latest, size = depth_first(descendant, last, siblings, length)

    earliest, after = latest + length - 1, latest + size
    leaves = np.sort(earliest[size == length])
    forest_start = np.full(len(rows), np.iinfo(np.int64).max)
    np.minimum.at(forest_start, forest, latest)
    return {
        **{
            name: stretches[name]
            for name in ("track_id", "last_snapshot", "last_step", "n_nodes", "last_mass")
        },
        "latest_id": latest,
        "descendant_id": np.where(is_root, -1, earliest[descendant]),
        "next_progenitor_id": np.where(~is_root & (after < after[descendant]), after, -1),
        "last_progenitor_id": after - 1,
        "main_leaf_id": leaves[np.searchsorted(leaves, latest)],
        "root_id": latest[root],
        "forest_id": forest_start[forest],
        "neighbour_track_id": track[neighbour],
    }


def _descendants(stretches: dict[str, np.ndarray]) -> Integers:
    """The row of each stretch's descendant, or -1. Links that do not make trees are refused."""
    track, first, last = stretches["track_id"], stretches["first_snapshot"], stretches["last_snapshot"]
    into, when = stretches["descendant_track_id"], stretches["descendant_snapshot"]
    eldest = np.searchsorted(track, track)
    width = int(last.max(initial=0)) + 1
    found = np.searchsorted(eldest * width + first, np.searchsorted(track, into) * width + when)
    found = found.clip(max=len(track) - 1)
    goes_on = when >= 0
    is_broken = goes_on & ((track[found] != into) | (first[found] != when) | (when <= last))
    is_broken |= stretches["merges"] & (into == track)
    is_broken |= stretches["n_nodes"] < 1
    is_broken |= np.bincount(eldest, stretches["n_nodes"])[eldest] != stretches["n_snapshots"]
    if is_broken.any():
        raise HbtError(
            f"The links of track {track[is_broken][0]} do not lead from each of its subhaloes to one later "
            "subhalo, so the trees cannot be indexed.\nSee what is wrong with: hbt-db check CATALOGUE"
        )
    return np.where(goes_on, found, -1)
