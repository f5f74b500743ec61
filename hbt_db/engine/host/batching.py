"""Shares a snapshot's hosts among partitions, and a partition's among threads."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, U64, Bools, Records, balanced_cuts, offsets_of, record
from hbt_db.compute.id_index import MAX_PARTICLES
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.machine import describe_size
from hbt_db.compute.sorting import group_by
from hbt_db.compute.threads import Team
from hbt_db.engine.context import Context
from hbt_db.engine.host import sat_of_sat
from hbt_db.engine.host.batch import new_batch
from hbt_db.engine.host.resolve import find_subhaloes, hand_on
from hbt_db.engine.host.results import Results
from hbt_db.engine.particle_table import particle_table
from hbt_db.engine.partitions import BYTES_TO_UNBIND, KeptLists, Questions, keep_lists
from hbt_db.engine.routing.exchanges import Hosted
from hbt_db.engine.routing.indexing import Arrivals
from hbt_db.engine.routing.plan import Plan, Share
from hbt_db.engine.routing.route import Claimed, with_hosts
from hbt_db.engine.state import History, Lists
from hbt_db.errors import HbtError
from hbt_db.parallel.executor import Executor
from hbt_db.parallel.particles import Piece, load_pieces, rows_by_partition, take_piece
from hbt_db.parallel.scratch import IN_MEMORY, Kept, Shelf, by_destination

SMALLEST_BATCH = 1 << 15  # particles; each batch costs some time in Python, which threads cannot share
_LARGEST_BATCH = 1 << 17
_BATCHES_PER_THREAD = 2
_CANDIDATE_COST = 10  # particles that take as long as one more candidate
_BYTES_PER_MEMBER = 36  # besides its own columns: its claims, its row and rank, and its place in a list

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
        asked = Questions(
            members, lambda m: self.partition_of_host[m["host"]], len(self.binders), self.executor
        )
        return asked.in_order(self.executor.map(_look_up, self.binders, asked.shares))["rank"]


def _costs(share: Share, sizes: I64) -> I64:
    """By host, in arbitrary units, fitted to times on hosts of 30 to 10,000 particles."""
    per_particle = 4 + np.log2(np.maximum(sizes, 20))
    return ((sizes + _CANDIDATE_COST * np.diff(share.offsets)) * per_particle).astype(np.int64)


def _cut_into_batches(sizes: I64, costs: I64, threads: int) -> list[tuple[int, int]]:
    """Ranges of hosts, the dearest first. A host that is shared among threads stands alone."""
    total = int(sizes.sum())
    wanted = max(_BATCHES_PER_THREAD * threads if threads > 1 else 1, total // _LARGEST_BATCH)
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
    rows, offsets = group_by(members.hosts, share.first_host + share.n_hosts, team)
    offsets = offsets[share.first_host :]
    sizes = np.diff(offsets)
    ranks = np.empty(len(rows), np.int32)

    def resolve_batch(hosts: tuple[int, int]) -> tuple[Results, Lists]:
        start, stop = hosts
        own = slice(offsets[start], offsets[stop])
        batch = new_batch(particles, share.part(start, stop), rows[own], offsets[start : stop + 1])
        batch = find_subhaloes(context, batch, members.claims, team)
        return hand_on(context, batch, members.claims, share.first_host + start, ranks[own], team)

    batches = _cut_into_batches(sizes, _costs(share, sizes), team.size)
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


def _memory_of_hosts(sizes: I64, arrivals: Arrivals) -> I64:
    """A member is held twice while its pieces are joined. Small hosts are unbound only a few at a time."""
    width = arrivals.bytes_per_particle + _BYTES_PER_MEMBER
    needs = sizes * np.where(
        sizes > _LARGEST_BATCH, width + BYTES_TO_UNBIND, width + arrivals.bytes_per_particle
    )
    room = arrivals.partitions.executor.room
    if needs.max(initial=0) <= room and sizes.max(initial=0) <= MAX_PARTICLES:
        return needs
    host, group_ids = int(needs.argmax()), arrivals.groups.ids
    name = f"host {group_ids[host]}" if host < len(group_ids) else "a quasi-halo"
    start = f"{arrivals.origin}: {name} has {sizes[host]:,} particles"
    if sizes[host] > MAX_PARTICLES:
        raise HbtError(f"{start}, above the limit of {MAX_PARTICLES:,}.\nCheck the run's FoF groups.")
    raise HbtError(
        f"{start}, which need {describe_size(needs[host])} of memory at once, but the limit leaves only "
        f"{describe_size(room)}.\nAllow that much more, with --memory or for each Dask worker; then repeat "
        "the command to go on."
    )


def _cut_into_shares(costs: I64, needs: I64, executor: Executor) -> list[tuple[int, int]]:
    """Ranges of hosts of about equal cost. Each fits a task's room, unless it is a single host."""
    spent, held = offsets_of(costs), offsets_of(needs)
    cost = spent[-1] // executor.count_partitions(held[-1]) + 1
    cuts = [0]
    while (start := cuts[-1]) < len(costs):
        by_cost = np.searchsorted(spent, spent[start] + cost)
        by_memory = np.searchsorted(held, held[start] + executor.task_room, "right") - 1
        cuts.append(max(start + 1, int(min(by_cost, by_memory))))
    return list(pairwise(cuts)) or [(0, 0)]


