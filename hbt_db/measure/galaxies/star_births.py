"""The track in which each star formed, and with it the in-situ and ex-situ masses of galaxies.

A star forms in the track that binds it in the first snapshot in which it is a bound star.
"""

from dataclasses import dataclass

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, I64, U64, Array, follow
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.lists import list_sums
from hbt_db.measure.measurement import Columns
from hbt_db.measure.storing import replace_rows
from hbt_db.store.fetching import fetch_lists
from hbt_db.store.insert import insert

UNKNOWN = -1
_CLOCK_ERROR = 1e-3  # stored formation times are rounded, and a snapshot has the stars formed at its time

# The snapshots before $1 that may have bound stars which `star_births` lacks.
_UNSEARCHED = """
SELECT snapshot, time, has_all_particle_lists FROM snapshots
WHERE snapshot < $1 AND snapshot IN (SELECT snapshot FROM subhaloes)
  AND (snapshot NOT IN (SELECT snapshot FROM measured WHERE name = 'galaxies')
       OR snapshot IN (SELECT snapshot FROM galaxies WHERE m_star_ex_situ IS NULL))
ORDER BY snapshot
"""
# Measuring these again, after the earlier ones, can fill in what is unknown.
WORTH_REPEATING = """
SELECT DISTINCT snapshot FROM galaxies
WHERE m_star_ex_situ IS NULL AND (SELECT bool_and(has_all_particle_lists) FROM snapshots)
"""


@dataclass(frozen=True)
class Stars:
    """Galaxy i binds the stars offsets[i]:offsets[i + 1]."""

    ids: U64
    masses: F64
    formation_times: F64  # NaN where the run does not say
    offsets: I64


def store_galaxies(connection: DuckDBPyConnection, number: int, measured: Columns) -> None:
    columns = dict(measured)
    if columns:
        stars = columns.pop("stars")
        owners = np.repeat(columns["track_id"], np.diff(stars.offsets))
        birth_tracks = _birth_tracks(connection, number, stars, owners)
        masses = np.where(birth_tracks == UNKNOWN, np.nan, stars.masses)
        columns["m_star_in_situ"] = list_sums(masses * (birth_tracks == owners), stars.offsets)
        columns["m_star_ex_situ"] = list_sums(masses * (birth_tracks != owners), stars.offsets)
    replace_rows(connection, "galaxies", number, columns)


def _look_up(wanted: U64, ids: U64, tracks: Array) -> I64:
    return follow(tracks, IdIndex(ids, "The catalogue").rows(wanted))


def _birth_tracks(connection: DuckDBPyConnection, number: int, stars: Stars, owners: I64) -> I64:
    """Each star's track of birth. Those of stars that are met for the first time are stored."""
    stored = connection.execute("SELECT particle_id, track_id FROM star_births").fetchnumpy()
    tracks = _look_up(stars.ids, np.asarray(stored["particle_id"]), np.asarray(stored["track_id"]))
    pending = np.flatnonzero(tracks == UNKNOWN)

    def record(born: I64, snapshot: int, in_tracks: I64) -> None:
        tracks[born] = in_tracks
        births = {
            "particle_id": stars.ids[born],
            "snapshot": np.full(len(born), snapshot),
            "track_id": in_tracks,
        }
        insert(connection, "star_births", births)

    # Where earlier snapshots were not measured, formation times tell in which of them an ID was a star.
    for earlier, time, has_lists in connection.execute(_UNSEARCHED, [number]).fetchall():
        pending = pending[np.isfinite(stars.formation_times[pending])]
        had_formed = stars.formation_times[pending] < time * (1 + _CLOCK_ERROR)
        if not has_lists:
            pending = pending[~had_formed]
        elif had_formed.any():
            candidates = pending[had_formed]
            found = _bound_to(connection, earlier, stars.ids[candidates])
            record(candidates[found != UNKNOWN], earlier, found[found != UNKNOWN])
            pending = pending[tracks[pending] == UNKNOWN]
    record(pending, number, owners[pending])
    return tracks


def _bound_to(connection: DuckDBPyConnection, number: int, wanted: U64) -> I64:
    lists = "SELECT track_id, particle_ids FROM bound_particles WHERE snapshot = ?"
    listed, ids, offsets = fetch_lists(connection, lists, [number])
    return _look_up(wanted, ids, np.repeat(listed["track_id"], np.diff(offsets)))
