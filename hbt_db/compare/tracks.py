"""A finder's tracks. Where it has only links, each main branch becomes one, numbered by birth."""

from hbt_db.compare.finders.base import Finder
from hbt_db.compare.staging import refuse_rows
from hbt_db.store.fetching import column

_BEGIN = """
CREATE TEMP TABLE their_tracks AS
SELECT row, snapshot, subhalo_id, track_id, m_bound, v_max FROM their_haloes LIMIT 0;
CREATE TEMP TABLE waiting AS
SELECT row, node_id, descendant_id, is_main, m_bound, track_id FROM their_haloes LIMIT 0
"""

# `waiting` holds the haloes whose descendants have yet to come.
_ONE_SNAPSHOT = """
CREATE OR REPLACE TEMP TABLE arrivals AS
SELECT w.row, w.track_id, h.node_id,
       coalesce(w.node_id = h.main_progenitor_id, w.is_main, false) AS is_named,
       row_number() OVER (PARTITION BY h.node_id ORDER BY is_named DESC, w.m_bound DESC, w.node_id) = 1
           AS goes_on
FROM waiting AS w JOIN their_haloes AS h ON h.node_id = w.descendant_id WHERE h.snapshot = {number};

CREATE OR REPLACE TEMP TABLE present AS
SELECT h.row, snapshot, subhalo_id, node_id, descendant_id, is_main, m_bound, v_max,
       row_number() OVER (PARTITION BY a.track_id IS NULL ORDER BY source_id) AS birth,
       coalesce(a.track_id, {n_tracks} + birth - 1) AS track_id
FROM their_haloes AS h LEFT JOIN (FROM arrivals WHERE goes_on) AS a USING (node_id) WHERE snapshot = {number};

INSERT INTO their_tracks SELECT row, snapshot, subhalo_id, track_id, m_bound, v_max FROM present;
INSERT INTO all_mergers SELECT a.track_id, {number}, p.track_id, true
FROM arrivals AS a JOIN present AS p USING (node_id) WHERE NOT goes_on;

CREATE OR REPLACE TEMP TABLE waiting AS
SELECT row, node_id, descendant_id, is_main, m_bound, track_id FROM present WHERE descendant_id NOT NULL
UNION ALL FROM waiting ANTI JOIN arrivals USING (row);

SELECT greatest({n_tracks}, max(track_id) + 1) FROM present
"""

_PEAKS = """
CREATE OR REPLACE TEMP TABLE all_nodes AS
SELECT snapshot, subhalo_id, track_id, row,
       max(m_bound) OVER so_far AS m_peak, max(v_max) OVER so_far AS v_peak
FROM {source} WINDOW so_far AS (PARTITION BY track_id ORDER BY snapshot ROWS UNBOUNDED PRECEDING)
ORDER BY snapshot
"""

_REPEATED = """
SELECT max(row), 'its ID is repeated from an earlier row; IDs must be unique over all snapshots'
FROM their_haloes WHERE node_id NOT NULL GROUP BY node_id HAVING count(*) > 1
"""
_LOOSE_ENDS = """
SELECT w.row, 'its descendant' || if(?, ', ' || w.descendant_id || ', ', ' ') || coalesce(
    'is in snapshot ' || h.snapshot || ', which is no later than its own, as in a cycle',
    'is not in the trees'
) FROM waiting AS w LEFT JOIN their_haloes AS h ON h.node_id = w.descendant_id
"""


def find_tracks(finder: Finder, nodes: str = "their_haloes") -> None:
    """Fill all_nodes and all_mergers, or refuse trees that are not sound. Without trees they stay empty.

    `nodes` is the history of a finder that keeps tracks itself.
    """
    connection = finder.connection
    if "track_id" in finder.ours:
        connection.execute(_PEAKS.format(source=nodes))
        return
    connection.execute(_BEGIN)
    if finder.has_trees:
        refuse_rows(finder, _REPEATED)
        n_tracks = 0
        for number in column(connection, "SELECT DISTINCT snapshot FROM their_haloes ORDER BY 1"):
            [n_tracks] = column(connection, _ONE_SNAPSHOT.format(number=number, n_tracks=n_tracks))
        refuse_rows(finder, _LOOSE_ENDS, "node_id" not in finder.ours)  # our own numbers would mean nothing
    connection.execute(f"{_PEAKS.format(source='their_tracks')}; DROP TABLE their_tracks")
