"""Particles read back from the run, a slice at a time, with the subhalo that binds each."""

import math
import operator
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, I64, U64, Array, ranges
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.machine import available_cores
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.measure.regions import PARTICLES_PER_SLICE
from hbt_db.measure.sites import OUR_LISTS, stream_lists
from hbt_db.model.particles import Particles
from hbt_db.model.periodic import separation
from hbt_db.model.quantities import in_our_units
from hbt_db.parallel.particles import Piece, as_piece, join_pieces
from hbt_db.snapshots import Run
from hbt_db.snapshots.run import describe_numbers
from hbt_db.spatial.fof.groups import ATTACHMENT_REACH, find_groups, linking_length
from hbt_db.store.choosing import (
    one_snapshot,
    require_ids,
    require_subhalo,
    snapshots_with_lists,
    whole_number,
)
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.fetching import column, in_list
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.traced_run import (
    WITNESSES,
    RunSource,
    TracedSnapshot,
    input_settings,
    require_fields,
    traced_run,
)

_GROUP_REACH = 3  # linking lengths for one member, and so about six times R200m
_MOST_THREADS = 8  # each holds a slice

Sieve = Callable[[Particles], Array]  # gives the rows of a slice that are wanted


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
    choices = {"track_id": track_id, "ids": ids, "host_id": host_id, "centre": centre}
    if len(given := [name for name, value in choices.items() if value is not None]) > 1:
        raise HbtError(f"Both {given[0]} and {given[1]} were given.\nGive one of them.")
    if members_at is not None and (track_id is None or radius is not None):
        raise HbtError("members_at chooses among a track's particle lists.\nGive track_id, and no radius.")
    tracks = None if track_id is None else _as_tracks(track_id)
    wanted = None if ids is None else _as_ids(ids)
    names = [fields] if isinstance(fields, str) else list(fields or ())
    with reading(catalogue) as connection:
        MemoryBudget(connection).allow_writing(0, threads=1)  # else DuckDB keeps every list that it reads
        number = one_snapshot(connection, catalogue, snapshot)
        listed = number if members_at is None else one_snapshot(connection, catalogue, members_at)
        source = traced_run(connection, catalogue, run)
        traced = TracedSnapshot.fetch(connection, catalogue, number, WITNESSES)
        is_sphere = radius is not None or centre is not None
        owners = None
        if tracks is not None and not is_sphere:
            wanted, *own = _members(connection, catalogue, listed, tracks)
            owners = own if listed == number else None
        if owners is None:
            snapshots_with_lists(connection, catalogue, [number], asked_for=True)
        require_fields(source, names)
        traced.require_header(source)

        read = partial(_read, source, traced, names)
        if is_sphere:
            sphere = _sphere(connection, catalogue, number, tracks, centre, radius)
            found = read(partial(_rows_in_sphere, *sphere, traced.box))
        elif host_id is not None:
            found = _read_host(connection, source, traced, names, whole_number("host_id", host_id))
        elif wanted is not None:
            index = IdIndex(np.unique(wanted), "ids")
            found = read(lambda part: np.flatnonzero(index.rows(part.ids) >= 0))
        else:
            found = read(lambda part: np.arange(len(part)))
        owners = owners or _owners_and_ranks(connection, number, found.ids if wanted is None else wanted)
    if wanted is not None:
        rows = IdIndex(found.ids, f"Snapshot {number}").rows(wanted)
        if n_absent := np.sum(rows < 0):
            message = (
                f"Snapshot {number}: {n_absent:,} of the {len(rows):,} IDs are not in it, and are left out."
            )
            warnings.warn(message, HbtWarning, stacklevel=3)
        found, owners = found.take(rows[rows >= 0]), [values[rows >= 0] for values in owners]
    columns = particle_columns(found, owners[0], names)
    if binding_rank:
        columns["binding_rank"] = np.ma.masked_array(owners[1], owners[1] < 0)
    return columns


def particle_columns(found: Particles, owners: I64, fields: Sequence[str]) -> dict[str, Array]:
    """As users get them. `owners` are the tracks that bind them, or -1. A field that is lacking is NaN."""
    return {
        "particle_id": found.ids,
        **{axis: found.positions[:, k].copy() for k, axis in enumerate("xyz")},
        **{f"v{axis}": found.velocities[:, k].copy() for k, axis in enumerate("xyz")},
        "mass": found.masses.astype(np.float64),
        "type": np.array(found.types),
        "track_id": np.ma.masked_array(owners, owners < 0),
        **{name: np.array(found.fields.get(name, np.full(len(found), np.nan))) for name in fields},
    }


def _read(
    run: Run, traced: TracedSnapshot, fields: list[str], sieve: Sieve, groups: bool = False
) -> Particles:
    """The particles that pass the sieve, in the order of the files."""
    pieces = math.ceil(traced.n_particles / PARTICLES_PER_SLICE)
    run = run.at(traced.number, groups)

    def sift(piece: int) -> tuple[Piece, int]:
        part, n_in_place = traced.read_slice(run, piece, pieces, fields, SERIAL, groups)
        return as_piece(part.particles.take(sieve(part.particles))), n_in_place

    with Team(min(available_cores(), _MOST_THREADS)) as team:
        kept, in_place = zip(*team.map(sift, range(pieces)), strict=True)
    traced.require_centres(run, sum(in_place))
    return join_pieces(kept).particles()


