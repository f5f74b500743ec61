"""Shares a snapshot's hosts among partitions, and a partition's among threads."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, U64, Records, balanced_cuts, offsets_of, record
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.sorting import group_by
from hbt_db.compute.threads import Team
from hbt_db.engine.backend import Backend, Parts, ask
from hbt_db.engine.context import Context
from hbt_db.engine.host import sat_of_sat
from hbt_db.engine.host.batch import new_batch
from hbt_db.engine.host.resolve import find_subhaloes, hand_on
from hbt_db.engine.host.results import Results
from hbt_db.engine.particle_table import particle_table
from hbt_db.engine.routing import exchanges
from hbt_db.engine.routing.plan import Plan, Share
from hbt_db.engine.state import History, Lists

SMALLEST_BATCH = 1 << 15  # particles; each batch costs some time in Python, which threads cannot share
_LARGEST_BATCH = 1 << 17
_BATCHES_PER_THREAD = 2
_CANDIDATE_COST = 10  # particles that take as long as one more candidate

MEMBER = record(id="u8", host="i4")
_RANK = record(rank="i4")


class _Resolved(NamedTuple):
    """One partition."""

    results: Results
    lists: list[Lists]
    # Who binds each member:
    first_host: int
    ids: U64  # by row
    rows: I32  # by host and then by ID
    offsets: I64  # of each host's rows
    ranks: I32  # of the subhalo that binds the particle in each of those rows, or -1


@dataclass(frozen=True)
class Found:
    """All the subhaloes of a snapshot."""

    results: Results
    lists: list[Any]  # by partition, the backend's handle on a list[Lists]
    backend: Backend
    parts: list[Any]
    partition_of_host: I32

    def ranks_that_bind(self, members: Records) -> I32:
        """For each MEMBER of a host, the rank of the subhalo that binds it, or -1."""
        answers = ask(
            self.backend, _look_up, self.parts, members, lambda m: self.partition_of_host[m["host"]]
        )
        return answers["rank"]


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


def _resolve_partition(members: exchanges.Hosted, share: Share, context: Context, team: Team) -> _Resolved:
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
        return hand_on(context, batch, members.claims, share.first_host + start, ranks[own])

    batches = _cut_into_batches(sizes, _costs(share, sizes), team.size)
    done = dict(zip(batches, team.map(resolve_batch, batches), strict=True))
    results, lists = zip(*(done[hosts] for hosts in sorted(batches)), strict=True)
    return _Resolved(
        Results.joined(list(results)), list(lists), share.first_host, particles.ids, rows, offsets, ranks
    )


def _results_of(part: _Resolved, team: Team) -> Results:
    return part.results


def _lists_of(part: _Resolved, first_track: int, team: Team) -> list[Lists]:
    """Numbered as the subhaloes are, which is how the next history holds their tracks."""
    firsts = first_track + offsets_of(np.array([lists.n_tracks for lists in part.lists]))
    return [lists._replace(first_track=int(first)) for lists, first in zip(part.lists, firsts, strict=False)]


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


def _look_up(part: _Resolved, members: Records, team: Team) -> Records:
    found = np.empty(len(members), _RANK)

    def search(start: int, stop: int) -> None:
        wanted = np.require(members[start:stop], requirements=["A", "W"])
        _search_hosts(
            part.ids, part.rows, part.offsets, part.ranks, part.first_host, wanted, found[start:stop]
        )

    team.shared(search, len(members), 1 << 12)
    return found


def _cut_into_shares(plan: Plan, history: History, backend: Backend) -> list[Share]:
    quasi_haloes = plan.everything.part(plan.everything.n_groups, plan.n_hosts).routes["track"]
    sizes = np.concatenate([plan.groups.sizes, history.tracks["n_bound"][quasi_haloes]])
    backend.require_room_for_hosts(plan.groups.ids, sizes)
    if backend.n_partitions == 1:
        return [plan.everything]
    costs = _costs(plan.everything, sizes)
    middles = np.cumsum(costs) - costs / 2
    cuts = np.searchsorted(middles, np.linspace(0, costs.sum(), backend.n_partitions + 1))
    return [plan.everything.part(start, stop) for start, stop in pairwise(cuts.tolist())]


def resolve_hosts(context: Context, history: History, plan: Plan, hosted: Parts, backend: Backend) -> Found:
    shares = _cut_into_shares(plan, history, backend)
    partition_of_host = np.repeat(np.arange(len(shares), dtype=np.int32), [share.n_hosts for share in shares])
    members = backend.exchange(
        exchanges.members_by_host,
        exchanges.join_members,
        hosted,
        partition_of_host=partition_of_host,
        n_partitions=backend.n_partitions,
    )
    parts = backend.map(_resolve_partition, members, shares, context=context)
    results = backend.gather(backend.map(_results_of, parts))
    first_tracks = offsets_of(np.array([len(each.subhaloes) for each in results]))
    lists = backend.map(_lists_of, parts, first_tracks[:-1].tolist())
    return Found(Results.joined(results), lists, backend, parts, partition_of_host)
