"""How lists and particles are regrouped among partitions: by ID, and then by host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, U64, offsets_of
from hbt_db.compute.jit import kernel, unsigned
from hbt_db.compute.sorting import gather
from hbt_db.compute.threads import Team
from hbt_db.engine.particle_table import plain
from hbt_db.engine.partitions import KeptLists, Partitions, State, in_runs, keep_lists
from hbt_db.engine.routing.claims import Claims
from hbt_db.engine.state import Lists, ParticleList
from hbt_db.model.particles import Particles
from hbt_db.parallel.particles import Piece, rows_by_partition
from hbt_db.parallel.scratch import IN_MEMORY, Kept, Shelf, by_destination

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Hosted(NamedTuple):
    """Particles, with the host of each, or -1, and the tracks' claims on them."""

    particles: Particles
    hosts: I32
    claims: Claims

    @classmethod
    def of(cls, piece: Piece) -> "Hosted":
        """From a piece that has the other two as further columns."""
        columns = dict(piece.columns)
        hosts, *claims = (plain(columns.pop(name)) for name in ("hosts", *Claims._fields))
        return cls(Piece(piece.size, columns).particles(), hosts, Claims(*claims))


@kernel
def partition_of_ids(ids: U64, n_partitions: int) -> I32:
    """Each run of `n_partitions` consecutive IDs is dealt out, starting at a scrambled place.

    So IDs with any spacing are shared evenly, and those of a partition differ in `id // n_partitions`.
    """
    partitions = np.empty(len(ids), np.int32)
    count = unsigned(n_partitions)
    for i in range(len(ids)):
        run = ids[i] // count
        start = ((run * _GOLDEN) >> unsigned(32)) * count >> unsigned(32)
        place = ids[i] - run * count + start
        partitions[i] = place - count if place >= count else place
    return partitions


def _list_by_id(pieces: Sequence[ParticleList], count: int, team: Team) -> list[ParticleList]:
    ids = np.concatenate([piece.ids for piece in pieces])
    flags = np.concatenate([piece.flags for piece in pieces])
    offsets = offsets_of(np.concatenate([np.diff(piece.offsets) for piece in pieces])).astype(np.int32)
    return [
        ParticleList(gather(ids, rows, team), gather(flags, rows, team), np.searchsorted(rows, offsets))
        for rows in rows_by_partition(partition_of_ids(ids, count), count, team)
    ]


def _split_lists(run: list[KeptLists], count: int, shelf: Shelf, team: Team) -> list[Kept[Lists]]:
    pieces = [each.load() for each in run]
    bound = _list_by_id([lists.bound for lists in pieces], count, team)
    unbound = _list_by_id([lists.unbound for lists in pieces], count, team)
    return shelf.keep_each(Lists(*both, run[0].first_track) for both in zip(bound, unbound, strict=True))


def lists_by_id(state: State, partitions: Partitions) -> list[list[Kept[Lists]]]:
    """For each partition, the part of every track's lists that has its IDs."""
    count = partitions.count
    lists = state.lists + keep_lists([state.history.kept_lists], IN_MEMORY)
    if partitions.is_whole or not lists:
        return [[IN_MEMORY.keep(each.load()) for each in lists]] * count
    runs = in_runs(lists, sum(each.n_ids for each in lists) // count + 1)
    return by_destination(partitions.executor.map(_split_lists, runs, count=count, shelf=partitions.shelf()))
