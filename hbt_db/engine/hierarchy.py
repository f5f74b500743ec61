"""Who is whose satellite in a batch of units (paper 2.3)."""

import numpy as np

from hbt_db.compute.arrays import I32, I64, Bools, follow
from hbt_db.compute.jit import bare_kernel


@bare_kernel
def _merge(
    pairs: I64, units: I32, centrals: I32, parents: I32, active: Bools, heirs: I32, changed: Bools
) -> None:
    for k in range(len(pairs)):
        survivor, sunk = pairs[k, 0], pairs[k, 1]
        if not (active[survivor] and active[sunk]):
            continue
        above = parents[survivor]
        while above >= 0 and above != sunk:
            above = parents[above]
        if above == sunk:  # the survivor was below it, and takes its place
            changed[parents[survivor]] = True
            parents[survivor] = parents[sunk]
            if parents[sunk] < 0:
                centrals[units[sunk]] = survivor
        else:
            changed[parents[sunk]] = True
        parents[sunk], heirs[sunk], active[sunk] = survivor, survivor, False
        changed[survivor] = changed[sunk] = True


class Hierarchy:
    """A tree of slots for each unit, under its central.

    A slot that is out of the running keeps its place, so that its particles pass to the slot above.
    """

    def __init__(self, units: I32, slot_offsets: I64, parents: I32, active: Bools) -> None:
        self.units, self.active = units, active
        self.centrals = slot_offsets[:-1].astype(np.int32)
        self.parents = np.where(parents >= 0, parents, self.centrals[units])
        self.parents[self.centrals] = -1
        self.heirs = np.full(len(units), -1, np.int32)  # what each sank into

    def promote(self, slots: I64) -> Bools:
        """Make each slot the central of its unit, with its own satellites; return the slots this affects."""
        slots = slots[self.parents[slots] >= 0]
        changed, old = np.zeros(len(self.units), bool), self.centrals[self.units[slots]]
        changed[slots] = changed[self.parents[slots]] = True
        self.parents[old], self.parents[slots] = slots, -1
        self.centrals[self.units[slots]] = slots
        self.active[slots] = True
        return changed

    def merge(self, pairs: I64) -> Bools:
        """Sink each (survivor, sunk) pair in turn, unless one has already sunk; return the slots affected."""
        changed = np.zeros(len(self.units), bool)
        _merge(pairs, self.units, self.centrals, self.parents, self.active, self.heirs, changed)
        return changed

    def nearest(self, wanted: Bools, start: I32) -> I32:
        """The first wanted slot at or above each start, or -1."""
        found = start.copy()
        climbing = np.flatnonzero((found >= 0) & ~wanted[found])
        while len(climbing):
            found[climbing] = above = self.parents[found[climbing]]
            climbing = climbing[(above >= 0) & ~wanted[above]]
        return found

    def with_ancestors(self, chosen: Bools) -> Bools:
        closed, level = chosen.copy(), np.flatnonzero(chosen)
        while len(level):
            level = self.parents[level]
            level = level[(level >= 0) & ~closed[level]]
            closed[level] = True
        return closed

    def active_parents(self) -> I32:
        return self.nearest(self.active, self.parents)

    def final_heirs(self) -> I32:
        """What each slot's source now belongs to: itself, unless it sank."""
        heirs = np.arange(len(self.units), dtype=np.int32)
        while (moving := self.heirs[heirs] >= 0).any():
            heirs[moving] = self.heirs[heirs[moving]]
        return heirs


def depths_of(parents: I32) -> I32:
    depths, above = np.zeros(len(parents), np.int32), parents
    while (below_another := above >= 0).any():
        depths += below_another
        above = follow(parents, above)
    return depths
