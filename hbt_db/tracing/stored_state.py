"""Keeps the engine's state, so that a trace can go on from its last snapshot, or be rewound to another.

The state is the history of the tracks, and their particle lists in pieces. Both are read by field name, so
the engine's own records may change. A piece lacks the IDs of its bound particles if `bound_particles` has
them.
"""

from collections.abc import Iterator
from itertools import chain, count, groupby
from operator import itemgetter
from pathlib import Path

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I64, U64, Coded, Ragged, Records, joined_records
from hbt_db.compute.threads import Team
from hbt_db.engine.partitions import KeptLists
from hbt_db.engine.state import TRACK, History, Lists, ParticleList
from hbt_db.errors import HbtError
from hbt_db.store.insert import Appender, as_batch

# Raise this when a field is renamed or changes meaning, and convert stored states in a migration.
VERSION = 2

_TRACKS_PER_PIECE = 1 << 16
_PIECES_AT_ONCE = 32
_BYTES_PER_ROW = 1 << 15  # DuckDB holds 2048 rows at a time, which must not be all of a large run's lists
_COMPRESSED = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)


def piece_as_rows(lists: Lists, with_bound_ids: bool) -> pa.RecordBatch:
    """A row per track."""
    bound, unbound = lists.bound, lists.unbound
    columns = {
        "bound_flags": Ragged(bound.flags, bound.offsets),
        "unbound_ids": Ragged(unbound.ids, unbound.offsets),
        "unbound_flags": Ragged(unbound.flags, unbound.offsets),
    }
    if with_bound_ids:
        columns["bound_ids"] = Ragged(bound.ids, bound.offsets)
    return as_batch(columns)


def as_ragged(column: pa.ChunkedArray) -> Ragged:
    """In writable arrays, as the kernels were compiled for."""
    lists = column.combine_chunks()
    offsets = np.from_dlpack(lists.offsets).astype(np.int64)
    return Ragged(np.from_dlpack(lists.flatten()).copy(), offsets - offsets[0])


def piece_from_rows(rows: pa.Table, first_track: int, bound_ids: U64 | None) -> Lists:
    """`bound_ids` begin with the piece's own, unless the rows hold those."""
    flags = as_ragged(rows["bound_flags"])
    unbound = as_ragged(rows["unbound_ids"])
    if bound_ids is None:
        bound_ids = as_ragged(rows["bound_ids"]).values
    return Lists(
        bound=ParticleList(bound_ids[: len(flags.values)], flags.values, flags.offsets),
        unbound=ParticleList(unbound.values, as_ragged(rows["unbound_flags"]).values, unbound.offsets),
        first_track=first_track,
    )


def _save(appender: Appender, snapshot: int, name: str, piece: int, content: pa.Buffer | memoryview) -> None:
    parts = [memoryview(content)[at : at + _BYTES_PER_ROW] for at in range(0, len(content), _BYTES_PER_ROW)]
    columns = {
        "snapshot": np.full(len(parts), snapshot),
        "name": Coded(np.zeros(len(parts), np.int32), (name,)),
        "piece": np.full(len(parts), piece),
        "content": pa.array(parts, pa.large_binary()),
    }
    appender.append("_resume_state", columns)


def _packed(rows: pa.RecordBatch) -> pa.Buffer:
    content = pa.BufferOutputStream()
    with pa.ipc.new_stream(content, rows.schema, options=_COMPRESSED) as stream:
        stream.write(rows)
    return content.getvalue()


def replace_history(appender: Appender, snapshot: int, history: History) -> None:
    """Store the tracks; their lists must follow. Of earlier states, the small ones without bound IDs stay."""
    appender.connection.execute(
        "DELETE FROM _resume_state WHERE snapshot = ? "
        "OR snapshot IN (SELECT snapshot FROM snapshots WHERE NOT has_all_particle_lists)",
        [snapshot],
    )
    header = {"version": np.array([VERSION]), "next_track_id": np.array([history.next_track_id])}
    _save(appender, snapshot, "header", 0, _packed(as_batch(header)))
    for piece, start in enumerate(range(0, len(history.tracks), _TRACKS_PER_PIECE)):
        tracks = history.tracks[start : start + _TRACKS_PER_PIECE]
        columns = {}
        for name in TRACK.names or ():
            values = tracks[name]
            is_list = values.ndim == 2
            columns[name] = (
                Ragged(values.ravel(), np.arange(len(values) + 1) * values[0].size) if is_list else values
            )
        _save(appender, snapshot, "tracks", piece, _packed(as_batch(columns)))
    _save(appender, snapshot, "kept", 0, _packed(piece_as_rows(history.kept_lists, with_bound_ids=True)))


