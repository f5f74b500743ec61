"""Shares a snapshot's hosts among partitions, by what they will cost and the memory that they need."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, Bools, offsets_of
from hbt_db.compute.id_index import MAX_PARTICLES
from hbt_db.compute.machine import describe_size
from hbt_db.engine.partitions import BYTES_TO_UNBIND
from hbt_db.engine.routing.indexing import Arrivals
from hbt_db.engine.routing.plan import Plan, Share
from hbt_db.engine.state import History
from hbt_db.errors import HbtError
from hbt_db.parallel.executor import Executor

LARGEST_BATCH = 1 << 17  # particles of small hosts that are resolved at a time
_CANDIDATE_COST = 10  # particles that take as long as one more candidate
_BYTES_PER_MEMBER = 36  # besides its own columns: its claims, its row and rank, and its place in a list


class Sharing(NamedTuple):
    shares: list[Share]  # by partition
    is_large: Bools  # by partition: it needs the memory of more than one task
    partition_of_host: I32


def costs_of_hosts(share: Share, sizes: I64) -> I64:
    """In arbitrary units, fitted to times on hosts of 30 to 10,000 particles."""
    per_particle = 4 + np.log2(np.maximum(sizes, 20))
    return ((sizes + _CANDIDATE_COST * np.diff(share.offsets)) * per_particle).astype(np.int64)


def _memory_of_hosts(sizes: I64, arrivals: Arrivals) -> I64:
    """A member is held twice while its pieces are joined. Small hosts are unbound only a few at a time."""
    width = arrivals.bytes_per_particle + _BYTES_PER_MEMBER
    needs = sizes * np.where(
        sizes > LARGEST_BATCH, width + BYTES_TO_UNBIND, width + arrivals.bytes_per_particle
    )
    room = arrivals.partitions.executor.room
    if needs.max(initial=0) <= room and sizes.max(initial=0) <= MAX_PARTICLES:
        return needs
    host, group_ids = int(needs.argmax()), arrivals.groups.ids
    name = f"host {group_ids[host]}" if host < len(group_ids) else "a quasi-halo"
    start = f"{arrivals.origin}: {name} has {sizes[host]:,} particles"
    if sizes[host] > MAX_PARTICLES:
        raise HbtError(f"{start}, above the limit of {MAX_PARTICLES:,}.\nCheck the run's FoF groups.")
    raise HbtError(
        f"{start}, which need {describe_size(needs[host])} of memory at once, but the limit leaves only "
        f"{describe_size(room)}.\nAllow that much more, with --memory or for each Dask worker; then repeat "
        "the command to go on."
    )


def _cut_into_shares(costs: I64, needs: I64, executor: Executor) -> list[tuple[int, int]]:
    """Ranges of hosts of about equal cost. Each fits a task's room, unless it is a single host."""
    spent, held = offsets_of(costs), offsets_of(needs)
    cost = spent[-1] // executor.count_partitions(held[-1]) + 1
    cuts = [0]
    while (start := cuts[-1]) < len(costs):
        by_cost = np.searchsorted(spent, spent[start] + cost)
        by_memory = np.searchsorted(held, held[start] + executor.task_room, "right") - 1
        cuts.append(max(start + 1, int(min(by_cost, by_memory))))
    return list(pairwise(cuts)) or [(0, 0)]


def share_hosts(plan: Plan, history: History, arrivals: Arrivals) -> Sharing:
    if arrivals.partitions.is_whole:
        return Sharing([plan.everything], np.zeros(1, bool), np.zeros(plan.n_hosts, np.int32))
    executor = arrivals.partitions.executor
    quasi_haloes = plan.everything.part(plan.everything.n_groups, plan.n_hosts).routes["track"]
    sizes = np.concatenate([plan.groups.sizes, history.tracks["n_bound"][quasi_haloes]])
    needs = _memory_of_hosts(sizes, arrivals)
    ranges = _cut_into_shares(costs_of_hosts(plan.everything, sizes), needs, executor)
    shares = [plan.everything.part(start, stop) for start, stop in ranges]
    return Sharing(
        shares=shares,
        is_large=np.array([needs[start:stop].sum() > executor.task_room for start, stop in ranges]),
        partition_of_host=np.repeat(np.arange(len(shares), dtype=np.int32), [s.n_hosts for s in shares]),
    )
