"""Unbinds the slots of a batch from the deepest level up, passing on what each loses (paper 2.3)."""

import numpy as np

from hbt_db.arrays import F64, I32, I64, U8, Bools, balanced_cuts, follow
from hbt_db.engine.bodies import Bodies
from hbt_db.engine.hierarchy import Hierarchy, depths_of
from hbt_db.engine.members import Members
from hbt_db.engine.state import UNGROUPED
from hbt_db.engine.structure import N_BOUND, SUMS
from hbt_db.engine.unbind_large import unbind_large
from hbt_db.engine.unbind_small import Rule, Scratch, unbind_small
from hbt_db.jit import bare_kernel
from hbt_db.settings.physics import Physics
from hbt_db.sorting import CHUNK, group_by
from hbt_db.threads import Team

LARGE_SOURCE = CHUNK  # above this many particles, a source gets several threads
_PARTICLES_PER_TASK = 1 << 14


@bare_kernel
def _offer(first_offer: I32, takers: I32, released: Bools, owner: I32, holder: I32) -> None:
    for i in range(len(owner)):
        free = owner[i] < 0 or released[np.uint64(owner[i])]
        holder[i] = takers[np.uint64(first_offer[i])] if free else -1
        owner[i] = -1 if free else owner[i]


@bare_kernel
def _select(holder: I32, wanted: Bools, grouped_only: Bools, flags: U8, chosen: I32) -> None:
    for i in range(len(holder)):
        slot = np.uint64(max(holder[i], 0))
        chosen[i] = holder[i] if wanted[slot] and not (flags[i] & UNGROUPED and grouped_only[slot]) else -1


@bare_kernel
def _settle(
    candidates: I32,
    offsets: I64,
    start: int,
    stop: int,
    sums: F64,
    above: I32,
    owner: I32,
    place: I32,
    holder: I32,
) -> None:
    for slot in range(len(above)):
        last_bound = offsets[slot] + np.int64(sums[slot, N_BOUND])
        for k in range(max(start, offsets[slot]), min(stop, last_bound, offsets[slot + 1])):
            i = np.uint64(candidates[np.uint64(k)])
            owner[i], place[i], holder[i] = slot, k - offsets[slot], -1


@bare_kernel
def _pass_up(holder: I32, done: Bools, above: I32) -> None:
    for i in range(len(holder)):
        if holder[i] >= 0 and done[np.uint64(holder[i])]:
            holder[i] = above[np.uint64(holder[i])]


class Nest:
    """Which slot binds each member, kept up to date as the hierarchy changes."""

    def __init__(
        self,
        bodies: Bodies,
        members: Members,
        hierarchy: Hierarchy,
        physics: Physics,
        n_hosts: int,
        team: Team,
    ) -> None:
        self.bodies, self.members, self.hierarchy, self.physics, self.team = (
            bodies,
            members,
            hierarchy,
            physics,
            team,
        )
        self.first_offer = members.home  # the slot that may bind each member first
        self.owner = np.full(len(members.rows), -1, np.int32)
        self.place = np.empty(len(members.rows), np.int32)  # in its owner's order of energy
        self.sums = np.zeros((len(hierarchy.units), SUMS))
        self.in_host = hierarchy.units < n_hosts

    @property
    def resolved(self) -> Bools:
        return self.hierarchy.active & (self.sums[:, N_BOUND] > 0)

    def unbind(self, changed: Bools, core_fractions: F64, centrals: bool = True) -> None:
        """Unbind the changed slots and all above them afresh. Satellites that fail leave the running."""
        hierarchy, team, count = self.hierarchy, self.team, len(self.owner)
        changed = hierarchy.with_ancestors(changed)
        due, parents = changed & hierarchy.active, hierarchy.active_parents()
        is_central = hierarchy.parents < 0
        slots = np.arange(len(due), dtype=np.int32)
        if self.physics.satellite_accretion:
            takers = hierarchy.nearest(due, slots)
            above = follow(takers, hierarchy.parents)
        else:
            central, heirs = hierarchy.centrals[hierarchy.units], hierarchy.final_heirs()
            above = np.where(due[central] & ~is_central, central, np.int32(-1))
            takers = np.where(due[heirs], heirs, above)
        self.sums[changed, N_BOUND] = 0
        holder, chosen = np.empty(count, np.int32), np.empty(count, np.int32)
        team.over(
            lambda a, b: _offer(self.first_offer[a:b], takers, changed, self.owner[a:b], holder[a:b]),
            count,
            CHUNK,
        )

        # A central is its host's bound part, so members in no group stop short of it.
        grouped_only, flags = is_central & self.in_host, self.members.flags
        fractions = np.where(grouped_only, self.physics.core_fraction, core_fractions)
        depths = np.where(is_central, 0, np.maximum(depths_of(parents), 1))

        def unbind_level(level: Bools) -> None:
            team.over(
                lambda a, b: _select(holder[a:b], level, grouped_only, flags[a:b], chosen[a:b]), count, CHUNK
            )
            candidates, offsets = group_by(chosen, len(due), team)
            self._unbind_each(np.flatnonzero(level), candidates, offsets, fractions)
            team.over(
                lambda a, b: _settle(
                    candidates, offsets, a, b, self.sums, above, self.owner, self.place, holder
                ),
                len(candidates),
                CHUNK,
            )

        for depth in range(depths[due].max(initial=0), 0, -1):
            level = due & (depths == depth)
            unbind_level(level)
            team.over(lambda a, b, level=level: _pass_up(holder[a:b], level, above), count, CHUNK)  # type: ignore[misc]
        hierarchy.active &= is_central | (self.sums[:, N_BOUND] > 0)
        if centrals:
            unbind_level(due & is_central)

    def _unbind_each(self, slots: I64, candidates: I32, offsets: I64, fractions: F64) -> None:
        bodies, rows, rule = self.bodies, self.members.rows, Rule.of(self.physics)
        sizes = offsets[slots + 1] - offsets[slots]
        order = np.argsort(-sizes, kind="stable")
        slots, sizes = slots[order], sizes[order]
        # Threads are better spent on other batches, unless this one is large.
        share = _PARTICLES_PER_TASK if len(rows) > LARGE_SOURCE else len(rows) + 1
        cuts = balanced_cuts(sizes, share)

        def unbind_share(k: int) -> None:
            first, largest = slots[cuts[k]], int(sizes[cuts[k]])
            if largest > LARGE_SOURCE:
                own = candidates[offsets[first] : offsets[first + 1]]
                unbind_large(bodies, rule, rows, own, fractions[first], self.sums[first], self.team)
            else:
                scratch, chosen = Scratch.up_to(largest), slots[cuts[k] : cuts[k + 1]]
                unbind_small(bodies, rule, rows, candidates, offsets, chosen, fractions, self.sums, scratch)

        self.team.map(unbind_share, range(len(cuts) - 1))
