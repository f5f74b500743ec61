"""Fills `infalls` and `passages`. Only new snapshots are integrated, and only their tracks numbered anew."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import Array
from hbt_db.compute.threads import Team
from hbt_db.measure.measurement import Columns, as_table, replace_rows
from hbt_db.measure.orbits.bodies import Space, at_both_ends, fetch_bodies, rows_of
from hbt_db.measure.orbits.cores import ANCHORS, ORPHAN_CORES
from hbt_db.measure.orbits.events import Events, true_swings
from hbt_db.measure.orbits.legs import LEGS_AT_ONCE, Legs
from hbt_db.measure.orbits.pairing import Pairs, is_among, memberships, pairs_to_follow
from hbt_db.store.batches import among, in_batches
from hbt_db.store.coverage import HISTORIES, record, up_to_date
from hbt_db.store.fetching import column

_BODIES_AT_ONCE = 50_000
_EVENTS_AT_ONCE = 2_000_000

# The snapshots that orbits lack, or whose cores and potentials have been measured since.
_DUE = """
SELECT snapshot FROM snapshots WHERE NOT list_contains($1, snapshot)
UNION
SELECT snapshot FROM measured WHERE name IN $2
AND command_id > (SELECT max(command_id) FROM measured WHERE name = 'infalls')
ORDER BY snapshot
"""
_REWOUND = """
SELECT 1 FROM commands
WHERE command = 'rewind' AND command_id > (SELECT max(command_id) FROM measured WHERE name = 'infalls')
"""
_FOLLOWED = """
SELECT track_id, host_track_id FROM _orbit_events WHERE kind IN ('start', 'start_inside', 'stop')
GROUP BY ALL HAVING arg_max(kind, snapshot) <> 'stop'
"""
_TURNING_POINTS = """
SELECT event, track_id, host_track_id, kind = 'pericentre' AS is_pericentre,
       physical_distance::DOUBLE AS distance, noise::DOUBLE AS noise
FROM _events WHERE kind IN ('pericentre', 'apocentre') ORDER BY track_id, host_track_id, time
"""
_INFALLS = """
INSERT INTO infalls BY NAME
WITH entries AS (
    SELECT *, min(time) FILTER (kind <> 'entry')
                  OVER (PARTITION BY track_id, host_track_id ORDER BY time DESC) AS end_time
    FROM _events WHERE kind IN ('entry', 'exit', 'stop') QUALIFY kind = 'entry'
)
SELECT track_id, host_track_id, time, scale_factor, snapshot, m_bound, v_max, host_m200m, physical_distance,
       m_bound / host_m200m AS mass_ratio, v_radial, v_tangential, energy, circularity, end_time,
       row_number() OVER (PARTITION BY track_id, host_track_id ORDER BY time) AS number,
       row_number() OVER (PARTITION BY track_id ORDER BY time, host_track_id) = 1 AS is_first,
       host_track_id = first(host_track_id) OVER (
           PARTITION BY track_id ORDER BY end_time DESC NULLS FIRST, host_m200m DESC, host_track_id
       ) AS is_last_host
FROM entries ORDER BY track_id, time, host_track_id
"""
_PASSAGES = """
INSERT INTO passages BY NAME
WITH entries AS (
    SELECT track_id, host_track_id, min(time) AS entry_time
    FROM _events WHERE kind IN ('entry', 'start_inside') GROUP BY ALL
)
SELECT track_id, host_track_id, kind, time, scale_factor, snapshot, physical_distance, distance_error,
       r_over_r200m, speed, m_bound, is_well_sampled,
       count(*) FILTER (time >= entry_time)
           OVER (PARTITION BY track_id, host_track_id, kind ORDER BY time) AS number
FROM _events SEMI JOIN _swings USING (event) LEFT JOIN entries USING (track_id, host_track_id)
ORDER BY track_id, time, host_track_id
"""


def extend_orbits(connection: DuckDBPyConnection, command_id: int, team: Team) -> None:
    """Bring both tables up to date, inside the caller's transaction."""
    inputs = [ANCHORS.name, ORPHAN_CORES.name]
    if due := column(connection, _DUE, [up_to_date(connection, "infalls"), inputs]):
        _redo_from(connection, due[0], team)
    for name in HISTORIES:
        record(connection, name, column(connection, "SELECT snapshot FROM snapshots"), command_id)


