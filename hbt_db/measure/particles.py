"""Particles read back from the run, with the subhalo that binds each."""

import math
import operator
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, I64, U64, Array, follow, ranges
from hbt_db.compute.id_index import IdIndex
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.measure.particle_columns import particle_columns
from hbt_db.model.periodic import nearest_image
from hbt_db.model.snapshot import Snapshot
from hbt_db.snapshots import Run
from hbt_db.snapshots.run import describe_numbers
from hbt_db.spatial.fof.groups import find_groups
from hbt_db.store.choosing import one_snapshot, require_subhalo, snapshots_with_lists, whole_number
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.fetching import column, fetch_lists, in_list
from hbt_db.store.traced_run import RunSource, TracedSnapshot, input_settings, require_fields, traced_run

_LISTS = "SELECT track_id, particle_ids FROM bound_particles WHERE snapshot = ?"


@dataclass(frozen=True)
class _Lists:
    """Track i binds ids[offsets[i]:offsets[i + 1]], most bound first."""

    tracks: I64
    ids: U64
    offsets: I64

    @classmethod
    def fetch(cls, connection: DuckDBPyConnection, number: int, tracks: Sequence[int] | None) -> "_Lists":
        sql = _LISTS if tracks is None else f"{_LISTS} AND track_id {in_list(tracks)}"
        columns, ids, offsets = fetch_lists(connection, sql, [number])
        return cls(columns["track_id"], ids, offsets)

    def members_of(self, tracks: Sequence[int]) -> U64:
        place_of = {track: place for place, track in enumerate(self.tracks.tolist())}
        places = np.array([place_of[track] for track in tracks], np.int64)
        return self.ids[ranges(self.offsets[places], np.diff(self.offsets)[places])]

    def owners_and_ranks(self, ids: U64) -> tuple[I64, I64]:
        """Both are -1 for a particle that is in no list."""
        places = IdIndex(self.ids, "The catalogue").rows(ids)
        counts = np.diff(self.offsets)
        ranks = ranges(np.zeros_like(counts), counts)
        return follow(np.repeat(self.tracks, counts), places), follow(ranks, places)


def particles(
    catalogue: PathLike,
    snapshot: int | None = None,
    *,
    track_id: int | Iterable[int] | None = None,
    ids: Iterable[int] | None = None,
    members_at: int | None = None,
    run: RunSource = None,
    fields: Iterable[str] | None = None,
    host_id: int | None = None,
    centre: Sequence[float] | None = None,
    radius: float | None = None,
    binding_rank: bool = False,
) -> dict[str, Array]:
    """As `Catalogue.particles` describes."""
    _require_one_choice(track_id=track_id, ids=ids, host_id=host_id, centre=centre)
    if members_at is not None and (track_id is None or radius is not None):
        raise HbtError("members_at chooses among a track's particle lists.\nGive track_id, and no radius.")
    tracks = None if track_id is None else _as_tracks(track_id)
    wanted = None if ids is None else _as_ids(ids)
    names = [fields] if isinstance(fields, str) else list(fields or ())
    with reading(catalogue) as connection:
        number = one_snapshot(connection, catalogue, snapshot)
        listed = number if members_at is None else one_snapshot(connection, catalogue, members_at)
        lists = sphere = None
        if radius is not None or centre is not None:
            sphere = _sphere(connection, catalogue, number, tracks, centre, radius)
        elif tracks is not None:
            lists = _kept_lists(connection, catalogue, listed, tracks)
            wanted = lists.members_of(tracks)
        if lists is None or listed != number:
            snapshots_with_lists(connection, catalogue, [number], asked_for=True)
            lists = _Lists.fetch(connection, number, None)
        source = traced_run(connection, catalogue, run)
        require_fields(source, names)
        read, index = TracedSnapshot.fetch(connection, catalogue, number).read(source, names)
        found = read.particles
        if host_id is not None:
            found = found.take(_rows_of_host(connection, catalogue, source, read, host_id))
    if sphere is not None:
        found = found.take(_rows_in_sphere(read, *sphere))
    if wanted is not None:
        found = found.take(_rows_of_ids(read, index, wanted))
    owners, ranks = lists.owners_and_ranks(found.ids)
    columns = particle_columns(found, owners, names)
    if binding_rank:
        columns["binding_rank"] = np.ma.masked_array(ranks, ranks < 0)
    return columns


