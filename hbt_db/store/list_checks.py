"""The checks of particle lists. They are most of a catalogue, so they are read once, and tested in NumPy."""

import math
from collections.abc import Iterator

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I64, U64
from hbt_db.store.fetching import column

MISFIT = "bound_particles: a list is not n_bound long, or lacks most_bound_id"
SHARED = "bound_particles: a particle is bound twice"

_IDS_AT_ONCE = 100_000_000  # a snapshot with more is read several times, each for a share of its IDs
_LISTS_AT_ONCE = 1024
_PRIME = 1_000_003  # so that IDs with a stride are shared evenly too


def faults_of_lists(connection: DuckDBPyConnection) -> Iterator[tuple[str, int, str]]:
    """For each snapshot that has a fault: which, how many cases, and the first."""
    connection.execute("SET arrow_large_buffer_size = true")
    gathered = np.empty(2 * _IDS_AT_ONCE, np.uint64)  # pages that are never written take no memory
    for number in column(connection, "SELECT snapshot FROM snapshots ORDER BY 1"):
        expected = connection.execute(
            """SELECT track_id, coalesce(n_bound, 0) AS n_bound, coalesce(most_bound_id, 0) AS most_bound_id
               FROM subhaloes WHERE snapshot = ? ORDER BY track_id""",
            [number],
        ).fetchnumpy()
        n_shares = math.ceil(expected["n_bound"].sum() / _IDS_AT_ONCE)
        for share in range(n_shares):
            count, misfits = 0, []
            for tracks, ids, lengths in _lists(connection, number):
                if share == 0:
                    misfits += _misfits(expected, tracks, ids, lengths).tolist()
                if n_shares > 1:
                    ids = ids[ids % np.uint64(_PRIME) % np.uint64(n_shares) == share]
                if count + len(ids) > len(gathered):
                    gathered = np.resize(gathered, 2 * (count + len(ids)))
                gathered[count : count + len(ids)] = ids
                count += len(ids)
            if misfits:
                yield MISFIT, len(misfits), f"snapshot = {number}, track_id = {min(misfits)}"
            if len(repeated := _repeated(gathered[:count])):
                yield SHARED, len(repeated), f"snapshot = {number}, particle_id = {repeated[0]}"


def _lists(connection: DuckDBPyConnection, number: int) -> Iterator[tuple[I64, U64, I64]]:
    """Some tracks at a time, with their IDs one list after another, and the lengths of the lists."""
    rows = connection.execute(
        "SELECT track_id, particle_ids FROM bound_particles WHERE snapshot = ?", [number]
    )
    for batch in rows.to_arrow_reader(_LISTS_AT_ONCE):
        lists = batch["particle_ids"]
        ids = lists.flatten()
        ids = ids.fill_null(0) if ids.null_count else ids
        yield batch["track_id"].to_numpy(), ids.to_numpy(), lists.value_lengths().to_numpy()


def _misfits(expected: dict[str, np.ndarray], tracks: I64, ids: U64, lengths: I64) -> I64:
    """A list of no known subhalo is left to the check of references."""
    rows = np.searchsorted(expected["track_id"], tracks).clip(max=len(expected["track_id"]) - 1)
    wanted, ends = expected["most_bound_id"][rows], np.cumsum(lengths)
    fits = lengths > 0
    fits[fits] = ids[(ends - lengths)[fits]] == wanted[fits]
    if not fits.all():  # gas may be more bound
        fits[np.searchsorted(ends, np.flatnonzero(ids == np.repeat(wanted, lengths)), side="right")] = True
    fits &= lengths == expected["n_bound"][rows]
    return tracks[~fits & (expected["track_id"][rows] == tracks)]


def _repeated(ids: U64) -> U64:
    ids.sort()
    return np.unique(ids[1:][ids[1:] == ids[:-1]])