def _redo_from(connection: DuckDBPyConnection, first: int, team: Team) -> None:
    """Integrate the steps that end at snapshot `first` or later, in place of what was found in them."""
    changed = "SELECT DISTINCT track_id FROM _orbit_events WHERE snapshot >= ?"
    connection.execute(f"CREATE OR REPLACE TEMP TABLE _changed AS {changed}", [first])
    if column(connection, _REWOUND):  # nothing tells any more which tracks lost events
        connection.execute("INSERT INTO _changed SELECT DISTINCT track_id FROM _orbit_events")
    for table in ("_orbit_events", "infalls", "passages"):
        connection.execute(f"DELETE FROM {table} WHERE snapshot >= ?", [first])
    _find_events(connection, first, team)
    connection.execute(f"INSERT INTO _changed {changed}", [first])
    [n_events] = column(connection, "SELECT count(*) FROM _orbit_events SEMI JOIN _changed USING (track_id)")
    n_parts = n_events // _EVENTS_AT_ONCE + 1
    for part in range(n_parts):
        _number_events(connection, f"track_id % {n_parts} = {part} AND track_id IN (FROM _changed)")


def _find_events(connection: DuckDBPyConnection, first: int, team: Team) -> None:
    space = Space.fetch(connection)
    followed = np.column_stack(list(connection.execute(_FOLLOWED).fetchnumpy().values()))
    before = "SELECT coalesce(max(snapshot), $1) FROM snapshots WHERE snapshot < $1"

    def snapshots() -> Iterator[tuple[int, Array, Pairs]]:
        for numbers in in_batches(connection, column(connection, before, [first])[0], _BODIES_AT_ONCE):
            batch = fetch_bodies(connection, among(numbers))
            for number, bodies in zip(
                numbers, np.split(batch, np.searchsorted(batch["snapshot"], numbers[1:])), strict=True
            ):
                yield number, bodies, memberships(bodies, space)

    for (_, start, earlier), (number, end, later) in pairwise(snapshots()):
        pairs = pairs_to_follow(start, end, (earlier, later), followed, space)
        events = map(as_table, _events_of_step(start, end, pairs, followed, space, team))
        replace_rows(
            connection, "_orbit_events", pa.concat_tables(events, promote_options="default"), snapshot=number
        )
        followed = pairs


def _events_of_step(
    start: Array, end: Array, pairs: Pairs, followed: Pairs, space: Space, team: Team
) -> Iterator[Columns]:
    stopped = followed[~is_among(followed, pairs)]
    yield {
        "track_id": stopped[:, 0],
        "host_track_id": stopped[:, 1],
        "kind": np.full(len(stopped), "stop"),
        "time": start["time"][rows_of(start, stopped[:, 1])],
    }
    are_new = ~is_among(pairs, followed)
    for first in range(0, len(pairs), LEGS_AT_ONCE):
        rows = slice(first, first + LEGS_AT_ONCE)
        tracks, hosts = (at_both_ends(start, end, track_ids) for track_ids in pairs[rows].T)
        events = Events(Legs.about(tracks, hosts, space), team)
        yield from (events.starts(are_new[rows]), events.crossings(), events.turning_points())


def _number_events(connection: DuckDBPyConnection, chosen: str) -> None:
    """Make the infalls and passages of some tracks anew, from all their events."""
    connection.execute(
        f"""DELETE FROM infalls WHERE {chosen}; DELETE FROM passages WHERE {chosen};
            CREATE OR REPLACE TEMP TABLE _events AS SELECT rowid AS event, * FROM _orbit_events
            WHERE {chosen}"""
    )
    points = connection.execute(_TURNING_POINTS).fetchnumpy()
    pairs = np.column_stack([points["track_id"], points["host_track_id"]])
    kept = true_swings(pairs, points["is_pericentre"], points["distance"], points["noise"])
    connection.register("_swings", {"event": points["event"][kept]})
    connection.execute(f"{_INFALLS}; {_PASSAGES}; DROP TABLE _events")
    connection.unregister("_swings")