def _require_one_choice(**choices: Any) -> None:
    given = [name for name, value in choices.items() if value is not None]
    if len(given) > 1:
        raise HbtError(f"Both {given[0]} and {given[1]} were given.\nGive one of them.")


def _as_tracks(track_id: Any) -> list[int]:
    given = track_id if np.iterable(track_id) and not isinstance(track_id, str) else [track_id]
    return list(dict.fromkeys(whole_number("track_id", track) for track in given))


def _as_ids(ids: Any) -> U64:
    if isinstance(ids, np.ndarray) and ids.dtype.kind in "iu" and ids.min(initial=0) >= 0:
        return ids.astype(np.uint64).ravel()
    try:  # one by one, since NumPy makes floats of a list that has IDs on both sides of 2**63
        return np.array([operator.index(value) for value in ids], np.uint64)
    except (TypeError, OverflowError):
        raise HbtError(
            "ids: not particle IDs.\nGive a list or array of integers from 0 to 2**64 - 1."
        ) from None


def _kept_lists(connection: DuckDBPyConnection, path: PathLike, number: int, tracks: list[int]) -> _Lists:
    lists = _Lists.fetch(connection, number, tracks)
    for track in sorted(set(tracks).difference(lists.tracks.tolist())):
        require_subhalo(connection, path, track, number)
        kept = column(
            connection, "SELECT snapshot FROM bound_particles WHERE track_id = ? ORDER BY 1", [track]
        )
        raise HbtError(
            f"{path}: the particle list of track {track} in snapshot {number} was not kept.\n"
            f"Choose a snapshot that has it ({describe_numbers(kept)}), or trace again and keep more."
        )
    return lists


def _sphere(
    connection: DuckDBPyConnection,
    path: PathLike,
    number: int,
    tracks: list[int] | None,
    centre: Any,
    radius: Any,
) -> tuple[F64, float]:
    if tracks is not None and len(tracks) == 1:
        require_subhalo(connection, path, tracks[0], number)
        place = "SELECT x, y, z FROM subhaloes WHERE snapshot = ? AND track_id = ?"
        [centre] = connection.execute(place, [number, tracks[0]]).fetchall()
    try:
        centre, radius = np.array(centre, np.float64), float(radius)
        if centre.shape == (3,) and np.isfinite(centre).all() and 0 <= radius < math.inf:
            return centre, radius
    except (TypeError, ValueError):
        pass
    raise HbtError(
        "That is not a sphere.\nGive a radius in comoving Mpc/h, with centre=(x, y, z) or one track_id."
    )


def _rows_in_sphere(read: Snapshot, centre: F64, radius: float) -> I64:
    box = read.simulation.box_size or 0.0
    squares = np.zeros(len(read.particles))
    for axis, middle in enumerate(centre % box if box else centre):
        squares += nearest_image(read.particles.positions[:, axis] - middle, box) ** 2
    return np.flatnonzero(squares <= radius**2)


def _rows_of_ids(read: Snapshot, index: IdIndex, wanted: U64) -> Array:
    rows = index.rows(wanted)
    if n_absent := np.sum(rows < 0):
        message = f"{read.origin}: {n_absent:,} of the {len(rows):,} IDs are not in it, and are left out."
        warnings.warn(message, HbtWarning, stacklevel=3)
    return rows[rows >= 0]


def _rows_of_host(
    connection: DuckDBPyConnection, path: PathLike, run: Run, read: Snapshot, host_id: Any
) -> I64:
    """The members of a friends-of-friends group, read or found again as the trace did."""
    number, host_id = read.epoch.number, whole_number("host_id", host_id)
    hosts = column(connection, "SELECT host_id FROM hosts WHERE snapshot = ? ORDER BY 1", [number])
    if host_id not in hosts:
        raise HbtError(
            f"{path}: snapshot {number} has no host {host_id}.\nIts hosts are {describe_numbers(hosts)}."
        )
    inputs = input_settings(connection)
    groups = None if inputs.groups == "fof" else run.read(number, velocities=False).particles.groups
    return np.flatnonzero((find_groups(read, inputs) if groups is None else groups) == host_id)
