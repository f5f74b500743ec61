"""Particles read back from the run, with the subhalo that binds each."""

import operator
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.analysis import access
from hbt_db.analysis.access import IdIndex, RunSource
from hbt_db.catalogue.connection import PathLike, reading
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.readers.run import describe_numbers


def particles(
    catalogue: PathLike,
    snapshot: int | None = None,
    *,
    track_id: int | None = None,
    ids: Iterable[int] | None = None,
    members_at: int | None = None,
    run: RunSource = None,
) -> dict[str, NDArray[Any]]:
    """A track's members (most bound first), the given IDs (in their order), or all particles.

    They are seen at `snapshot`, by default the last; a track's members are those of `members_at`, by
    default the same. The columns are particle_id, x, y, z, vx, vy, vz, mass, type, and track_id: the
    present owner, masked for a particle that is bound to nothing.
    """
    if track_id is not None and ids is not None:
        raise HbtError("Both track_id and ids were given.\nGive one of them.")
    if members_at is not None and track_id is None:
        raise HbtError("members_at chooses among a track's particle lists.\nGive track_id as well.")
    with reading(catalogue) as connection:
        number = access.one_snapshot(connection, catalogue, snapshot)
        wanted = None if ids is None else _as_ids(ids)
        lists = f"SELECT track_id, particle_ids FROM bound_particles WHERE snapshot = {number:d}"
        listed = number if members_at is None else access.one_snapshot(connection, catalogue, members_at)
        if track_id is not None:
            track_id = access.whole_number("track_id", track_id)
            wanted = _members(connection, catalogue, track_id, listed)
        if track_id is not None and listed == number:
            lists += f" AND track_id = {track_id:d}"
        else:
            access.snapshots_with_lists(connection, catalogue, [number], asked_for=True)
        source = access.traced_run(connection, catalogue, run)
        read, index = access.read_traced(connection, catalogue, source, number)
        owners, bound_ids, offsets = access.fetch_lists(connection, lists)

    found = read.particles
    if wanted is not None:
        rows = index.rows(wanted)
        if n_absent := np.sum(rows < 0):
            message = f"{read.origin}: {n_absent:,} of the {len(rows):,} IDs are not in it, and are left out."
            warnings.warn(message, HbtWarning, stacklevel=2)
        found = found.take(rows[rows >= 0])
    places = IdIndex(bound_ids).rows(found.ids)
    owner = np.append(np.repeat(owners["track_id"], np.diff(offsets)), -1)[places]
    return {
        "particle_id": found.ids,
        **{axis: found.positions[:, k].copy() for k, axis in enumerate("xyz")},
        **{f"v{axis}": found.velocities[:, k].copy() for k, axis in enumerate("xyz")},
        "mass": found.masses.astype(np.float64),
        "type": np.array(found.types),
        "track_id": np.ma.masked_array(owner, places < 0),
    }


def _as_ids(ids: Any) -> NDArray[np.uint64]:
    if isinstance(ids, np.ndarray) and ids.dtype.kind in "iu" and ids.min(initial=0) >= 0:
        return ids.astype(np.uint64).ravel()
    try:  # one by one, since NumPy makes floats of a list that has IDs on both sides of 2**63
        return np.array([operator.index(value) for value in ids], np.uint64)
    except (TypeError, OverflowError):
        raise HbtError(
            "ids: not particle IDs.\nGive a list or array of integers from 0 to 2**64 - 1."
        ) from None


def _members(
    connection: DuckDBPyConnection, path: PathLike, track_id: int, number: int
) -> NDArray[np.uint64]:
    access.require_subhalo(connection, path, track_id, number)
    _, ids, _ = access.fetch_lists(
        connection,
        f"SELECT particle_ids FROM bound_particles WHERE snapshot = {number} AND track_id = {track_id}",
    )
    if not len(ids):
        kept = access.column(
            connection, f"SELECT snapshot FROM bound_particles WHERE track_id = {track_id} ORDER BY 1"
        )
        raise HbtError(
            f"{path}: the particle list of track {track_id} in snapshot {number} was not kept.\n"
            f"Choose a snapshot that has it ({describe_numbers(kept)}), or trace again and keep more."
        )
    return ids
