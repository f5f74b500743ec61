"""Section 2.3: unbinds a host's candidates from the deepest level up, offering each what those below shed.

The central comes last, and is offered all of its group that no satellite binds (section 2.1).
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hbt_db.compute.arrays import I32, Record, Records, balanced_cuts, record
from hbt_db.compute.chunks import CHUNK, Helpers, close_up, in_chunks
from hbt_db.compute.jit import ZERO, bare_kernel, either_way, inline, span, unsigned
from hbt_db.compute.sorting import sort_keys
from hbt_db.compute.threads import Team
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.host.hierarchy import first_below, heir_of, link_children, next_below
from hbt_db.engine.routing.claims import UNGROUPED
from hbt_db.engine.unbinding.block import Source
from hbt_db.engine.unbinding.properties import is_well_resolved, measure
from hbt_db.engine.unbinding.unbind import unbind
from hbt_db.engine.unbinding.workspace import Rule, Workspace

LARGE_SOURCE = CHUNK  # above this many particles, a source is shared among threads
_PARTICLES_PER_TASK = 1 << 13

# A candidate's turn to be unbound, and the most members that it can be offered.
TURN = record(candidate="i8", level="i8", n_offered="i8")


@inline
def _release_members(batch: Batch, host: Record) -> None:
    owner = batch.members.owner
    for i in span(host.first_member, host.end_member):
        if owner[i] >= 0 and batch.candidates[unsigned(owner[i])].is_due:
            owner[i] = -1


@inline
def _sort_by_offer(batch: Batch, host: Record) -> None:
    candidates, members = batch.candidates, batch.members
    for c in range(host.first_candidate, host.end_candidate):
        candidates[c].end_offered = 0
    for i in span(host.first_member, host.end_member):
        candidates[unsigned(members.offered_to[i])].end_offered += 1
    place = host.first_member
    for c in range(host.first_candidate, host.end_candidate):
        count = candidates[c].end_offered
        candidates[c].first_offered = candidates[c].end_offered = place
        place += count
    for i in span(host.first_member, host.end_member):
        candidate = candidates[unsigned(members.offered_to[i])]
        members.by_offer[unsigned(candidate.end_offered)] = i
        candidate.end_offered += 1


@bare_kernel
def _line_up(batch: Batch, with_centrals: bool, turns: Records) -> int:
    """List the candidates that are due, and all above them, each after its own satellites."""
    candidates = batch.candidates
    n_turns = 0
    for host in batch.hosts:
        if host.is_settled:
            continue
        link_children(candidates, host)
        first_turn = n_turns
        c = first_below(candidates, host.central)
        while c >= 0:
            if candidates[c].is_due:
                batch.properties[c].n_bound = 0
                if candidates[c].parent >= 0:
                    candidates[candidates[c].parent].is_due = True
                if candidates[c].is_active and (with_centrals or c != host.central):
                    turns[n_turns].candidate = c
                    n_turns += 1
            c = next_below(candidates, host.central, c)
        if candidates[host.central].is_due:
            _release_members(batch, host)
        if n_turns > first_turn and turns[first_turn].candidate != host.central:
            _sort_by_offer(batch, host)
        for c in range(host.first_candidate, host.end_candidate):
            candidates[c].is_due &= c == host.central and not with_centrals
    return n_turns


@in_chunks
def _offer_to_central(start: int, stop: int, batch: Batch, h: int, space: Workspace) -> None:
    host, members = batch.hosts[h], batch.members
    barred = 0 if host.is_quasi_halo else UNGROUPED
    count = 0
    for i in span(host.first_member + start, host.first_member + stop):
        space.source[unsigned(start + count)] = i
        count += (members.owner[i] < 0) & (members.flags[i] & barred == 0)
    space.lengths[start // CHUNK] = count


@bare_kernel
def _offer_to_satellite(batch: Batch, satellite: int, accretes: bool, space: Workspace) -> int:
    """Its own source, those of any that sank into it and, if it `accretes`, what its sat-of-sats shed."""
    candidates, members = batch.candidates, batch.members
    barred = UNGROUPED if candidates[satellite].is_confined else 0
    count = ZERO
    c = first_below(candidates, satellite)
    while c >= 0:
        if accretes or heir_of(candidates, c) == satellite:
            for i in members.by_offer[candidates[c].first_offered : candidates[c].end_offered]:
                space.keys[unsigned(count)] = i
                count += (members.owner[unsigned(i)] < 0) & (members.flags[unsigned(i)] & barred == 0)
        c = next_below(candidates, satellite, c)
    if candidates[satellite].first_child >= 0:
        sort_keys(space.keys, count, space.spare_keys)
    for k in span(0, count):
        space.source[k] = space.keys[k]
    return count


@bare_kernel
def _narrow_to_last_bound(batch: Batch, c: int, accretes: bool, space: Workspace) -> int:
    """Debris can drag a small remnant's frame away, so it gets a second chance without."""
    count = 0
    for k in range(_offer_to_satellite(batch, c, accretes, space)):
        space.source[count] = space.source[k]
        count += batch.members.former_owner[space.source[k]] == c
    return count


