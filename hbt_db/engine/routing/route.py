"""Section 2.1: "the particles of these source subhaloes are tracked to identify their host haloes"."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, U64, Array, Bools, Records, record
from hbt_db.compute.dealing import Dealing
from hbt_db.compute.jit import bare_kernel, span, unsigned
from hbt_db.compute.sorting import CHUNK
from hbt_db.compute.threads import Team
from hbt_db.engine.context import Context
from hbt_db.engine.partitions import State
from hbt_db.engine.routing import choose_host
from hbt_db.engine.routing.choose_host import MISSING, Fragments
from hbt_db.engine.routing.claims import UNGROUPED, Claims, make_claims
from hbt_db.engine.routing.exchanges import lists_by_id, partition_of_ids
from hbt_db.engine.routing.indexing import Arrivals, Indexed, Indexer
from hbt_db.engine.routing.plan import Plan, make_plan
from hbt_db.engine.routing.sharing import Sharing, share_hosts
from hbt_db.engine.state import N_VOTERS, Lists
from hbt_db.parallel.particles import Piece, deal_piece, join_pieces
from hbt_db.parallel.scratch import IN_MEMORY, Kept, Shelf, by_destination

MOTION = record(position=("f8", 3), velocity=("f4", 3))


@dataclass(frozen=True)
class Routed:
    plan: Plan
    sharing: Sharing
    groups_of_voters: I32  # by track and voter
    hosts_of_voters: I32  # likewise, or -1. A voter in no group is in the host of the source that holds it
    leaders: Records  # MOTION of each track's first voter; NaN if it is missing
    n_missing: int  # collisionless particles that were bound
    n_missing_cores: int  # living tracks with no voter left


class _Bucket(NamedTuple):
    """All that has the IDs of one partition."""

    particles: list[Kept[Piece]]
    lists: list[Kept[Lists]]
    voters: U64
    leaders: U64

    def claimed(self, index: Indexer, team: Team) -> tuple[Indexed, Claims, int]:
        indexed = index(self.particles, team=team)
        lists = [each.load() for each in self.lists]
        return indexed, *make_claims(indexed.by_id, len(indexed.hosts), lists, team)


def _hosts_of(indexed: Indexed, ids: U64, if_missing: int, team: Team) -> I32:
    hosts = np.full(len(ids), if_missing, np.int32)

    def look_up(start: int, stop: int) -> None:
        rows = indexed.by_id.rows(ids[start:stop])
        hosts[start:stop][rows >= 0] = indexed.hosts.take(rows[rows >= 0])

    team.shared(look_up, len(ids), CHUNK // 4)
    return hosts


def _motion(columns: dict[str, Array], rows: I32) -> Records:
    motion = np.empty(len(rows), MOTION)
    motion["position"] = motion["velocity"] = np.nan
    motion["position"][rows >= 0] = columns["positions"].take(rows[rows >= 0], axis=0)
    motion["velocity"][rows >= 0] = columns["velocities"].take(rows[rows >= 0], axis=0)
    return motion


def _find_voters(bucket: _Bucket, index: Indexer, team: Team) -> I32:
    return _hosts_of(index(bucket.particles, team=team), bucket.voters, MISSING, team)


def _find_fragments(bucket: _Bucket, index: Indexer, wanted: Bools, team: Team) -> Fragments:
    indexed, claims, _ = bucket.claimed(index, team)
    return choose_host.split_sources(claims.source_of, indexed.hosts, wanted)


@bare_kernel
def _adopt(hosts_of_ungrouped: I32, claims: Claims, hosts: I32, start: int, stop: int) -> None:
    for row in span(start, stop):
        if hosts[row] < 0 and claims.source_of[row] >= 0:
            hosts[row] = hosts_of_ungrouped[unsigned(claims.source_of[row])]
            claims.flags[row] |= UNGROUPED


def _deal_members(
    bucket: _Bucket,
    index: Indexer,
    of_ungrouped: I32,
    partition_of_host: I32,
    count: int,
    shelf: Shelf,
    team: Team,
) -> tuple[list[Kept[Piece]], I32, Records, int]:
    """The pieces have the columns of `exchanges.Hosted`. Particles in no host may be left behind."""
    indexed, claims, n_missing = bucket.claimed(index, team)
    hosts = indexed.hosts
    team.shared(partial(_adopt, of_ungrouped, claims, hosts), len(hosts), 4 * CHUNK)
    hosts_of_voters = _hosts_of(indexed, bucket.voters, -1, team)
    whole = join_pieces([each.load().without("groups") for each in bucket.particles])
    motion = _motion(whole.columns, indexed.by_id.rows(bucket.leaders))
    whole.columns.update(claims._asdict(), hosts=hosts)
    del indexed, claims
    if shelf is IN_MEMORY:
        return [shelf.keep(whole)], hosts_of_voters, motion, n_missing
    partitions = np.append(partition_of_host, np.int32(-1)).take(hosts)
    return shelf.keep_each(deal_piece(whole, partitions, count, team)), hosts_of_voters, motion, n_missing


def route(context: Context, state: State, arrivals: Arrivals) -> tuple[Routed, list[list[Kept[Piece]]]]:
    """Also returns the members of each partition of the hosts."""
    physics, tracks, n_sources = context.physics, state.history.tracks, state.history.n_sources
    partitions = arrivals.partitions
    executor, count = partitions.executor, partitions.count

    # Sources and voters meet the particles that have their IDs.
    voters, leaders = tracks["voters"].ravel(), tracks["voters"][:, 0].copy()
    of_voters = Dealing(partition_of_ids(voters, count), count, executor.team)
    of_leaders = Dealing(partition_of_ids(leaders, count), count, executor.team)
    lists, index = lists_by_id(state, partitions), arrivals.index
    buckets = list(map(_Bucket, arrivals.buckets, lists, of_voters.split(voters), of_leaders.split(leaders)))
    del arrivals.buckets, arrivals.index

    # C1: a source goes where its voters say, or it is split into fragments.
    groups_of_voters = of_voters.joined(executor.map(_find_voters, buckets, index=index)).reshape(
        -1, N_VOTERS
    )
    voted = choose_host.vote(tracks[:n_sources], groups_of_voters[:n_sources])
    to_split = choose_host.tracks_to_split(voted, physics)
    fragments = executor.map(_find_fragments, buckets, index=index, wanted=to_split) if to_split.any() else []
    destinations = choose_host.choose_destinations(voted, choose_host.join_fragments(fragments), physics)

    # C2: a source in no group is a host of its own.
    plan = make_plan(tracks, destinations, arrivals.groups, physics)
    sharing = share_hosts(plan, state.history, arrivals)
    dealt = executor.map(
        _deal_members,
        buckets,
        index=index,
        of_ungrouped=plan.hosts_of_ungrouped,
        partition_of_host=sharing.partition_of_host,
        count=len(sharing.shares),
        shelf=partitions.shelf(),
    )
    members, hosts_of_voters, motions, missing = zip(*dealt, strict=True)
    routed = Routed(
        plan=plan,
        sharing=sharing,
        groups_of_voters=groups_of_voters,
        hosts_of_voters=of_voters.joined(hosts_of_voters).reshape(-1, N_VOTERS),
        leaders=of_leaders.joined(motions),
        n_missing=sum(missing),
        n_missing_cores=int(np.count_nonzero(voted[: state.history.n_alive] == MISSING)),
    )
    return routed, by_destination(members)
