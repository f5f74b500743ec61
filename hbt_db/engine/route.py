"""Phase 1: where each source goes (paper C1 and C2).

Hosts are numbered from 0 in order of label. A unit is a host or, after those, a quasi-halo. A slot is
a subhalo that a unit may turn out to have: a source routed to it or, first in each host, a newborn.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, U8, Array, first_of_each, follow, offsets_of
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.sorting import CHUNK
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.engine.state import BOUND, SOURCE, TRACER, UNGROUPED, VOTERS, History, Lists
from hbt_db.settings.physics import Physics

NO_HOST, ABSENT = -1, -2  # where a particle is, when not in a host
NOT_IN_CORE = 255
# Integers, so that sums do not depend on their order.
RANK_WEIGHTS = np.rint(10000 / (1 + np.sqrt(np.arange(VOTERS)))).astype(np.int64)

SEED = np.dtype([("track", "i4"), ("host", "i4"), ("is_splinter", "?")])
SLOT = np.dtype(
    [
        ("core_fraction", "f8"),
        ("unit", "i4"),
        ("track", "i4"),  # -1 for a newborn
        ("parent", "i4"),  # the slot of its nearest former ancestor in this unit
        ("replaced_snapshot", "i4"),
        ("is_splinter", "?"),
    ],
    align=True,
)
# One track's interest in one particle. `slot` is the track's slot where the particle now is, if any.
CLAIM = np.dtype(
    [("row", "i4"), ("track", "i4"), ("slot", "i4"), ("rank", "u1"), ("flags", "u1")], align=True
)


class Seeds(NamedTuple):
    """The sources that some tracks send on, each track's main one first, and what they could not find."""

    records: Array
    n_missing: int
    n_missing_cores: int


@bare_kernel
def _vote(offsets: I64, flags: U8, hosts: I32, ballots: I64, chosen: I32) -> int:
    """Choose each list's host, and return how many lists have lost their whole core."""
    lost_cores = 0
    for track in range(len(chosen)):
        cast = passed = 0
        for part in range(2):
            for i in range(offsets[part, track], offsets[part, track + 1]):
                if cast == VOTERS:
                    break
                if flags[i] & TRACER and hosts[i] != ABSENT:
                    ballots[cast] = hosts[i]
                    cast += 1
                elif flags[i] & TRACER and cast == 0:
                    passed += 1
        lost_cores += cast == 0 or passed >= VOTERS
        best, chosen[track] = 0, ABSENT
        for voter in range(cast):
            total = 0
            for other in range(cast):
                total += RANK_WEIGHTS[other] * (ballots[other] == ballots[voter])
            if total > best:
                best, chosen[track] = total, ballots[voter]
    return lost_cores


def _fragments(lists: Lists, hosts: I32, min_source: int) -> tuple[I64, I64, I64]:
    """Track, host and size of each large enough share of a source."""
    tracks = np.repeat(np.tile(np.arange(len(lists)), 2), np.diff(lists.offsets).ravel())
    counted = (lists.flags & SOURCE > 0) & (hosts != ABSENT)
    keys, sizes = np.unique(tracks[counted] << 32 | hosts[counted] + 1, return_counts=True)
    keys, sizes = keys[sizes >= min_source], sizes[sizes >= min_source]
    return keys >> 32, (keys & 0xFFFFFFFF) - 1, sizes


def find_seeds(lists: Lists, first_track: int, hosts: I32, physics: Physics) -> Seeds:
    """Route the sources of some living tracks, given the host of each listed particle."""
    chosen = np.empty(len(lists), np.int32)
    lost_cores = _vote(lists.offsets, lists.flags, hosts, np.empty(VOTERS, np.int64), chosen)
    split_tracks = split_hosts = np.empty(0, np.int64)
    if physics.host_choice == "largest_fragment" or physics.splinters == "all":
        tracks, places, sizes = _fragments(lists, hosts, physics.min_source)
        if physics.host_choice == "largest_fragment":
            largest = first_of_each(tracks, -sizes, places == NO_HOST)
            chosen[:] = ABSENT
            chosen[tracks[largest]] = places[largest]
        if physics.splinters == "all":
            split = (places != chosen[tracks]) & ((places != NO_HOST) | (physics.host_choice != "vote"))
            split_tracks, split_hosts = tracks[split], places[split]
    routed = np.flatnonzero(chosen != ABSENT)
    seeds = np.zeros(len(routed) + len(split_tracks), SEED)
    seeds["track"] = first_track + np.concatenate([routed, split_tracks])
    seeds["host"] = np.concatenate([chosen[routed], split_hosts])
    seeds["is_splinter"][len(routed) :] = True
    n_missing = np.count_nonzero(lists.flags[hosts == ABSENT] & (BOUND | TRACER) == BOUND | TRACER)
    return Seeds(seeds[np.argsort(seeds["track"], kind="stable")], int(n_missing), lost_cores)


class Destinations(NamedTuple):
    """For each track of some lists, the hosts and slots of its seeds."""

    first_track: int
    offsets: I64
    hosts: I32
    slots: I32


@dataclass(frozen=True)
class Plan:
    """Every unit and slot of a step."""

    host_ids: I64
    slots: Array  # in order of unit
    slot_offsets: I64  # by unit
    main_slots: I32  # by track; -1 if it has none
    everywhere: Destinations
    n_missing: int
    n_missing_cores: int

    @property
    def n_units(self) -> int:
        return len(self.slot_offsets) - 1

    def destinations(self, first_track: int, count: int) -> Destinations:
        offsets = self.everywhere.offsets[first_track : first_track + count + 1]
        span = slice(offsets[0], offsets[-1])
        return Destinations(
            first_track, offsets - offsets[0], self.everywhere.hosts[span], self.everywhere.slots[span]
        )