@in_chunks
def _take_up(start: int, stop: int, batch: Batch, c: int, source: I32) -> None:
    for k in span(start, stop):
        batch.members.owner[unsigned(source[k])] = c
        batch.members.place[unsigned(source[k])] = k


@either_way
def _unbind_offer(
    team: Helpers, batch: Batch, rule: Rule, c: int, count: int, core_fraction: float, space: Workspace
) -> None:
    source = Source(space.source[:count], batch.members.rows, batch.voters[c, : batch.candidates[c].n_voters])
    remnant = unbind(team, batch.particles, rule, source, core_fraction, space)
    if is_well_resolved(batch.particles, source, remnant.n_bound, rule.min_bound):
        measure(team, batch.particles, source, remnant, space, batch.properties[c])


@either_way
def _unbind_candidate(team: Helpers, batch: Batch, rule: Rule, c: int, space: Workspace) -> None:
    candidate = batch.candidates[c]
    host = batch.hosts[candidate.host]
    core_fraction = candidate.core_fraction
    if c != host.central:
        count = _offer_to_satellite(batch, c, rule.satellites_accrete, space)
    else:
        n_members = host.end_member - host.first_member
        _offer_to_central(team, n_members, batch, ZERO + candidate.host, space)
        count = close_up(space.source, space.lengths, n_members)
        candidate.is_confined = True
        core_fraction = core_fraction if host.is_quasi_halo else rule.core_fraction
    _unbind_offer(team, batch, rule, c, count, core_fraction, space)
    if batch.properties[c].n_bound == 0 and c != host.central and rule.satellites_retry:
        count = _narrow_to_last_bound(batch, c, rule.satellites_accrete, space)
        _unbind_offer(team, batch, rule, c, count, core_fraction, space)
    _take_up(team, batch.properties[c].n_bound, batch, c, space.source)
    if batch.properties[c].n_bound == 0 and candidate.parent >= 0:  # a satellite is disrupted
        candidate.is_active = False


@bare_kernel
def _unbind_in_turn(batch: Batch, rule: Rule, turns: Records, space: Workspace) -> None:
    for turn in turns:
        _unbind_candidate(None, batch, rule, turn.candidate, space)


@bare_kernel
def _find_levels_and_sizes(batch: Batch, turns: Records) -> None:
    candidates = batch.candidates
    for turn in turns:
        host = batch.hosts[candidates[turn.candidate].host]
        turn.level = turn.n_offered = 0
        if turn.candidate == host.central:
            turn.n_offered = host.end_member - host.first_member
            continue
        c = first_below(candidates, turn.candidate)
        while c >= 0:
            turn.n_offered += candidates[c].end_offered - candidates[c].first_offered
            c = next_below(candidates, turn.candidate, c)
        c = turn.candidate
        while c != host.central:
            turn.level += 1
            c = candidates[c].parent


def _unbind_level_by_level(batch: Batch, rule: Rule, turns: Records, team: Team) -> None:
    """Candidates of one level have no member in common, so threads can take them side by side."""

    def unbind_some(some: Records) -> None:
        largest = int(some["n_offered"][0])
        space = Workspace.up_to(largest)
        if largest > LARGE_SOURCE:
            for c in some["candidate"].tolist():
                _unbind_candidate(team, batch, rule, c, space)
        else:
            _unbind_in_turn(batch, rule, some, space)

    _find_levels_and_sizes(batch, turns)
    for level in np.unique(turns["level"])[::-1]:
        due = turns[turns["level"] == level]
        due = due[np.argsort(-due["n_offered"], kind="stable")]
        cuts = balanced_cuts(due["n_offered"], _PARTICLES_PER_TASK)
        team.map(unbind_some, [due[start:stop] for start, stop in pairwise(cuts)])


@dataclass(frozen=True)
class Unbinder:
    batch: Batch
    rule: Rule
    space: Workspace | None  # one for all, unless the work is to be shared among the team
    team: Team

    def _unbind_due(self, with_centrals: bool) -> None:
        turns = np.empty(len(self.batch.candidates), TURN)
        turns = turns[: _line_up(self.batch, with_centrals, turns)]
        if self.space is None:
            _unbind_level_by_level(self.batch, self.rule, turns, self.team)
        else:
            _unbind_in_turn(self.batch, self.rule, turns, self.space)

    def unbind_satellites(self) -> None:
        """Those that are due, and all above them but the central."""
        self._unbind_due(with_centrals=False)

    def unbind_all(self) -> None:
        """Those that are due, and all above them."""
        self._unbind_due(with_centrals=True)
