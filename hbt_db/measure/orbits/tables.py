"""Fills `infalls` and `passages`, going once through the snapshots."""

from collections.abc import Iterable, Iterator

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import Array
from hbt_db.compute.threads import Team
from hbt_db.measure.measurement import Derivation
from hbt_db.measure.orbits.bodies import Space, fetch_bodies
from hbt_db.measure.orbits.cores import ANCHORS, ORPHAN_CORES
from hbt_db.measure.orbits.events import Columns, Events, without_wiggles
from hbt_db.measure.orbits.legs import Legs
from hbt_db.measure.orbits.pairing import legs_about_hosts
from hbt_db.store.batches import snapshot_batches

_BODIES_AT_ONCE = 50_000
_LEGS_AT_ONCE = 4096

_INFALLS = """
INSERT INTO infalls BY NAME
WITH followed AS (
    SELECT track_id, host_track_id, nullif(max(end_time), (SELECT max(time) FROM snapshots)) AS until
    FROM _spans GROUP BY track_id, host_track_id
), inward AS (
    SELECT * EXCLUDE (is_inward, until),
           coalesce(min(time) FILTER (NOT is_inward) OVER later, until) AS end_time
    FROM _crossings JOIN followed USING (track_id, host_track_id)
    WINDOW later AS (PARTITION BY track_id, host_track_id ORDER BY time DESC)
    QUALIFY is_inward
)
SELECT *, m_bound / host_m200m AS mass_ratio,
       row_number() OVER (PARTITION BY track_id, host_track_id ORDER BY time) AS number,
       row_number() OVER (PARTITION BY track_id ORDER BY time, host_track_id) = 1 AS is_first,
       host_track_id = first(host_track_id) OVER (PARTITION BY track_id ORDER BY time DESC, host_track_id)
           AS is_last_host
FROM inward ORDER BY track_id, time, host_track_id
"""

_PASSAGES = """
INSERT INTO passages BY NAME
WITH entries AS (
    SELECT track_id, host_track_id, min(time) AS entry_time FROM (
        SELECT track_id, host_track_id, time FROM infalls
        UNION ALL
        SELECT track_id, host_track_id, start_time FROM _spans WHERE starts_inside
    ) GROUP BY track_id, host_track_id
)
SELECT * EXCLUDE (is_pericentre, entry_time), if(is_pericentre, 'pericentre', 'apocentre') AS kind,
       count(*) FILTER (time >= entry_time)
           OVER (PARTITION BY track_id, host_track_id, is_pericentre ORDER BY time) AS number
FROM _turning_points LEFT JOIN entries USING (track_id, host_track_id)
ORDER BY track_id, time, host_track_id
"""


def _derive(connection: DuckDBPyConnection, team: Team) -> None:
    connection.execute("DELETE FROM infalls; DELETE FROM passages")
    spans, crossings, turning_points = [], [], []
    for legs in _in_batches(legs_about_hosts(_snapshots(connection), Space.fetch(connection))):
        events = Events(legs, team)
        spans.append(events.spans())
        crossings.append(events.crossings())
        turning_points.append(events.turning_points())
    if not spans:
        return
    # DuckDB reads NumPy's NaN as NULL.
    found = {
        "_spans": _joined(spans),
        "_crossings": _joined(crossings),
        "_turning_points": without_wiggles(_joined(turning_points)),
    }
    for name, columns in found.items():
        connection.register(name, columns)
    connection.execute(f"{_INFALLS}; {_PASSAGES}")
    for name in found:
        connection.unregister(name)


def _snapshots(connection: DuckDBPyConnection) -> Iterator[Array]:
    for chosen in snapshot_batches(connection, "1", _BODIES_AT_ONCE):
        bodies = fetch_bodies(connection, chosen)
        yield from np.split(bodies, np.flatnonzero(np.diff(bodies["snapshot"])) + 1)


def _in_batches(steps: Iterable[Legs]) -> Iterator[Legs]:
    """A large snapshot's legs in pieces, to bound the memory that their paths take."""
    for legs in steps:
        for start in range(0, len(legs), _LEGS_AT_ONCE):
            rows = slice(start, start + _LEGS_AT_ONCE)
            yield Legs(legs.tracks[rows], legs.hosts[rows], legs.separations[rows], legs.space)


def _joined(pieces: list[Columns]) -> Columns:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


ORBITS = Derivation(("infalls", "passages"), _derive, needs=(ANCHORS.name, ORPHAN_CORES.name))
