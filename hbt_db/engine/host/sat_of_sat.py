"""Section 2.3: unbinds a host's candidates from the deepest level up, offering each what those below shed.

The central comes last, and is offered all of its group that no satellite binds (section 2.1).
"""

from functools import partial
from itertools import pairwise

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, balanced_cuts
from hbt_db.compute.chunks import CHUNK, Helpers, close_up, in_chunks
from hbt_db.compute.jit import ZERO, bare_kernel, either_way, span, unsigned, with_serial_twin
from hbt_db.compute.sorting import sort
from hbt_db.compute.threads import SERIAL
from hbt_db.engine.host.hierarchy import first_below, heir_of, link_children, next_below
from hbt_db.engine.host.host import Host
from hbt_db.engine.host.tallies import tallied
from hbt_db.engine.routing.claims import UNGROUPED
from hbt_db.engine.unbinding.block import Source
from hbt_db.engine.unbinding.properties import measure
from hbt_db.engine.unbinding.unbind import members_of_keys, unbind
from hbt_db.engine.unbinding.workspace import Rule, Workspace

LARGE_SOURCE = CHUNK  # above this many particles, a source is shared among threads
_PARTICLES_PER_TASK = 1 << 13


@bare_kernel
def _line_up(host: Host, with_central: bool) -> tuple[int, bool]:
    """List the candidates that are due, and all above them, each after its own satellites.

    Returns how many, and whether any had members, which it must now release.
    """
    candidates, central = host.candidates, host.record.central
    link_children(candidates)
    n_turns, had_members = 0, False
    c = first_below(candidates, central)
    while c >= 0:
        candidate = candidates[c]
        if candidate.is_due:
            had_members |= host.properties[c].n_bound > 0
            host.properties[c].n_bound = 0
            if candidate.parent >= 0:
                candidates[candidate.parent].is_due = True
            candidate.is_due = c == central and not with_central
            host.order[n_turns] = c
            n_turns += candidate.is_active and not candidate.is_due
        c = next_below(candidates, central, c)
    return n_turns, had_members


@in_chunks
def _release_members(start: int, stop: int, host: Host) -> None:
    owner = host.members.owner
    for i in span(start, stop):
        if owner[i] >= 0 and host.properties[unsigned(owner[i])].n_bound == 0:
            owner[i] = -1


@tallied
def _sort_by_offer(start: int, stop: int, tally: F64, host: Host, is_laid_out: bool) -> None:
    """Count each candidate's members; or, once their lists are laid out, fill those. The central has none."""
    central = host.record.central
    for i in span(start, stop):
        c = host.members.offered_to[i]
        if c != central:
            if is_laid_out:
                host.members.by_offer[host.candidates[c].first_offered + int(tally[0, c])] = i
            tally[0, c] += 1


@bare_kernel
def _lay_out_offers(host: Host) -> None:
    place = 0
    for c, candidate in enumerate(host.candidates):
        candidate.first_offered = place
        candidate.end_offered = place = place + int(host.totals[0, c])


@either_way
def _prepare_turns(team: Helpers, host: Host, with_central: bool) -> int:
    """Prepare for those that `_line_up` lists, and return how many they are."""
    n_turns, had_members = _line_up(host, with_central)
    if had_members:
        _release_members(team, host.record.n_members, host)
    if n_turns and host.order[0] != host.record.central:
        _sort_by_offer(team, 1, host, False)
        _lay_out_offers(host)
        _sort_by_offer(team, 0, host, True)
    return n_turns