def _deal_members(
    bucket: list[Kept[Piece]],
    claimed: Kept[Claimed],
    of_ungrouped: I32,
    partition_of_host: I32,
    count: int,
    shelf: Shelf,
    team: Team,
) -> list[Kept[Piece]]:
    """Particles in no host are left behind."""
    whole = with_hosts(bucket, claimed, of_ungrouped, team)
    partitions = np.append(partition_of_host, np.int32(-1)).take(whole.columns["hosts"])
    return shelf.keep_each(
        take_piece(whole, rows, team) for rows in rows_by_partition(partitions, count, team)
    )


def _share_out(
    plan: Plan, history: History, arrivals: Arrivals, claimed: list[Kept[Claimed]]
) -> tuple[list[Share], list[list[Kept[Piece]]], Bools]:
    """By partition: its hosts, their members, and whether it needs the memory of more than one task."""
    partitions, of_ungrouped = arrivals.partitions, plan.hosts_of_ungrouped
    executor = partitions.executor
    if partitions.is_whole:
        whole = with_hosts(arrivals.buckets[0], claimed[0], of_ungrouped, executor.team)
        return [plan.everything], [[IN_MEMORY.keep(whole)]], np.zeros(1, bool)
    quasi_haloes = plan.everything.part(plan.everything.n_groups, plan.n_hosts).routes["track"]
    sizes = np.concatenate([plan.groups.sizes, history.tracks["n_bound"][quasi_haloes]])
    needs = _memory_of_hosts(sizes, arrivals)
    ranges = _cut_into_shares(_costs(plan.everything, sizes), needs, executor)
    shares = [plan.everything.part(start, stop) for start, stop in ranges]
    dealt = executor.map(
        _deal_members,
        arrivals.buckets,
        claimed,
        of_ungrouped=of_ungrouped,
        partition_of_host=_partition_of_host(shares),
        count=len(shares),
        shelf=partitions.shelf(),
    )
    is_large = np.array([needs[start:stop].sum() > executor.task_room for start, stop in ranges])
    return shares, by_destination(dealt), is_large


def _partition_of_host(shares: list[Share]) -> I32:
    return np.repeat(np.arange(len(shares), dtype=np.int32), [share.n_hosts for share in shares])


def resolve_hosts(
    context: Context, history: History, plan: Plan, arrivals: Arrivals, claimed: list[Kept[Claimed]]
) -> Found:
    """Empties `claimed` and the buckets of `arrivals`."""
    executor = arrivals.partitions.executor
    shares, members, is_large = _share_out(plan, history, arrivals, claimed)
    arrivals.buckets.clear()
    claimed.clear()
    shelves = arrivals.partitions.shelf(), arrivals.partitions.shelf()
    resolve = partial(executor.map, _resolve_partition, context=context, shelves=shelves)
    done: dict[int, tuple[Results, list[KeptLists], Kept[_Binders]]] = {}
    for alone in (True, False):
        if chosen := np.flatnonzero(is_large == alone).tolist():
            resolved = resolve([members[k] for k in chosen], [shares[k] for k in chosen], alone=alone)
            done |= dict(zip(chosen, resolved, strict=True))
    results, by_partition, binders = zip(*(done[k] for k in range(len(shares))), strict=True)

    # Lists are numbered as the subhaloes are, which is how the next history holds their tracks.
    pieces = [each for own in by_partition for each in own]
    firsts = accumulate((each.n_tracks for each in pieces), initial=0)
    lists = [replace(each, first_track=first) for each, first in zip(pieces, firsts, strict=False)]
    return Found(Results.joined(list(results)), lists, executor, list(binders), _partition_of_host(shares))
