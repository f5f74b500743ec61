"""Section 2.2: the source that each subhalo takes to the next snapshot.

A central's source is all of its group that is in no satellite's source. A satellite keeps its source
until it has been stripped well below it, and then falls back on its reserve. Beyond the paper, a
satellite that binds nothing keeps its source for a dynamical time, since it may only have been shocked.
"""

import numpy as np

from hbt_db.compute.arrays import F64
from hbt_db.compute.chunks import Helpers
from hbt_db.compute.jit import bare_kernel, either_way, span, unsigned
from hbt_db.engine.host.hierarchy import heir_of
from hbt_db.engine.host.host import Host, is_resolved, type_of
from hbt_db.engine.host.tallies import tallied
from hbt_db.engine.particle_table import value_at
from hbt_db.engine.routing.claims import BORROWED, UNGROUPED
from hbt_db.engine.state import COLLISIONLESS, IN_RESERVE, IN_SOURCE, N_TRACERS

# What is tallied: a source, its reserve, what its subhalo does not bind of it, and what it binds as before.
SOURCE, RESERVE, UNBOUND, STILL_BOUND = range(4)


@bare_kernel
def _find_keepers(host: Host) -> bool:
    """Returns whether any candidate keeps a source."""
    candidates, central, has_keeper = host.candidates, host.record.central, False
    for c, candidate in enumerate(candidates):
        heir = heir_of(candidates, c)
        takes_whole_group = not host.record.is_quasi_halo and heir == central
        goes_on = is_resolved(host, heir) or (candidates[heir].may_be_shocked and is_resolved(host, central))
        candidate.keeper = heir if goes_on and not takes_whole_group else -1
        candidates[heir].has_merged |= heir != c
        candidate.replaces_source = (
            host.recipe.replaces_sources and candidate.keeper == c and is_resolved(host, c)
        )
        if candidate.keeper != c:
            candidate.core_fraction = host.recipe.core_fraction
        has_keeper |= candidate.keeper >= 0
    return has_keeper


@tallied
def _weigh_sources(start: int, stop: int, masses: F64, host: Host) -> None:
    members = host.members
    for i in span(start, stop):
        keeper = host.candidates[unsigned(members.home[i])].keeper
        if keeper >= 0:
            mass = value_at(host.particles.masses, members.rows[i])
            masses[SOURCE, keeper] += mass
            masses[RESERVE, keeper] += mass * (members.flags[i] & IN_RESERVE != 0)


@bare_kernel
def _apply_core_fraction_rule(host: Host) -> None:
    """A satellite that has fallen below √CoreFrac0 of its reserve, or of its source if it has no reserve yet,
    makes that its source and its bound particles the new reserve.
    """
    sqrt_core_fraction, masses = np.sqrt(host.recipe.core_fraction), host.totals
    for c, candidate in enumerate(host.candidates):
        bound_mass = host.properties[c].m_bound
        has_reserve = masses[RESERVE, c] > 0 and not candidate.has_merged
        next_source_mass = masses[RESERVE if has_reserve else SOURCE, c]
        if (
            candidate.keeper == c
            and is_resolved(host, c)
            and bound_mass < sqrt_core_fraction * next_source_mass
        ):
            candidate.replaces_source = has_reserve
            candidate.sets_reserve = True
            # CoreFrac = Msrc2 / Msrc × √CoreFrac0, with the masses that they have after this update.
            candidate.core_fraction = sqrt_core_fraction * bound_mass / next_source_mass


@tallied
def _share_out_members(start: int, stop: int, counts: F64, host: Host) -> None:
    """The deepest source keeps a particle that it has lent, but no subhalo goes without its tracers."""
    members, candidates = host.members, host.candidates
    has_central = not host.record.is_quasi_halo and is_resolved(host, host.record.central)
    central = host.record.central if has_central else -1
    for i in span(start, stop):
        owner, flags = members.owner[i], members.flags[i]
        last_keeper = candidates[unsigned(members.home[i])].keeper
        last = candidates[unsigned(max(last_keeper, 0))]  # & and | below spare a branch for each member
        reserved = (last_keeper >= 0) & (flags & IN_RESERVE != 0) & (not last.has_merged)
        keeper = -1 if flags & UNGROUPED else central  # the footnote of section 2.3
        if (owner >= 0) & (flags & BORROWED == 0):
            keeper = owner  # what binds it acquires it,
        if (last_keeper >= 0) & (reserved | (not last.replaces_source)):
            keeper = last_keeper  # unless a satellite's source keeps it, whoever binds it now;
        if (owner >= 0) & (members.place[i] < N_TRACERS):
            keeper = owner  # but the most bound stay with their subhalo
        in_reserve = reserved & (keeper == last_keeper)
        if keeper >= 0:
            in_reserve = keeper == owner if candidates[unsigned(keeper)].sets_reserve else in_reserve
            counts[SOURCE, unsigned(keeper)] += 1
            counts[RESERVE, unsigned(keeper)] += in_reserve
            counts[UNBOUND, unsigned(keeper)] += keeper != owner
        counts[STILL_BOUND, unsigned(max(owner, 0))] += (owner >= 0) & (members.former_owner[i] == owner)
        is_collisionless = host.particles.is_collisionless[type_of(host, i)]
        members.home[i] = keeper
        members.flags[i] = IN_SOURCE | IN_RESERVE * in_reserve | COLLISIONLESS * is_collisionless


@either_way
def update_sources(team: Helpers, host: Host) -> None:
    """Give each member its next home and flags. The host's totals then count the next sources."""
    if _find_keepers(host) and host.recipe.adapts_sources:
        _weigh_sources(team, 2, host)
        _apply_core_fraction_rule(host)
    _share_out_members(team, 4, host)
