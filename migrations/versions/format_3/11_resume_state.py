"""The state from which a trace goes on was in NumPy's format in release 0.1.0, and becomes Arrow's."""

import io
import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import sqlalchemy as sa
from alembic import context, op

_KEPT_FIELDS = [
    "track_id",
    "n_bound",
    "m_peak",
    "core_fraction",
    "v_peak",
    "status",
    "last_snapshot",
    "replaced_snapshot",
    "parent",
    "central",
    "rank",
]
_IN_SOURCE, _IN_RESERVE, _COLLISIONLESS, _VOTER = 2, 4, 8, 16
_N_VOTERS = 10
_BYTES_PER_ROW = 1 << 15


def upgrade() -> None:
    if context.is_offline_mode():
        return
    connection = op.get_bind()
    names = connection.exec_driver_sql("SELECT DISTINCT name FROM _resume_state").scalars().all()
    if "header" in names or "tracks" not in names:
        return
    for snapshot, piece, (next_track_id, tracks) in _take_pieces(connection, "tracks"):
        if piece == 0:
            _store(connection, snapshot, "header", 0, {"version": [2], "next_track_id": [int(next_track_id)]})
        voters = _lists(tracks["core"].ravel(), _N_VOTERS * np.arange(len(tracks) + 1))
        columns = {name: tracks[name] for name in _KEPT_FIELDS} | {
            "voters": voters,
            "n_voters": tracks["n_core"],
        }
        _store(connection, snapshot, "tracks", piece, columns)
    for snapshot, piece, ((bound, unbound), ids, flags) in _take_pieces(connection, "lists"):
        flags &= _IN_SOURCE | _IN_RESERVE | _COLLISIONLESS
        for start, stop in itertools.pairwise(bound):
            flags[start + np.flatnonzero(flags[start:stop] & _COLLISIONLESS)[:_N_VOTERS]] |= _VOTER
        columns = {
            "bound_flags": _lists(flags, bound),
            "unbound_ids": _lists(ids.astype(np.uint64), unbound),
            "unbound_flags": _lists(flags, unbound),
            "bound_ids": _lists(ids.astype(np.uint64), bound),
        }
        _store(connection, snapshot, "lists", piece, columns)


def _take_pieces(connection: sa.Connection, name: str) -> Iterator[tuple[int, int, list[np.ndarray]]]:
    """Each piece is a few arrays, one after another. It is deleted once read."""
    pieces = sa.text("SELECT DISTINCT snapshot, piece FROM _resume_state WHERE name = :name ORDER BY piece")
    rows = "FROM _resume_state WHERE name = :name AND piece = :piece"
    for snapshot, piece in connection.execute(pieces, {"name": name}).all():
        key = {"name": name, "piece": piece}
        packed = b"".join(connection.execute(sa.text(f"SELECT content {rows} ORDER BY rowid"), key).scalars())
        connection.execute(sa.text(f"DELETE {rows}"), key)
        content = io.BytesIO(packed)
        arrays = []
        while content.tell() < len(packed):
            arrays.append(np.lib.format.read_array(content, allow_pickle=False))
        yield snapshot, piece, arrays


def _lists(values: np.ndarray, cuts: np.ndarray) -> pa.Array:
    return pa.LargeListArray.from_arrays(cuts - cuts[0], values[cuts[0] : cuts[-1]])


def _store(connection: sa.Connection, snapshot: int, name: str, piece: int, columns: dict) -> None:
    rows = pa.record_batch(columns)
    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, rows.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as stream:
        stream.write(rows)
    packed = sink.getvalue()
    parts = [packed[start : start + _BYTES_PER_ROW] for start in range(0, len(packed), _BYTES_PER_ROW)]
    connection.execute(
        sa.text("INSERT INTO _resume_state SELECT :snapshot, :name, :piece, unnest(:parts)"),
        {"snapshot": snapshot, "name": name, "piece": piece, "parts": parts},
    )
