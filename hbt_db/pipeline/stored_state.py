"""Keeps the engine's state in the catalogue, so that a trace can go on from any snapshot it committed."""

import io
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.catalogue.insert import Appender, strings
from hbt_db.compute.arrays import Array, Coded
from hbt_db.engine.host.lists import mark_voters
from hbt_db.engine.state import COLLISIONLESS, IN_RESERVE, IN_SOURCE, TRACK, History, Lists, ParticleList

_TRACKS_PER_PIECE = 1 << 16
_BYTES_PER_ROW = 1 << 15  # DuckDB holds 2048 rows at a time, which must not be all of a large run's lists
_NAMES_IN_FORMAT_1 = {"voters": "core", "n_voters": "n_core"}


def _save(appender: Appender, snapshot: int, name: str, piece: int, *arrays: Array) -> None:
    content = io.BytesIO()
    for array in arrays:
        np.lib.format.write_array(content, array, allow_pickle=False)
    offsets = np.append(np.arange(0, content.tell(), _BYTES_PER_ROW), content.tell())
    count = len(offsets) - 1
    columns = {
        "snapshot": np.full(count, snapshot),
        "name": Coded(np.zeros(count, np.int32), (name,)),
        "piece": np.full(count, piece),
        "content": strings(pa.large_binary(), content.getbuffer(), offsets),
    }
    appender.append("_resume_state", columns)


def _load(connection: DuckDBPyConnection, name: str) -> Iterator[list[Array]]:
    rows = f"FROM _resume_state WHERE name = '{name}'"
    for (piece,) in connection.execute(f"SELECT DISTINCT piece {rows} ORDER BY piece").fetchall():
        parts = connection.execute(f"SELECT rowid, content {rows} AND piece = {piece:d}").fetchall()
        packed = b"".join(part for _, part in sorted(parts))
        content, arrays = io.BytesIO(packed), []
        while content.tell() < len(packed):
            arrays.append(np.lib.format.read_array(content, allow_pickle=False))
        yield arrays


def replace_history(appender: Appender, snapshot: int, history: History) -> None:
    """Drop the old state and store the tracks; their lists must follow."""
    appender.connection.execute("DELETE FROM _resume_state")
    for piece, start in enumerate(range(0, max(1, len(history.tracks)), _TRACKS_PER_PIECE)):
        tracks = history.tracks[start : start + _TRACKS_PER_PIECE]
        _save(appender, snapshot, "tracks", piece, np.array(history.next_track_id), tracks)


def save_lists(appender: Appender, snapshot: int, piece: int, lists: Lists) -> None:
    _save(appender, snapshot, "lists", piece, *lists.bound, *lists.unbound)


def load_history(connection: DuckDBPyConnection) -> History:
    pieces = list(_load(connection, "tracks"))
    if not pieces:
        return History()
    stored = np.concatenate([tracks for _, tracks in pieces])
    tracks = np.zeros(len(stored), TRACK)
    for name in TRACK.names or ():
        tracks[name] = stored[name if name in (stored.dtype.names or ()) else _NAMES_IN_FORMAT_1[name]]
    return History(tracks, int(pieces[0][0]))


def _lists_of_format_1(offsets: Array, ids: Array, flags: Array) -> tuple[ParticleList, ParticleList]:
    flags &= IN_SOURCE | IN_RESERVE | COLLISIONLESS
    bound, unbound = (
        ParticleList(ids[cuts[0] : cuts[-1]].astype(np.uint64), flags[cuts[0] : cuts[-1]], cuts - cuts[0])
        for cuts in offsets
    )
    mark_voters(bound)
    return bound, unbound


def load_lists(connection: DuckDBPyConnection) -> Iterator[Lists]:
    first_track = 0
    for arrays in _load(connection, "lists"):
        if len(arrays) == 3:
            lists = Lists(*_lists_of_format_1(*arrays), first_track)
        else:
            lists = Lists(ParticleList(*arrays[:3]), ParticleList(*arrays[3:]), first_track)
        first_track += lists.n_tracks
        yield lists
