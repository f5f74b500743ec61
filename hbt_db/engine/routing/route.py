"""Section 2.1: "the particles of these source subhaloes are tracked to identify their host haloes"."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, U64, Bools, Records, record
from hbt_db.compute.jit import bare_kernel, span, unsigned
from hbt_db.compute.sorting import CHUNK
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.engine.backend import Backend, Questions
from hbt_db.engine.context import Context
from hbt_db.engine.routing import choose_host, exchanges
from hbt_db.engine.routing.choose_host import MISSING, Fragments
from hbt_db.engine.routing.claims import UNGROUPED, Claims, make_claims
from hbt_db.engine.routing.indexing import Arrivals, Indexed
from hbt_db.engine.routing.plan import Plan, make_plan
from hbt_db.engine.state import N_VOTERS, Lists, State

# Where a particle is. One that is in no group goes with the source that holds it.
SIGHTING = record(group="i4", source_of="i4")
MOTION = record(position=("f8", 3), velocity=("f4", 3))


class Claimed(NamedTuple):
    """One partition's particles, with the tracks' claims on them."""

    indexed: Indexed
    claims: Claims
    n_missing: int


@dataclass(frozen=True)
class Routed:
    plan: Plan
    voters: Records  # SIGHTING, by track and voter
    leaders: Records  # MOTION of each track's first voter; NaN if it is missing
    n_missing: int  # collisionless particles that were bound
    n_missing_cores: int  # living tracks with no voter left


def _claim(indexed: Indexed, lists: list[Lists], kept: list[Lists], team: Team) -> Claimed:
    return Claimed(indexed, *make_claims(indexed.by_id, len(indexed.hosts), lists + kept, team))


@bare_kernel
def _note_sightings(rows: I32, groups: I32, source_of: I32, sightings: Records) -> None:
    for k in span(0, len(rows)):
        sightings[k].group = groups[unsigned(rows[k])] if rows[k] >= 0 else MISSING
        sightings[k].source_of = source_of[unsigned(rows[k])] if sightings[k].group == -1 else -1


def _sight(part: Claimed, ids: U64, team: Team) -> Records:
    sightings = np.empty(len(ids), SIGHTING)

    def sight(start: int, stop: int) -> None:
        rows = part.indexed.by_id.rows(ids[start:stop])
        _note_sightings(rows, part.indexed.hosts, part.claims.source_of, sightings[start:stop])

    team.shared(sight, len(ids), CHUNK // 4)
    return sightings


def _motion(part: Claimed, ids: U64, team: Team) -> Records:
    rows = part.indexed.by_id.rows(ids)
    motion = np.empty(len(ids), MOTION)
    if len(part.indexed.particles):
        motion["position"] = part.indexed.particles.positions.take(rows, axis=0)
        motion["velocity"] = part.indexed.particles.velocities.take(rows, axis=0)
    motion["position"][rows < 0] = motion["velocity"][rows < 0] = np.nan
    return motion


def _survey(part: Claimed, voters: U64, leaders: U64, team: Team) -> tuple[Records, Records, int]:
    """One call for all three, since each costs a cluster a round trip."""
    return _sight(part, voters, team), _motion(part, leaders, team), part.n_missing


def _fragments(part: Claimed, wanted: Bools, team: Team) -> Fragments:
    return choose_host.split_sources(part.claims.source_of, part.indexed.hosts, wanted)


@bare_kernel
def _adopt(start: int, stop: int, hosts_of_ungrouped: I32, claims: Claims, hosts: I32) -> None:
    for row in span(start, stop):
        if hosts[row] < 0 and claims.source_of[row] >= 0:
            hosts[row] = hosts_of_ungrouped[unsigned(claims.source_of[row])]
            claims.flags[row] |= UNGROUPED


def _adopt_ungrouped(part: Claimed, hosts_of_ungrouped: I32, team: Team) -> exchanges.Hosted:
    hosts = part.indexed.hosts
    team.shared(
        lambda start, stop: _adopt(start, stop, hosts_of_ungrouped, part.claims, hosts), len(hosts), 4 * CHUNK
    )
    return exchanges.Hosted(part.indexed.particles, hosts, part.claims)


def route(context: Context, state: State, arrivals: Arrivals, backend: Backend) -> tuple[Routed, list[Any]]:
    """The plan and, by partition, the backend's handle on its `exchanges.Hosted` particles."""
    physics, tracks = context.physics, state.history.tracks
    n_partitions, n_sources = backend.n_partitions, state.history.n_sources
    partition_of = partial(exchanges.partition_of_ids, n_partitions=n_partitions)

    # Find the particles of every source, and the groups in which the voters now are.
    lists = backend.exchange(
        exchanges.lists_by_id, exchanges.join_lists, state.lists, n_partitions=n_partitions
    )
    kept = exchanges.lists_by_id([state.history.kept_lists], n_partitions, SERIAL)
    claimed = backend.map(_claim, arrivals.indexed, lists, kept)
    arrivals.indexed.clear()
    of_voters = Questions(tracks["voters"].ravel(), partition_of, n_partitions)
    of_leaders = Questions(tracks["voters"][:, 0].copy(), partition_of, n_partitions)
    surveys = backend.gather(backend.map(_survey, claimed, of_voters.shares, of_leaders.shares))
    sightings, motions, missing = zip(*surveys, strict=True)
    voters = of_voters.in_order(sightings).reshape(-1, N_VOTERS)

    # C1: a source goes where its voters say, or it is split into fragments.
    voted = choose_host.vote(tracks[:n_sources], np.ascontiguousarray(voters["group"][:n_sources]))
    to_split = choose_host.tracks_to_split(voted, physics)
    fragments = backend.gather(backend.map(_fragments, claimed, wanted=to_split)) if to_split.any() else []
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
    return routed, backend.map(_adopt_ungrouped, claimed, hosts_of_ungrouped=plan.hosts_of_ungrouped)