@in_chunks
def _offer_to_central(start: int, stop: int, host: Host, space: Workspace) -> None:
    barred = 0 if host.record.is_quasi_halo else UNGROUPED
    count = 0
    for i in span(start, stop):
        space.source[unsigned(start + count)] = i
        count += (host.members.owner[i] < 0) & (host.members.flags[i] & barred == 0)
    space.lengths[start // CHUNK] = count


@bare_kernel
def _offer_to_satellite(host: Host, satellite: int, is_retry: bool, space: Workspace) -> int:
    """As keys: its own source, those of any that sank into it, and what its sat-of-sats shed.

    Debris can drag a small remnant's frame away, so a second try has only what it last bound.
    """
    candidates, members = host.candidates, host.members
    barred = UNGROUPED if candidates[satellite].is_confined else 0
    count = ZERO
    c = first_below(candidates, satellite)
    while c >= 0:
        if host.recipe.satellite_accretion or heir_of(candidates, c) == satellite:
            for i in members.by_offer[candidates[c].first_offered : candidates[c].end_offered]:
                space.keys[unsigned(count)] = i
                if not is_retry or members.former_owner[i] == satellite:
                    count += (members.owner[unsigned(i)] < 0) & (members.flags[unsigned(i)] & barred == 0)
        c = next_below(candidates, satellite, c)
    return count


@in_chunks
def _take_up(start: int, stop: int, host: Host, c: int, source: I32) -> None:
    for k in span(start, stop):
        host.members.owner[unsigned(source[k])] = c
        host.members.place[unsigned(source[k])] = k


@either_way
def _unbind_candidate(team: Helpers, host: Host, rule: Rule, c: int, space: Workspace) -> None:
    candidate, found, is_central = host.candidates[c], host.properties[c], c == host.record.central
    core_fraction = candidate.core_fraction
    if is_central and not host.record.is_quasi_halo:
        core_fraction = host.recipe.core_fraction
    for attempt in range(2 if host.recipe.revival and not is_central else 1):
        if is_central:
            _offer_to_central(team, host.record.n_members, host, space)
            count = close_up(space.source, space.lengths, host.record.n_members)
            candidate.is_confined = True
        else:
            count = _offer_to_satellite(host, c, attempt > 0, space)
            if candidate.first_child >= 0:
                sort(team, space.keys, count, space.spare_keys)
            members_of_keys(team, count, space.keys, space.source)
        source = Source(space.source[:count], host.members.rows, candidate.voters[: candidate.n_voters])
        remnant = unbind(team, host.particles, rule, source, core_fraction, space)
        measure(team, host.particles, source, remnant, rule.min_bound, space, found)
        if found.n_bound:
            _take_up(team, found.n_bound, host, c, space.source)
            return
    candidate.is_active = is_central  # a satellite is disrupted


@bare_kernel
def _unbind_in_turn(host: Host, rule: Rule, turns: I64, space: Workspace) -> None:
    for c in turns:
        _unbind_candidate(None, host, rule, c, space)


@bare_kernel
def _find_levels_and_sizes(host: Host, turns: I64, levels: I64, sizes: I64) -> None:
    """A size is the most members that a candidate can be offered."""
    candidates = host.candidates
    for k, top in enumerate(turns):
        c = first_below(candidates, top)
        while c >= 0:
            sizes[k] += candidates[c].end_offered - candidates[c].first_offered
            c = next_below(candidates, top, c)
        c = top
        while c != host.record.central:
            levels[k] += 1
            c = candidates[c].parent


def _unbind_on_one_thread(team: None, host: Host, rule: Rule, with_central: bool, space: Workspace) -> None:
    for c in host.order[: _prepare_turns(None, host, with_central)]:
        _unbind_candidate(None, host, rule, c, space)


@with_serial_twin(_unbind_on_one_thread)
def unbind_due(team: Helpers, host: Host, rule: Rule, with_central: bool, space: Workspace) -> None:
    """Unbind the candidates that are due, and all above them; but the central only if it is asked for.

    Those of one level have no member in common, so threads take them side by side.
    """

    def unbind_some(due: I64, cuts: tuple[int, int]) -> None:
        some, largest = turns[due[slice(*cuts)]], int(sizes[due[cuts[0]]])
        own_space = Workspace.up_to(largest) if cuts[0] else space
        if largest > LARGE_SOURCE:
            for c in some.tolist():
                _unbind_candidate(team, host, rule, c, own_space)
        else:
            _unbind_in_turn(host, rule, some, own_space)

    turns = host.order[: _prepare_turns(team, host, with_central)]
    levels, sizes = np.zeros((2, len(turns)), np.int64)
    _find_levels_and_sizes(host, turns, levels, sizes)
    sizes[levels == 0] = host.record.n_members
    for level in np.unique(levels)[::-1]:
        due = np.flatnonzero(levels == level)
        due = due[np.argsort(-sizes[due], kind="stable")]
        cuts = balanced_cuts(sizes[due], _PARTICLES_PER_TASK)
        (team or SERIAL).map(partial(unbind_some, due), list(pairwise(cuts)))
