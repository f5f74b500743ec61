"""Resolves the hosts of every partition."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from hbt_db.compute.arrays import I32, I64, U64
from hbt_db.compute.dealing import Dealing
from hbt_db.compute.sorting import group_by
from hbt_db.compute.threads import Team
from hbt_db.engine.context import Context
from hbt_db.engine.host.batches import in_batches
from hbt_db.engine.host.binders import look_up_binders
from hbt_db.engine.host.host import Hosts, Recipe
from hbt_db.engine.host.resolve import resolve_batch
from hbt_db.engine.host.results import Results
from hbt_db.engine.host.search import search_hosts
from hbt_db.engine.particle_table import particle_table
from hbt_db.engine.partitions import KeptLists, Partitions, keep_lists
from hbt_db.engine.routing.exchanges import Hosted
from hbt_db.engine.routing.plan import Share
from hbt_db.engine.routing.sharing import Sharing, costs_of_hosts
from hbt_db.parallel.executor import Executor
from hbt_db.parallel.particles import Piece, load_pieces
from hbt_db.parallel.scratch import Kept, Shelf


@dataclass(frozen=True)
class Found:
    """All the subhaloes of a snapshot."""

    results: Results
    lists: list[KeptLists]
    n_lists: list[int]  # by partition
    executor: Executor

    def subhaloes_that_bind(self, ids: U64, hosts: I32) -> I64:
        """For each particle, which is a member of the given host; -1 if it is not bound."""
        if not (self.lists and len(ids)):
            return np.full(len(ids), -1)
        first_hosts = self.results.subhaloes["host"][[piece.first_track for piece in self.lists[1:]]]
        pieces = first_hosts.searchsorted(hosts, "right").astype(np.int32)
        asked = Dealing(pieces, len(self.lists), self.executor.team)
        wanted, tasks = (
            asked.split(ids),
            [slice(*own) for own in pairwise(accumulate(self.n_lists, initial=0))],
        )
        found = self.executor.map(
            look_up_binders, [self.lists[own] for own in tasks], [wanted[own] for own in tasks]
        )
        return asked.joined([np.concatenate(found)])


def _resolve_partition(
    pieces: list[Kept[Piece]], share: Share, context: Context, shelf: Shelf, team: Team
) -> tuple[Results, list[KeptLists]]:
    members = Hosted.of(load_pieces(pieces))
    labels = members.hosts - np.int32(share.first_host) if share.first_host else members.hosts
    rows, offsets = group_by(labels, share.n_hosts, team)
    hosts = Hosts(
        Recipe.of(context), particle_table(context, members.particles), members.claims, share, rows, offsets
    )
    searched = search_hosts(hosts, context.physics.phase_space_search, team)
    resolve, sizes = partial(resolve_batch, hosts, searched, context.n_types, team), np.diff(offsets)
    results, lists = zip(*in_batches(resolve, sizes, costs_of_hosts(share, sizes), team), strict=True)
    return Results.joined(list(results)), keep_lists(lists, shelf)


def resolve_hosts(
    context: Context, sharing: Sharing, members: list[list[Kept[Piece]]], partitions: Partitions
) -> Found:
    """`members` are by partition of the hosts."""
    executor, shares = partitions.executor, sharing.shares
    resolve = partial(executor.map, _resolve_partition, context=context, shelf=partitions.shelf())
    done: dict[int, tuple[Results, list[KeptLists]]] = {}
    for alone in (True, False):
        if chosen := np.flatnonzero(sharing.is_large == alone).tolist():
            resolved = resolve([members[k] for k in chosen], [shares[k] for k in chosen], alone=alone)
            done |= dict(zip(chosen, resolved, strict=True))
    results, by_partition = zip(*(done[k] for k in range(len(shares))), strict=True)

    # Lists are numbered as the subhaloes are, which is how the next history holds their tracks.
    pieces = [each for own in by_partition for each in own]
    firsts = accumulate((each.n_tracks for each in pieces), initial=0)
    lists = [replace(each, first_track=first) for each, first in zip(pieces, firsts, strict=False)]
    return Found(Results.joined(list(results)), lists, [len(own) for own in by_partition], executor)
