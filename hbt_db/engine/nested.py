"""Unbinds the slots of a batch from the deepest level up, passing on what each loses (paper 2.3)."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, U8, Bools, balanced_cuts, follow, ranges
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.sorting import CHUNK, count_labels, group_by
from hbt_db.compute.threads import Team
from hbt_db.engine.binding import GIVEN
from hbt_db.engine.bodies import Bodies
from hbt_db.engine.frame_search import Trials, search_frames
from hbt_db.engine.hierarchy import Hierarchy, depths_of
from hbt_db.engine.members import Members
from hbt_db.engine.state import UNGROUPED, VOTER
from hbt_db.engine.structure import M_BOUND, N_BOUND, SUMS
from hbt_db.engine.unbind_large import unbind_large
from hbt_db.engine.unbind_small import Rule, Scratch, unbind_small
from hbt_db.settings.physics import Physics

LARGE_SOURCE = CHUNK  # above this many particles, a source gets several threads
_PARTICLES_PER_TASK = 1 << 14
# A result is in doubt below these shares: of what the track had bound, and of a central's host.
_SUDDEN_LOSS, _LOOSE_HOST = 0.8, 0.7


class Sources(NamedTuple):
    """Members by slot. Unbinding moves the bound ones to the front of each run."""

    members: I32
    offsets: I64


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
def _settle(sources: Sources, slots: I64, start: int, stop: int, sums: F64, owner: I32, place: I32) -> None:
    for slot in slots:
        first, count = sources.offsets[slot], np.int64(sums[slot, N_BOUND])
        for k in range(max(start, first), min(stop, first + count)):
            i = np.uint64(sources.members[np.uint64(k)])
            owner[i], place[i] = slot, k - first


@bare_kernel
def _pass_up(holder: I32, owner: I32, done: Bools, above: I32) -> None:
    for i in range(len(holder)):
        if holder[i] >= 0 and done[np.uint64(holder[i])]:
            holder[i] = above[np.uint64(holder[i])] if owner[i] < 0 else -1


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
        self.bodies, self.members, self.hierarchy = bodies, members, hierarchy
        self.physics, self.team, self.rule = physics, team, Rule.of(physics)
        count, n_slots = len(members.rows), len(hierarchy.units)
        self.first_offer = members.home  # the slot that may bind each member first
        self.owner = np.full(count, -1, np.int32)
        self.place = np.empty(count, np.int32)  # in its owner's order of energy
        self.sums = np.zeros((n_slots, SUMS))
        self.in_host = hierarchy.units < n_hosts
        self._holder = np.empty(count, np.int32)  # the slot to which it is on offer
        self._n_former = count_labels(members.former, n_slots, team)
        self._enough_voters = (np.bincount(members.former[members.voters], minlength=n_slots) + 1) // 2

    @property
    def resolved(self) -> Bools:
        return self.hierarchy.active & (self.sums[:, N_BOUND] > 0)

    def unbind(self, changed: Bools, core_fractions: F64, centrals: bool = True) -> None:
        """Unbind the changed slots and all above them afresh. Satellites that fail leave the running."""
        hierarchy, owner, holder = self.hierarchy, self.owner, self._holder
        changed = hierarchy.with_ancestors(changed)
        due, is_central = changed & hierarchy.active, hierarchy.parents < 0
        if self.physics.satellite_accretion:
            takers = hierarchy.nearest(due, np.arange(len(due), dtype=np.int32))
            above = follow(takers, hierarchy.parents)
        else:
            central, heirs = hierarchy.centrals[hierarchy.units], hierarchy.final_heirs()
            above = np.where(due[central] & ~is_central, central, np.int32(-1))
            takers = np.where(due[heirs], heirs, above)
        self.sums[changed, N_BOUND] = 0
        offer = self.first_offer
        self.team.over(
            lambda a, b: _offer(offer[a:b], takers, changed, owner[a:b], holder[a:b]), len(owner), CHUNK
        )

        def pass_up(level: Bools) -> None:
            self.team.over(lambda a, b: _pass_up(holder[a:b], owner[a:b], level, above), len(owner), CHUNK)

        # A central is its host's bound part, so members in no group stop short of it.
        grouped_only = is_central & self.in_host
        fractions = np.where(grouped_only, self.physics.core_fraction, core_fractions)
        depths = np.where(is_central, 0, np.maximum(depths_of(hierarchy.active_parents()), 1))
        for depth in range(depths[due].max(initial=0), 0, -1):
            self._unbind_level(due & (depths == depth), grouped_only, fractions)
            pass_up(due & (depths == depth))
        hierarchy.active &= is_central | (self.sums[:, N_BOUND] > 0)
        if centrals:
            self._unbind_level(due & is_central, grouped_only, fractions)

    def _unbind_level(self, level: Bools, grouped_only: Bools, fractions: F64) -> None:
        slots, sources = np.flatnonzero(level), self._on_offer(level, grouped_only)
        self._unbind_each(self.rule, slots, sources, fractions, self.sums)
        self._take_up(slots, sources)
        if self.physics.frame_search and self.physics.frame == "core":
            self._search_frames(level, np.diff(sources.offsets), grouped_only, fractions)

    def _search_frames(self, level: Bools, sizes: I64, grouped_only: Bools, fractions: F64) -> None:
        """Unbind doubtful slots again in their best frame; keep that if it holds more core, or more mass."""
        members, n_bound, enough = self.members, self.sums[:, N_BOUND], self._enough_voters
        voting = members.former[members.voters]
        kept = np.minimum(
            np.bincount(voting[self.owner[members.voters] == voting], minlength=len(level)), enough
        )
        shrunk = n_bound < _SUDDEN_LOSS * self._n_former
        loose = grouped_only & (n_bound < _LOOSE_HOST * sizes) & (self._n_former > 0)
        doubtful = level & (shrunk | loose | (kept < enough))
        if not doubtful.any():
            return
        # If a central has shrunk, FoF may have cut it short: its members in no group count too.
        sources, sums = self._on_offer(doubtful, grouped_only & ~shrunk), np.zeros_like(self.sums)
        slots = np.flatnonzero(np.diff(sources.offsets) >= self.rule.min_bound)
        search_frames(
            self.bodies,
            members.rows,
            members.former,
            self.owner,
            members.flags,
            *sources,
            slots,
            enough,
            sums,
            *Trials.new(),
        )
        mass = np.where(n_bound > 0, self.sums[:, M_BOUND], 0)
        slots = slots[((sums[:, M_BOUND] > mass) | (kept < enough))[slots]]
        self._unbind_each(self.rule._replace(frame=GIVEN), slots, sources, fractions, sums)

        counts = sums[slots, N_BOUND].astype(np.int64)
        bound, binders = sources.members[ranges(sources.offsets[slots], counts)], np.repeat(slots, counts)
        voting = binders[(members.flags[bound] & VOTER > 0) & (members.former[bound] == binders)]
        gain = np.minimum(np.bincount(voting, minlength=len(level)), enough) - kept
        slots = slots[(counts > 0) & ((gain > 0) | ((gain == 0) & (sums[:, M_BOUND] > mass)))[slots]]
        if not len(slots):
            return
        self.sums[slots] = sums[slots]
        redone = np.zeros(len(level) + 1, bool)  # unbinding has overwritten the rest of each source's run
        redone[slots] = True
        np.putmask(self.owner, redone.take(self.owner, mode="wrap"), -1)
        self._take_up(slots, sources)

    def _on_offer(self, wanted: Bools, grouped_only: Bools) -> Sources:
        holder, flags, chosen = self._holder, self.members.flags, np.empty(len(self.owner), np.int32)
        self.team.over(
            lambda a, b: _select(holder[a:b], wanted, grouped_only, flags[a:b], chosen[a:b]),
            len(chosen),
            CHUNK,
        )
        return Sources(*group_by(chosen, len(wanted), self.team))

    def _take_up(self, slots: I64, sources: Sources) -> None:
        sums, owner, place = self.sums, self.owner, self.place
        self.team.over(
            lambda a, b: _settle(sources, slots, a, b, sums, owner, place), len(sources.members), CHUNK
        )

    def _unbind_each(self, rule: Rule, slots: I64, sources: Sources, fractions: F64, sums: F64) -> None:
        bodies, rows, (members, offsets) = self.bodies, self.members.rows, sources
        sizes = offsets[slots + 1] - offsets[slots]
        if sizes.sum() <= 2 * _PARTICLES_PER_TASK:
            unbind_small(
                bodies, rule, rows, *sources, slots, fractions, sums, Scratch.up_to(sizes.max(initial=0))
            )
            return
        order = np.argsort(-sizes, kind="stable")
        slots, sizes = slots[order], sizes[order]
        cuts = balanced_cuts(sizes, _PARTICLES_PER_TASK)

        def unbind_share(k: int) -> None:
            chosen, largest = slots[cuts[k] : cuts[k + 1]], int(sizes[cuts[k]])
            if largest > LARGE_SOURCE:
                [slot] = chosen
                unbind_large(
                    bodies,
                    rule,
                    rows,
                    members[offsets[slot] : offsets[slot + 1]],
                    fractions[slot],
                    sums[slot],
                    self.team,
                )
            else:
                unbind_small(bodies, rule, rows, *sources, chosen, fractions, sums, Scratch.up_to(largest))

        self.team.map(unbind_share, range(len(cuts) - 1))
