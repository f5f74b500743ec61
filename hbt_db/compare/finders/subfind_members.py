"""SUBFIND's particle lists: ranges of the snapshot's rows, or of the catalogue's own list of IDs."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from hbt_db.compare.finders.base import Columns, Members, list_batches
from hbt_db.compute.arrays import U64, Array, Bools, Ragged, offsets_of, ranges
from hbt_db.errors import HbtError
from hbt_db.snapshots.file_run import FileRun
from hbt_db.snapshots.files import Output
from hbt_db.snapshots.groups.tables import member_id_columns, read_table
from hbt_db.snapshots.parts import as_ids
from hbt_db.store.insert import as_batch

_PARTICLES_AT_ONCE = 8_000_000


def inconsistent(path: Path, cause: str) -> HbtError:
    return HbtError(
        f"{path}: {cause}.\nCheck that the catalogue and the snapshot belong together, and are whole."
    )


def hosts_and_ranks(path: Path, n_subs: Array, count: int) -> tuple[Array, Array]:
    """Of each of a catalogue's subhaloes, from GroupNsubs."""
    n_subs = n_subs.astype(np.int64)
    if n_subs.sum() != count or n_subs.min() < 0:
        raise inconsistent(path, "GroupNsubs does not add up to the number of subhaloes")
    host = np.repeat(np.arange(len(n_subs)), n_subs)
    return host, np.arange(count) - offsets_of(n_subs)[host]


def read_members(
    run: FileRun, number: int, files: Output, watched: U64, ignored_types: Sequence[int], scratch: Path
) -> Members:
    """The snapshot is read a piece at a time, and its IDs wait on disk."""
    n_pieces = 1 + run.epoch(number).n_particles // _PARTICLES_AT_ONCE
    table = read_table(files, "Subhalo", ["SubhaloLenType", "SubhaloIDMostbound"])
    known_ids, known_positions = [], []
    with tempfile.TemporaryFile(dir=scratch) as waiting:
        for column in member_id_columns(files):
            as_ids(column.read()).tofile(waiting)
        lists_members = waiting.tell() > 0
        for piece in range(n_pieces):
            # With groups, which proves the catalogue to be the snapshot's own.
            particles = run.read(number, piece, n_pieces, velocities=False).particles
            is_watched = np.isin(particles.ids, watched)
            known_ids.append(particles.ids[is_watched])
            known_positions.append(particles.positions[is_watched])
            if not lists_members:
                particles.ids.tofile(waiting)
        ids = np.memmap(waiting, np.uint64, "r") if table else np.empty(0, np.uint64)
    rows_by_type = None if lists_members else run.rows_per_stored_type(number)
    lists = _lists(files, table, ids, rows_by_type, ignored_types) if table else ()
    return Members(lists, np.concatenate(known_ids), np.concatenate(known_positions))


def _lists(
    files: Output, subhaloes: Columns, ids: Array, rows_by_type: list[int] | None, ignored: Sequence[int]
) -> Iterator[pa.RecordBatch]:
    groups = read_table(files, "Group", ["GroupLenType", "GroupNsubs"])
    lengths = subhaloes["SubhaloLenType"].astype(np.int64)
    group_lengths = groups["GroupLenType"].astype(np.int64)
    host, rank = hosts_and_ranks(files.first, groups["GroupNsubs"], len(lengths))
    most_bound, n_types = as_ids(subhaloes["SubhaloIDMostbound"]), lengths.shape[1]
    if rows_by_type is None:
        listed = lengths
        first = _first_rows(lengths.sum(axis=1), group_lengths.sum(axis=1), host, rank)
        starts = first[:, None] + lengths.cumsum(axis=1) - lengths
    else:
        is_read = ~np.isin(np.arange(n_types), ignored)
        listed = lengths * is_read
        type_offsets = offsets_of(np.array([*rows_by_type, *[0] * n_types]))[:n_types]
        starts = _first_rows(listed, group_lengths * is_read, host, rank) + type_offsets
    if lengths.min() < 0 or (starts + listed).max() > len(ids):
        raise inconsistent(files.first, "SubhaloLenType reaches beyond the particles")
    sizes = listed.sum(axis=1)
    for rows in list_batches(sizes):
        members, has_most_bound = _members(ids, starts[rows], listed[rows], most_bound[rows])
        has_most_bound |= (listed[rows] < lengths[rows]).any(axis=1)  # it may be of a type that is left out
        if not has_most_bound.all():
            cause = f"subhalo {rows.start + np.argmin(has_most_bound)} lacks its own most bound particle"
            raise inconsistent(files.first, f"{cause}, so the snapshot is not in the catalogue's order")
        lists = Ragged(members, offsets_of(sizes[rows]))
        yield as_batch({"subhalo_id": np.arange(rows.start, rows.stop), "particle_ids": lists})


def _first_rows(lengths: Array, group_lengths: Array, host: Array, rank: Array) -> Array:
    """A subhalo starts at its group's first row, after the earlier subhaloes of that group."""
    before = lengths.cumsum(axis=0) - lengths
    return (group_lengths.cumsum(axis=0) - group_lengths)[host] + before - before[np.arange(len(host)) - rank]


def _members(ids: U64, starts: Array, lengths: Array, most_bound: U64) -> tuple[U64, Bools]:
    """The flat particle lists, and whether each holds its most bound particle.

    The files order members by binding energy only within a type, so types are interleaved evenly.
    """
    runs, sizes = lengths.ravel(), lengths.sum(axis=1)
    members = ids[ranges(starts.ravel(), runs)]
    subhalo = np.repeat(np.arange(len(sizes)), sizes)
    is_first = members == most_bound[subhalo]
    if np.count_nonzero(lengths.any(axis=0)) > 1:
        depth = (ranges(np.zeros_like(runs), runs) + 0.5) / np.repeat(runs, runs)
        members = members[np.lexsort((np.where(is_first, -1, depth), subhalo))]
    return members, np.bincount(subhalo[is_first], minlength=len(sizes)) > 0
