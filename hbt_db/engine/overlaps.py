"""Counts what each former track has in common with each present subhalo."""

import numpy as np

from hbt_db.compute.arrays import I32, Array
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.sorting import CHUNK
from hbt_db.engine.nested import Nest
from hbt_db.engine.route import NOT_IN_CORE, RANK_WEIGHTS
from hbt_db.engine.state import BOUND, SOURCE, UNGROUPED

# Columns of an overlap. The last two counts give a host's unbound members to its central.
TRACK_ROW, TARGET, N_SHARED, CORE_WEIGHT, N_CORE, N_SOURCE, CARRIES_FIRST = range(7)
OVERLAP_COLUMNS = 7


@bare_kernel
def _count(
    claims: Array, claimed: I32, owner: I32, home: I32, central: I32, latest: I32, overlaps: I32
) -> int:
    count = 0
    for k in range(len(claims)):
        claim, i = claims[k], np.uint64(claimed[k])
        flags, rank, binds = claim["flags"], claim["rank"], owner[i] >= 0
        target = owner[i] if binds or flags & UNGROUPED else central[home[i]]
        if target < 0:
            continue
        at = latest[np.uint64(target)]
        if at < 0 or overlaps[at, TRACK_ROW] != claim["track"]:
            at = latest[np.uint64(target)] = count
            count += 1
            for column in range(OVERLAP_COLUMNS):
                overlaps[at, column] = 0
            overlaps[at, TRACK_ROW], overlaps[at, TARGET] = claim["track"], target
        overlaps[at, N_SHARED] += binds and flags & BOUND != 0
        overlaps[at, N_SOURCE] += flags & SOURCE != 0
        if rank != NOT_IN_CORE:
            overlaps[at, CORE_WEIGHT] += binds * RANK_WEIGHTS[rank]
            overlaps[at, N_CORE] += binds
            overlaps[at, CARRIES_FIRST] += rank == 0
    return count


def count_overlaps(nest: Nest, claims: Array, central: I32) -> I32:
    """Rows of counts for (track, slot). A pair may have several: `merge_overlaps` adds them up."""

    def count(start: int, stop: int) -> I32:
        overlaps, latest = (
            np.empty((stop - start, OVERLAP_COLUMNS), np.int32),
            np.full(len(central), -1, np.int32),
        )
        members = nest.members
        used = _count(
            claims[start:stop],
            members.claimed[start:stop],
            nest.owner,
            members.home,
            central,
            latest,
            overlaps,
        )
        return overlaps[:used].copy()

    return np.concatenate(
        [np.empty((0, OVERLAP_COLUMNS), np.int32), *nest.team.over(count, len(claims), CHUNK)]
    )


def merge_overlaps(overlaps: I32) -> I32:
    """One row per pair, in order of track and target."""
    keys = overlaps[:, TRACK_ROW].astype(np.int64) << 32 | overlaps[:, TARGET]
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    merged = overlaps[order[starts]]
    if len(starts) < len(order):
        merged[:, N_SHARED:] = np.add.reduceat(overlaps[order, N_SHARED:], starts)
    return merged