def _owners_and_ranks(connection: DuckDBPyConnection, number: int, ids: U64) -> list[I64]:
    """The track that binds each particle, and its place in that list; both -1 if there is none."""
    distinct, places = np.unique(ids, return_inverse=True)
    index = IdIndex(distinct, f"Snapshot {number}")
    owners, ranks = np.full((2, len(distinct)), -1)
    for lists in stream_lists(connection, OUR_LISTS, [number]):
        rows = index.rows(lists.ids)
        hits = np.flatnonzero(rows >= 0)
        in_list_of = np.searchsorted(lists.offsets, hits, "right") - 1
        owners[rows[hits]] = lists.subhalo_ids[in_list_of]
        ranks[rows[hits]] = hits - lists.offsets[in_list_of]
    return [owners[places], ranks[places]]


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


def _members(
    connection: DuckDBPyConnection, path: PathLike, number: int, tracks: list[int]
) -> tuple[U64, I64, I64]:
    """The tracks' lists in turn, with the owner and the rank of each ID."""
    lists = {
        track: ids
        for batch in stream_lists(connection, f"{OUR_LISTS} AND track_id {in_list(tracks)}", [number])
        for track, ids in zip(
            batch.subhalo_ids.tolist(), np.split(batch.ids, batch.offsets[1:-1]), strict=True
        )
    }
    for track in sorted(set(tracks).difference(lists)):
        require_subhalo(connection, path, track, number)
        kept = column(
            connection, "SELECT snapshot FROM bound_particles WHERE track_id = ? ORDER BY 1", [track]
        )
        raise HbtError(
            f"{path}: the particle list of track {track} in snapshot {number} was not kept.\n"
            f"Choose a snapshot that has it ({describe_numbers(kept)}), or trace again and keep more."
        )
    counts = np.array([len(lists[track]) for track in tracks], np.int64)
    ids = np.concatenate([np.empty(0, np.uint64), *(lists[track] for track in tracks)])
    return ids, np.repeat(np.array(tracks, np.int64), counts), ranges(np.zeros_like(counts), counts)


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
    epoch = "SELECT hubble_param, scale_factor FROM simulation, snapshots WHERE snapshot = ?"
    [(h, scale_factor)] = connection.execute(epoch, [number]).fetchall()
    centre = in_our_units("centre", centre, "comoving Mpc/h", h, scale_factor)
    radius = in_our_units("radius", radius, "comoving Mpc/h", h, scale_factor)
    try:
        centre, radius = np.array(centre, np.float64), float(radius)
        if centre.shape == (3,) and np.isfinite(centre).all() and 0 <= radius < math.inf:
            return centre, radius
    except (TypeError, ValueError):
        pass
    raise HbtError(
        "That is not a sphere.\nGive a radius in comoving Mpc/h, with centre=(x, y, z) or one track_id."
    )


def _rows_in_sphere(centre: F64, radius: float, box: float, part: Particles) -> I64:
    centre = centre % box if box else centre
    # Single precision is quick, and leaves few particles for the exact test.
    gaps = np.abs(part.positions[:, 0] - np.float32(centre[0]))
    reach = radius + 1e-6 * (box + abs(centre[0]) + radius)
    near = np.flatnonzero((gaps <= reach) | (gaps >= (box or np.inf) - reach))
    return near[np.sum(separation(part.positions[near], centre, box) ** 2, axis=1) <= radius**2]


def _read_host(
    connection: DuckDBPyConnection, run: Run, traced: TracedSnapshot, fields: list[str], host_id: int
) -> Particles:
    """The members of a friends-of-friends group, read or found again as the trace did."""
    number = traced.number
    hosts, absent = f"hosts WHERE snapshot = {number:d}", f"snapshot {number} has no host"
    require_ids(connection, traced.catalogue, "host_id", [host_id], absent, hosts)
    inputs = input_settings(connection)
    if inputs.groups != "fof" and run.has_groups_at(number):
        return _read(run, traced, fields, lambda part: np.flatnonzero(part.groups == host_id), groups=True)

    # A group is found again among its neighbours alone, unless it comes near the edge of those that are read.
    host = connection.execute(f"SELECT [x, y, z], n_particles FROM {hosts} AND host_id = ?", [host_id])
    [(centre, size)] = host.fetchall()
    sample = run.read(number, 0, math.ceil(traced.n_particles / PARTICLES_PER_SLICE), groups=False)
    length = linking_length(sample, inputs)
    reach = _GROUP_REACH * length * size ** (1 / 3)
    radius = reach + 2 * ATTACHMENT_REACH * length
    near = _read(run, traced, fields, partial(_rows_in_sphere, np.array(centre), radius, traced.box))
    groups = find_groups(replace(sample, particles=near), inputs)
    distances = np.linalg.norm(separation(near.positions, np.array(centre), traced.box), axis=1)
    if len(near) and (group := groups[distances.argmin()]) >= 0:
        members = np.flatnonzero(groups == group)
        if len(members) == size and distances[members].max() < reach:
            return near.take(members)
    whole = traced.read(run, fields)
    return whole.particles.take(np.flatnonzero(find_groups(whole, inputs) == host_id))