def make_plan(history: History, found: list[Seeds], host_ids: I64, physics: Physics) -> Plan:
    tracks, n_hosts = history.tracks, len(host_ids)
    seeds = np.concatenate([np.zeros(0, SEED), *(each.records for each in found)])
    hostless = seeds["host"] == NO_HOST
    seed_units = np.where(hostless, n_hosts - 1 + np.cumsum(hostless), seeds["host"])
    units = np.concatenate([np.arange(n_hosts), seed_units])
    order = np.argsort(units, kind="stable")
    seed_slots = np.argsort(order)[n_hosts:].astype(np.int32)

    slots = np.zeros(len(units), SLOT)
    slots["unit"], slots["track"], slots["parent"] = units[order], -1, -1
    slots["core_fraction"], slots["replaced_snapshot"] = physics.core_fraction, -1
    slots["track"][seed_slots], slots["is_splinter"][seed_slots] = seeds["track"], seeds["is_splinter"]
    main, heirs = seeds["track"][~seeds["is_splinter"]], seed_slots[~seeds["is_splinter"]]
    for name in ("core_fraction", "replaced_snapshot"):
        slots[name][heirs] = tracks[name][main]
    main_slots = np.full(len(tracks), -1, np.int32)
    main_slots[main] = heirs

    # A satellite stays under its nearest ancestor that goes to the same host; ejection ends the others.
    ancestors = tracks["parent"][main]
    while len(heirs):
        heirs, ancestors = heirs[ancestors >= 0], ancestors[ancestors >= 0]
        above = main_slots[ancestors]
        together = (above >= 0) & (slots["unit"][above] == slots["unit"][heirs])
        slots["parent"][heirs[together]] = above[together]
        heirs, ancestors = heirs[~together], follow(tracks["parent"], ancestors[~together])

    seed_offsets = offsets_of(np.bincount(seeds["track"], minlength=len(tracks)))
    return Plan(
        host_ids,
        slots,
        offsets_of(np.bincount(units)),
        main_slots,
        Destinations(0, seed_offsets, seeds["host"].copy(), seed_slots),
        sum(each.n_missing for each in found),
        sum(each.n_missing_cores for each in found),
    )


@bare_kernel
def _claim(
    offsets: I64,
    flags: U8,
    rows: I32,
    hosts: I32,
    to: Destinations,
    keep_ungrouped: bool,
    start: int,
    stop: int,
    claims: Array,
) -> None:
    for track in range(len(offsets[0]) - 1):
        first_seed, last_seed = to.offsets[track], to.offsets[track + 1]
        rank, host, slot = 0, ABSENT, -1
        for part in range(2):
            begin, end = offsets[part, track], offsets[part, track + 1]
            for i in range(max(begin, start), min(end, stop)):
                if hosts[i] != host:
                    host, slot = hosts[i], -1
                    if host == NO_HOST and keep_ungrouped and last_seed > first_seed:
                        slot = to.slots[first_seed]
                    for seed in range(first_seed, last_seed):
                        if to.hosts[seed] == host:
                            slot = to.slots[seed]
                claim = claims[np.uint64(i)]
                claim["row"], claim["track"], claim["slot"] = rows[i], to.first_track + track, slot
                claim["flags"], claim["rank"] = flags[i] | (UNGROUPED if host == NO_HOST else 0), NOT_IN_CORE
        for i in range(offsets[0, track], offsets[0, track + 1]):
            if rank == VOTERS:
                break
            if flags[i] & TRACER:
                if start <= i < stop:
                    claims[i]["rank"] = rank
                rank += 1


def write_claims(
    lists: Lists,
    rows: I32,
    hosts: I32,
    to: Destinations,
    physics: Physics,
    claims: Array,
    team: Team = SERIAL,
) -> None:
    """Fill in one claim per listed particle."""
    keep = physics.host_choice == "vote"
    team.over(
        lambda a, b: _claim(lists.offsets, lists.flags, rows, hosts, to, keep, a, b, claims),
        len(rows),
        2 * CHUNK,
    )


@bare_kernel
def _attach(claims: Array, slot_units: I32, units: I32) -> None:
    for claim in claims:
        if claim["flags"] & (UNGROUPED | SOURCE) == UNGROUPED | SOURCE and claim["slot"] >= 0:
            units[claim["row"]] = slot_units[claim["slot"]]


@bare_kernel
def _units_of(claims: Array, units: I32, result: I32) -> None:
    for i in range(len(claims)):
        row = claims[i]["row"]
        result[i] = units[np.uint64(row)] if row >= 0 else -1


def assign_units(hosts: I32, claims: Array, slot_units: I32, team: Team = SERIAL) -> I32:
    """Turn each particle's host into its unit, in place, and return the unit of each claim.

    A particle in no group goes with the source that holds it, so it has at most one unit.
    """
    result = np.empty(len(claims), np.int32)
    team.over(lambda a, b: _attach(claims[a:b], slot_units, hosts), len(claims), CHUNK)
    team.over(lambda a, b: _units_of(claims[a:b], hosts, result[a:b]), len(claims), CHUNK)
    return result
