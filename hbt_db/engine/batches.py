"""Cuts a step's units into batches."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hbt_db.compute.arrays import I64, Array, balanced_cuts
from hbt_db.compute.sorting import CHUNK
from hbt_db.engine.route import Plan

_SMALLEST_BATCH = 1 << 16  # each costs some milliseconds in Python, which threads cannot share
_SLOT_COST = 10  # particles that take as long as one more subhalo


@dataclass(frozen=True)
class Share:
    """The part of a plan that concerns some consecutive units."""

    first_unit: int
    slots: Array
    first_slot: int
    slot_offsets: I64  # by unit, from 0
    n_hosts: int
    cost: int

    @property
    def units(self) -> range:
        return range(self.first_unit, self.first_unit + len(self.slot_offsets) - 1)


def _costs(plan: Plan, sizes: I64) -> I64:
    """In arbitrary units, fitted to times on hosts of 30 to 10,000 particles."""
    per_particle = 4 + np.log2(np.maximum(sizes, 20))
    return ((sizes + _SLOT_COST * np.diff(plan.slot_offsets)) * per_particle).astype(np.int64)


def cut_into_shares(plan: Plan, sizes: I64, workers: int) -> list[Share]:
    """Shares that keep the workers equally busy, given each unit's particles. A large unit stands alone."""
    costs, total = _costs(plan, sizes), int(sizes.sum())
    count = min(workers * (total // (workers * CHUNK) + 1), total // _SMALLEST_BATCH + 1)
    cuts = balanced_cuts(costs, int(costs.sum()) // count + 1)
    shares = []
    for start, stop in pairwise(cuts) if len(sizes) else [(0, 0)]:
        offsets = plan.slot_offsets[start : stop + 1]
        n_hosts = int(np.clip(len(plan.host_ids) - start, 0, stop - start))
        shares.append(
            Share(
                int(start),
                plan.slots[offsets[0] : offsets[-1]],
                int(offsets[0]),
                offsets - offsets[0],
                n_hosts,
                int(costs[start:stop].sum()),
            )
        )
    return shares
