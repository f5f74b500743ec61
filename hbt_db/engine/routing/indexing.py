"""Readies a snapshot for routing: deals its particles out by ID, and numbers its groups from 0.

None of this depends on an earlier snapshot, so it can be done ahead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, Array
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.sorting import CHUNK, count_labels
from hbt_db.compute.threads import Team
from hbt_db.engine.particle_table import plain
from hbt_db.engine.partitions import Partitions
from hbt_db.engine.routing.exchanges import partition_of_ids
from hbt_db.model.particles import Particles, is_uniform
from hbt_db.parallel.particles import Piece, as_piece, deal_piece, load_pieces
from hbt_db.parallel.scratch import IN_MEMORY, Kept, Shelf, by_destination

Source = Callable[[Team], tuple[Particles, str]]  # gives some particles with their groups, and their origin


class Indexed(NamedTuple):
    """The particles of one partition."""

    by_id: IdIndex
    hosts: I32  # by row. A particle in no group has -1, until it is given to the host of its source


Indexer = Callable[..., Indexed]  # takes a bucket and a team


@dataclass(frozen=True)
class Groups:
    ids: I64  # the input's own labels, ascending
    sizes: I64


@dataclass
class Arrivals:
    """A snapshot, partitioned by ID. Routing empties it, to free memory for the dear work."""

    partitions: Partitions
    origin: str  # names it in an error
    groups: Groups
    bytes_per_particle: int
    buckets: list[list[Kept[Piece]]]
    index: Indexer  # of a bucket; for a whole snapshot that is done ahead


def _count_groups(labels: Array, team: Team) -> Groups:
    highest = int(labels.max(initial=-1))
    if highest > len(labels):
        ids, sizes = np.unique(labels[labels >= 0], return_counts=True)
        return Groups(ids.astype(np.int64), sizes)
    sizes = count_labels(labels, highest + 1, team)
    return Groups(np.flatnonzero(sizes), sizes[sizes > 0])


def _add_up(parts: Sequence[Groups]) -> Groups:
    ids, groups = np.unique(np.concatenate([part.ids for part in parts]), return_inverse=True)
    sizes = np.bincount(groups, np.concatenate([part.sizes for part in parts]), len(ids))
    return Groups(ids, sizes.astype(np.int64))


def _number_groups(labels: Array, group_ids: I64, team: Team) -> I32:
    if len(group_ids) and group_ids[-1] >= len(group_ids):
        return IdIndex(group_ids.astype(np.uint64), "group labels").rows(labels, team)
    numbers = np.empty(len(labels), np.int32)  # the labels count from 0 already
    team.shared(
        lambda start, stop: np.copyto(numbers[start:stop], labels[start:stop]), len(labels), 8 * CHUNK
    )
    return numbers


def _index(bucket: list[Kept[Piece]], group_ids: I64, origin: str, count: int, team: Team) -> Indexed:
    """`count` is the number of partitions."""
    columns = load_pieces(bucket, "ids", "groups").columns
    by_id = IdIndex(columns["ids"], origin, team, stride=count)
    return Indexed(by_id, _number_groups(columns["groups"], group_ids, team))


def _bytes_per_particle(piece: Piece) -> int:
    return sum(column[:1].nbytes for column in piece.columns.values() if not is_uniform(column))


def _split(
    source: Source, count: int, shelf: Shelf, team: Team
) -> tuple[list[Kept[Piece]], Groups, int, str]:
    particles, origin = source(team)
    whole = as_piece(particles)
    del particles
    groups, width = _count_groups(plain(whole.columns["groups"]), team), _bytes_per_particle(whole)
    pieces = deal_piece(whole, partition_of_ids(whole.columns["ids"], count), count, team)
    return shelf.keep_each(pieces), groups, width, origin


def index_snapshot(sources: Sequence[Source], partitions: Partitions) -> Arrivals:
    executor = partitions.executor
    if partitions.is_whole:
        [source] = sources
        particles, origin = source(executor.team)
        whole = as_piece(particles)
        groups = _count_groups(plain(whole.columns["groups"]), executor.team)
        indexed = _index([IN_MEMORY.keep(whole)], groups.ids, origin, 1, executor.team)
        bucket = [IN_MEMORY.keep(whole.without("groups"))]
        return Arrivals(
            partitions, origin, groups, _bytes_per_particle(whole), [bucket], lambda *_, **__: indexed
        )
    split = executor.map(_split, sources, count=partitions.count, shelf=partitions.shelf())
    pieces, counted, widths, origins = zip(*split, strict=True)
    groups = _add_up(counted)
    index = partial(_index, group_ids=groups.ids, origin=origins[0], count=partitions.count)
    return Arrivals(partitions, origins[0], groups, max(widths), by_destination(pieces), index)
