"""Resolves each partition's hosts, in batches that its threads share."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, U64, Records, balanced_cuts, offsets_of, record
from hbt_db.compute.dealing import Dealing
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.sorting import group_by
from hbt_db.compute.threads import Team
from hbt_db.engine.context import Context
from hbt_db.engine.host import sat_of_sat
from hbt_db.engine.host.batch import new_batch
from hbt_db.engine.host.resolve import find_subhaloes, hand_on
from hbt_db.engine.host.results import Results
from hbt_db.engine.particle_table import particle_table
from hbt_db.engine.partitions import KeptLists, Partitions, keep_lists
from hbt_db.engine.routing.exchanges import Hosted
from hbt_db.engine.routing.plan import Share
from hbt_db.engine.routing.sharing import LARGEST_BATCH, Sharing, costs_of_hosts
from hbt_db.engine.state import Lists
from hbt_db.parallel.executor import Executor
from hbt_db.parallel.particles import Piece, load_pieces
from hbt_db.parallel.scratch import Kept, Shelf

SMALLEST_BATCH = 1 << 15  # particles; each batch costs some time in Python, which threads cannot share
_BATCHES_PER_THREAD = 2

MEMBER = record(id="u8", host="i4")
_RANK = record(rank="i4")


class _Binders(NamedTuple):
    """Who binds each member of one partition's hosts."""

    first_host: int
    ids: U64  # by row
    rows: I32  # by host and then by ID
    offsets: I64  # of each host's rows
    ranks: I32  # of the subhalo that binds the particle in each of those rows, or -1


@dataclass(frozen=True)
class Found:
    """All the subhaloes of a snapshot."""

    results: Results
    lists: list[KeptLists]
    executor: Executor
    binders: list[Kept[_Binders]]
    partition_of_host: I32

    def ranks_that_bind(self, members: Records) -> I32:
        """For each MEMBER of a host, the rank of the subhalo that binds it, or -1."""
        asked = Dealing(self.partition_of_host[members["host"]], len(self.binders), self.executor.team)
        return asked.joined(self.executor.map(_look_up, self.binders, asked.split(members)))["rank"]


def _cut_into_batches(sizes: I64, costs: I64, threads: int) -> list[tuple[int, int]]:
    """Ranges of hosts, the dearest first. A host that is shared among threads stands alone."""
    total = int(sizes.sum())
    wanted = max(_BATCHES_PER_THREAD * threads if threads > 1 else 1, total // LARGEST_BATCH)
    count = min(wanted, total // SMALLEST_BATCH + 1)
    large = np.flatnonzero(sizes > sat_of_sat.LARGE_SOURCE)
    cuts = np.unique(np.concatenate([balanced_cuts(costs, int(costs.sum()) // count + 1), large, large + 1]))
    batches = list(pairwise(cuts.tolist())) or [(0, 0)]
    spent = offsets_of(costs)
    return sorted(batches, key=lambda batch: spent[batch[0]] - spent[batch[1]])


def _resolve_partition(
    pieces: list[Kept[Piece]], share: Share, context: Context, shelves: tuple[Shelf, Shelf], team: Team
) -> tuple[Results, list[KeptLists], Kept[_Binders]]:
    """The lists go on a shelf of their own, since they outlast the step."""
    members = Hosted.of(load_pieces(pieces))
    particles = particle_table(context, members.particles)
    hosts = members.hosts - np.int32(share.first_host) if share.first_host else members.hosts
    rows, offsets = group_by(hosts, share.n_hosts, team)
    sizes = np.diff(offsets)
    ranks = np.empty(len(rows), np.int32)

    def resolve_batch(hosts: tuple[int, int]) -> tuple[Results, Lists]:
        start, stop = hosts
        own = slice(offsets[start], offsets[stop])
        batch = new_batch(particles, share.part(start, stop), rows[own], offsets[start : stop + 1])
        batch = find_subhaloes(context, batch, members.claims, team)
        return hand_on(context, batch, members.claims, share.first_host + start, ranks[own], team)

    batches = _cut_into_batches(sizes, costs_of_hosts(share, sizes), team.size)
    done = dict(zip(batches, team.map(resolve_batch, batches), strict=True))
    results, lists = zip(*(done[hosts] for hosts in sorted(batches)), strict=True)
    binders = _Binders(share.first_host, particles.ids, rows, offsets, ranks)
    return Results.joined(list(results)), keep_lists(lists, shelves[0]), shelves[1].keep(binders)


@bare_kernel
def _search_hosts(
    ids: U64, rows: I32, offsets: I64, ranks: I32, first: int, wanted: Records, found: Records
) -> None:
    for k in range(len(wanted)):
        low, high = offsets[wanted[k].host - first], offsets[wanted[k].host - first + 1]
        while high - low > 1:
            middle = (low + high) // 2
            if ids[rows[middle]] <= wanted[k].id:
                low = middle
            else:
                high = middle
        found[k].rank = ranks[low]


def _look_up(binders: Kept[_Binders], members: Records, team: Team) -> Records:
    part = binders.load()
    found = np.empty(len(members), _RANK)

    def search(start: int, stop: int) -> None:
        wanted = np.require(members[start:stop], requirements=["A", "W"])
        _search_hosts(
            part.ids, part.rows, part.offsets, part.ranks, part.first_host, wanted, found[start:stop]
        )

    team.shared(search, len(members), 1 << 12)
    return found


def resolve_hosts(
    context: Context, sharing: Sharing, members: list[list[Kept[Piece]]], partitions: Partitions
) -> Found:
    """`members` are by partition of the hosts."""
    executor, shares = partitions.executor, sharing.shares
    shelves = partitions.shelf(), partitions.shelf()
    resolve = partial(executor.map, _resolve_partition, context=context, shelves=shelves)
    done: dict[int, tuple[Results, list[KeptLists], Kept[_Binders]]] = {}
    for alone in (True, False):
        if chosen := np.flatnonzero(sharing.is_large == alone).tolist():
            resolved = resolve([members[k] for k in chosen], [shares[k] for k in chosen], alone=alone)
            done |= dict(zip(chosen, resolved, strict=True))
    results, by_partition, binders = zip(*(done[k] for k in range(len(shares))), strict=True)

    # Lists are numbered as the subhaloes are, which is how the next history holds their tracks.
    pieces = [each for own in by_partition for each in own]
    firsts = accumulate((each.n_tracks for each in pieces), initial=0)
    lists = [replace(each, first_track=first) for each, first in zip(pieces, firsts, strict=False)]
    return Found(Results.joined(list(results)), lists, executor, list(binders), sharing.partition_of_host)