def save_lists(appender: Appender, snapshot: int, lists: list[KeptLists], with_ids: bool, team: Team) -> None:
    """`with_ids` stores those of the bound particles too."""
    for first in range(0, len(lists), _PIECES_AT_ONCE):
        some = lists[first : first + _PIECES_AT_ONCE]
        packed = team.map(lambda each: _packed(piece_as_rows(each.load(), with_ids)), some)
        for piece, content in enumerate(packed, first):
            _save(appender, snapshot, "lists", piece, content)


def _pieces(connection: DuckDBPyConnection, name: str) -> Iterator[list[pa.Table]]:
    """Of the latest state, a few at a time."""
    for first in count(0, _PIECES_AT_ONCE):
        rows = connection.execute(
            """SELECT piece, rowid, content FROM _resume_state WHERE name = ? AND piece BETWEEN ? AND ?
               AND snapshot = (SELECT max(snapshot) FROM _resume_state)""",
            [name, first, first + _PIECES_AT_ONCE - 1],
        ).fetchall()
        packed = [b"".join(row[2] for row in parts) for _, parts in groupby(sorted(rows), itemgetter(0))]
        yield [pa.ipc.open_stream(each).read_all() for each in packed]
        if len(packed) < _PIECES_AT_ONCE:
            return


def _tables(connection: DuckDBPyConnection, name: str) -> Iterator[pa.Table]:
    return chain.from_iterable(_pieces(connection, name))


def load_history(connection: DuckDBPyConnection, path: Path) -> History:
    headers = [row for table in _tables(connection, "header") for row in table.to_pylist()]
    if not headers:
        return History()
    [header] = headers
    if header["version"] > VERSION:
        raise HbtError(f"{path}: its trace was begun by a newer hbt-db.\nUpgrade hbt-db to continue it.")
    pieces = [np.zeros(0, TRACK)]
    for rows in _tables(connection, "tracks"):
        tracks = np.zeros(len(rows), TRACK)
        for name in set(rows.column_names).intersection(TRACK.names or ()):
            if TRACK[name].shape:
                tracks[name] = as_ragged(rows[name]).values.reshape(tracks[name].shape)
            else:
                tracks[name] = np.from_dlpack(rows[name].combine_chunks())
        pieces.append(tracks)
    kept = [piece_from_rows(rows, 0, None).unbound for rows in _tables(connection, "kept")]
    return History(_with_times(connection, joined_records(pieces)), header["next_track_id"], *kept)


def _with_times(connection: DuckDBPyConnection, tracks: Records) -> Records:
    epochs = connection.execute("SELECT snapshot, time FROM snapshots ORDER BY snapshot").fetchnumpy()
    tracks["last_time"] = epochs["time"][np.searchsorted(epochs["snapshot"], tracks["last_snapshot"])]
    return tracks


class _ListedIds:
    """Finds the last snapshot's lists in `bound_particles`, where those of a piece lie together."""

    def __init__(self, connection: DuckDBPyConnection, path: Path, history: History) -> None:
        self._connection = connection
        self._tracks = history.tracks[: history.n_alive]
        number = self._tracks["last_snapshot"][0]
        self._source = f"FROM catalogue.bound_particles WHERE snapshot = {number:d}"
        stored = connection.execute(
            f"SELECT track_id, rowid, len(particle_ids) AS n_bound {self._source} ORDER BY track_id"
        ).fetchnumpy()
        by_id = np.argsort(self._tracks["track_id"])
        if not all(
            np.array_equal(stored[name], self._tracks[name][by_id]) for name in ("track_id", "n_bound")
        ):
            raise HbtError(
                f"{path}: bound_particles has been changed at snapshot {number}, from which the trace would "
                "go on.\nContinue a copy that has all of those lists, or trace into a new file."
            )
        self._row_ids: I64 = np.empty(len(by_id), np.int64)
        self._row_ids[by_id] = stored["rowid"]

    def of(self, first_track: int, n_tracks: int) -> U64:
        wanted = self._row_ids[first_track : first_track + n_tracks]
        rows = self._connection.execute(
            f"SELECT rowid, particle_ids {self._source} AND rowid BETWEEN ? AND ?",
            [int(wanted.min()), int(wanted.max())],
        ).to_arrow_table()
        found = rows["rowid"].to_numpy()
        if not np.array_equal(found, wanted):
            order = np.argsort(found)
            rows = rows.take(order[np.searchsorted(found, wanted, sorter=order)])
        return np.concatenate([chunk.flatten().to_numpy() for chunk in rows["particle_ids"].chunks])


def load_lists(connection: DuckDBPyConnection, path: Path, history: History) -> Iterator[Lists]:
    listed = None
    first_track = 0
    for pieces in filter(None, _pieces(connection, "lists")):
        ids = None
        if "bound_ids" not in pieces[0].column_names:
            listed = listed or _ListedIds(connection, path, history)
            ids = listed.of(first_track, sum(map(len, pieces)))
        for rows in pieces:
            lists = piece_from_rows(rows, first_track, ids)
            yield lists
            first_track += len(rows)
            ids = None if ids is None else ids[len(lists.bound.ids) :]
