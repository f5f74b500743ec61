"""Section 2.2: the source that each subhalo takes to the next snapshot.

A central's source is all of its group that is in no satellite's source. A satellite keeps its source
until it has been stripped well below it, and then falls back on its reserve. Beyond the paper, a
satellite that binds nothing keeps its source for a dynamical time, since it may only have been shocked.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I32, U8, Bools, Records, record
from hbt_db.compute.jit import bare_kernel, span, unsigned
from hbt_db.engine.context import Context
from hbt_db.engine.host.batch import Batch, is_resolved
from hbt_db.engine.host.hierarchy import heir_of
from hbt_db.engine.host.slices import Slices, members_between
from hbt_db.engine.particle_table import value_at
from hbt_db.engine.routing.claims import BORROWED, UNGROUPED
from hbt_db.engine.state import COLLISIONLESS, IN_RESERVE, IN_SOURCE, N_TRACERS

# By candidate.
UPDATE = record(
    keeper="i4",  # of its source: itself, or what it sank into; -1 for a central, or if it is given up
    has_merged="?",  # another has sunk into it, which makes its reserve meaningless
    replaces_source="?",  # the reserve becomes the source
    sets_reserve="?",  # the bound particles become the reserve
    core_fraction="f8",  # for the next snapshot
)


class NextSources(NamedTuple):
    updates: Records  # by candidate
    keepers: I32  # by member: the candidate whose next source holds it, or -1
    flags: U8  # by member: what it will be to its keeper


@bare_kernel
def _find_keepers(batch: Batch, may_be_shocked: Bools, updates: Records) -> None:
    candidates = batch.candidates
    for c in range(len(candidates)):
        heir = heir_of(candidates, c)
        host = batch.hosts[candidates[c].host]
        takes_whole_group = not host.is_quasi_halo and heir == host.central
        goes_on = is_resolved(batch, heir) or (may_be_shocked[heir] and is_resolved(batch, host.central))
        updates[c].keeper = heir if goes_on and not takes_whole_group else -1
        updates[heir].has_merged |= heir != c


@bare_kernel
def _weigh_sources(start: int, stop: int, batch: Batch, updates: Records, masses: F64) -> None:
    """By keeper, the mass of its source and of its reserve."""
    members = batch.members
    for i in span(start, stop):
        keeper = updates[unsigned(members.home[i])].keeper
        if keeper >= 0:
            mass = value_at(batch.particles.masses, members.rows[i])
            masses[keeper, 0] += mass
            masses[keeper, 1] += mass if members.flags[i] & IN_RESERVE else 0


@bare_kernel
def _apply_core_fraction_rule(batch: Batch, core_fraction: float, masses: F64, updates: Records) -> None:
    """A satellite that has fallen below √CoreFrac0 of its reserve, or of its source if it has no reserve yet,
    makes that its source and its bound particles the new reserve.
    """
    sqrt_core_fraction = np.sqrt(core_fraction)
    for c in range(len(updates)):
        update, bound_mass = updates[c], batch.properties[c].m_bound
        source_mass, reserve_mass = masses[c, 0], masses[c, 1]
        has_reserve = reserve_mass > 0 and not update.has_merged
        next_source_mass = reserve_mass if has_reserve else source_mass
        if (
            update.keeper == c
            and is_resolved(batch, c)
            and bound_mass < sqrt_core_fraction * next_source_mass
        ):
            update.replaces_source = has_reserve
            update.sets_reserve = True
            # CoreFrac = Msrc2 / Msrc × √CoreFrac0, with the masses that they have after this update.
            update.core_fraction = sqrt_core_fraction * bound_mass / next_source_mass


@bare_kernel
def _share_out_members(start: int, stop: int, batch: Batch, sources: NextSources) -> None:
    """The deepest source keeps a particle that it has lent, but no subhalo goes without its tracers."""
    members, updates = batch.members, sources.updates
    for host in batch.hosts:
        central = host.central if not host.is_quasi_halo and is_resolved(batch, host.central) else -1
        for i in members_between(host, start, stop):
            owner, flags = members.owner[i], members.flags[i]
            last_keeper = updates[unsigned(members.home[i])].keeper
            reserved = last_keeper >= 0 and flags & IN_RESERVE != 0 and not updates[last_keeper].has_merged
            if owner >= 0 and members.place[i] < N_TRACERS:
                keeper = owner  # the most bound stay with their subhalo
            elif last_keeper >= 0 and (reserved or not updates[last_keeper].replaces_source):
                keeper = last_keeper  # a satellite's source keeps it, whoever binds it now
            elif owner >= 0 and not flags & BORROWED:
                keeper = owner  # it is in no satellite's source, so what binds it acquires it
            else:
                keeper = -1 if flags & UNGROUPED else central  # the footnote of section 2.3
            if keeper >= 0 and updates[unsigned(keeper)].sets_reserve:
                in_reserve = keeper == owner
            else:
                in_reserve = reserved and keeper == last_keeper
            collisionless = batch.particles.is_collisionless[value_at(batch.particles.types, members.rows[i])]
            sources.keepers[i] = keeper
            sources.flags[i] = IN_SOURCE | IN_RESERVE * in_reserve | COLLISIONLESS * collisionless


def _may_be_shocked(context: Context, candidates: Records) -> Bools:
    """If they bind nothing. One that was near the limit has just faded, and could only flicker about it."""
    is_recent = candidates["last_time"] > context.epoch.time - context.dynamical_time
    was_clear_of_limit = candidates["last_n_bound"] > 2 * context.physics.min_bound
    return is_recent & was_clear_of_limit & ~candidates["is_splinter"] & context.physics.revival


def update_sources(context: Context, batch: Batch, slices: Slices) -> NextSources:
    physics = context.physics
    updates = np.zeros(len(batch.candidates), UPDATE)
    _find_keepers(batch, _may_be_shocked(context, batch.candidates), updates)
    keeps_own = updates["keeper"] == np.arange(len(updates))
    updates["core_fraction"] = np.where(keeps_own, batch.candidates["core_fraction"], physics.core_fraction)
    if physics.source_update == "adaptive":
        masses = slices.zeros(len(updates), 2, dtype=np.float64)
        slices.run(_weigh_sources, batch, updates, own=(masses,))
        _apply_core_fraction_rule(batch, float(physics.core_fraction), masses.sum(axis=0), updates)
    elif physics.source_update == "immediate":
        updates["replaces_source"] = keeps_own & (batch.candidates["subhalo"] >= 0)
    count = len(batch.members.rows)
    sources = NextSources(updates, np.empty(count, np.int32), np.empty(count, np.uint8))
    slices.run(_share_out_members, batch, sources)
    return sources
