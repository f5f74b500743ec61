"""Section 2.1: "the particles of these source subhaloes are tracked to identify their host haloes"."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, U64, Bools, Records, record
from hbt_db.compute.jit import bare_kernel, span, unsigned
from hbt_db.compute.sorting import CHUNK
from hbt_db.compute.threads import Team
from hbt_db.engine.context import Context
from hbt_db.engine.partitions import Questions, State
from hbt_db.engine.routing import choose_host, exchanges
from hbt_db.engine.routing.choose_host import MISSING, Fragments
from hbt_db.engine.routing.claims import UNGROUPED, Claims, make_claims
from hbt_db.engine.routing.indexing import Arrivals, Indexed
from hbt_db.engine.routing.plan import Plan, make_plan
from hbt_db.engine.state import N_VOTERS, Lists
from hbt_db.parallel.particles import Piece, join_pieces
from hbt_db.parallel.scratch import Kept, Shelf

# Where a particle is. One that is in no group goes with the source that holds it.
SIGHTING = record(group="i4", source_of="i4")
MOTION = record(position=("f8", 3), velocity=("f4", 3))


class Claimed(NamedTuple):
    """By particle of one partition: its group, and the tracks' claims on it."""

    hosts: I32
    claims: Claims


@dataclass(frozen=True)
class Routed:
    plan: Plan
    voters: Records  # SIGHTING, by track and voter
    leaders: Records  # MOTION of each track's first voter; NaN if it is missing
    n_missing: int  # collisionless particles that were bound
    n_missing_cores: int  # living tracks with no voter left


@bare_kernel
def _note_sightings(rows: I32, groups: I32, source_of: I32, sightings: Records) -> None:
    for k in span(0, len(rows)):
        sightings[k].group = groups[unsigned(rows[k])] if rows[k] >= 0 else MISSING
        sightings[k].source_of = source_of[unsigned(rows[k])] if sightings[k].group == -1 else -1


def _sight(indexed: Indexed, claims: Claims, ids: U64, team: Team) -> Records:
    sightings = np.empty(len(ids), SIGHTING)

    def sight(start: int, stop: int) -> None:
        rows = indexed.by_id.rows(ids[start:stop])
        _note_sightings(rows, indexed.hosts, claims.source_of, sightings[start:stop])

    team.shared(sight, len(ids), CHUNK // 4)
    return sightings


def _motion(bucket: list[Kept[Piece]], rows: I32) -> Records:
    motion = np.empty(len(rows), MOTION)
    motion["position"] = motion["velocity"] = np.nan
    first = 0
    for kept in bucket:
        size, columns = kept.load()
        own = np.flatnonzero((rows >= first) & (rows < first + size))
        motion["position"][own] = columns["positions"].take(rows[own] - first, axis=0)
        motion["velocity"][own] = columns["velocities"].take(rows[own] - first, axis=0)
        first += size
    return motion


def _claim(
    bucket: list[Kept[Piece]],
    lists: list[Kept[Lists]],
    voters: U64,
    leaders: U64,
    index: Callable[..., Indexed],
    shelf: Shelf,
    team: Team,
) -> tuple[Kept[Claimed], Records, Records, int]:
    indexed = index(bucket, team=team)
    claims, n_missing = make_claims(indexed.by_id, len(indexed.hosts), [each.load() for each in lists], team)
    sightings = _sight(indexed, claims, voters, team)
    motion = _motion(bucket, indexed.by_id.rows(leaders))
    return shelf.keep(Claimed(indexed.hosts, claims)), sightings, motion, n_missing


def _fragments(claimed: Kept[Claimed], wanted: Bools, team: Team) -> Fragments:
    hosts, claims = claimed.load()
    return choose_host.split_sources(claims.source_of, hosts, wanted)


@bare_kernel
def _adopt(start: int, stop: int, hosts_of_ungrouped: I32, claims: Claims, hosts: I32) -> None:
    for row in span(start, stop):
        if hosts[row] < 0 and claims.source_of[row] >= 0:
            hosts[row] = hosts_of_ungrouped[unsigned(claims.source_of[row])]
            claims.flags[row] |= UNGROUPED


def with_hosts(bucket: list[Kept[Piece]], claimed: Kept[Claimed], of_ungrouped: I32, team: Team) -> Piece:
    """A partition's particles, with the columns of `exchanges.Hosted`."""
    hosts, claims = claimed.load()
    team.shared(lambda start, stop: _adopt(start, stop, of_ungrouped, claims, hosts), len(hosts), 4 * CHUNK)
    size, columns = join_pieces([each.load().without("groups") for each in bucket])
    return Piece(size, columns | claims._asdict() | {"hosts": hosts})


def route(context: Context, state: State, arrivals: Arrivals) -> tuple[Routed, list[Kept[Claimed]]]:
    physics, tracks, n_sources = context.physics, state.history.tracks, state.history.n_sources
    partitions = arrivals.partitions
    executor, count = partitions.executor, partitions.count
    partition_of = partial(exchanges.partition_of_ids, n_partitions=count)

    # Find the particles of every source, and the groups in which the voters now are.
    of_voters = Questions(tracks["voters"].ravel(), partition_of, count, executor)
    of_leaders = Questions(tracks["voters"][:, 0].copy(), partition_of, count, executor)
    surveys = executor.map(
        _claim,
        arrivals.buckets,
        exchanges.lists_by_id(state, partitions),
        of_voters.shares,
        of_leaders.shares,
        index=arrivals.take_indexer(),
        shelf=partitions.shelf(),
    )
    claimed, sightings, motions, missing = zip(*surveys, strict=True)
    voters = of_voters.in_order(sightings).reshape(-1, N_VOTERS)

    # C1: a source goes where its voters say, or it is split into fragments.
    voted = choose_host.vote(tracks[:n_sources], np.ascontiguousarray(voters["group"][:n_sources]))
    to_split = choose_host.tracks_to_split(voted, physics)
    fragments = executor.map(_fragments, claimed, wanted=to_split) if to_split.any() else []
    destinations = choose_host.choose_destinations(voted, choose_host.join_fragments(fragments), physics)

    # C2: a source in no group is a host of its own.
    plan = make_plan(tracks, destinations, arrivals.groups, physics)
    routed = Routed(
        plan=plan,
        voters=voters,
        leaders=of_leaders.in_order(motions),
        n_missing=sum(missing),
        n_missing_cores=int(np.count_nonzero(voted[: state.history.n_alive] == MISSING)),
    )
    return routed, list(claimed)
