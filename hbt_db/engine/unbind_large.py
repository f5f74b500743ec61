"""Unbinds one source on many threads, by the steps of `unbind_small`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, Array, offsets_of
from hbt_db.compute.sorting import CHUNK, gather, sort_in_place, sort_scratch
from hbt_db.compute.threads import Team
from hbt_db.engine import binding, structure
from hbt_db.engine.bodies import Bodies
from hbt_db.engine.unbind_small import Rule
from hbt_db.gravity.layout import DEPTH
from hbt_db.gravity.threaded import add_depths, curve_order
from hbt_db.gravity.tree import DIRECT_LIMIT, new_block

Watcher = Callable[[F32, I32, F64], None]  # sees the block, its members and the frame after each iteration


def _added_up(fill: Callable[[int, int, F64], None], size: int, count: int, team: Team) -> F64:
    parts = np.empty((-(-count // CHUNK), size))
    team.over(lambda a, b: fill(a, b, parts[a // CHUNK]), count, CHUNK)
    return parts.sum(axis=0)


def _listed(fill: Callable[[int, int, Array], int], dtype: type, count: int, team: Team) -> Array:
    """Join the lists that `fill(start, stop, values)` makes from values[start] in each chunk."""
    values: Array = np.empty(count, dtype)
    offsets = offsets_of(np.array(team.over(lambda a, b: fill(a, b, values), count, CHUNK)))
    joined: Array = np.empty(offsets[-1], dtype)

    def copy(start: int, _: int) -> None:
        target = joined[offsets[start // CHUNK] : offsets[start // CHUNK + 1]]
        target[:] = values[start : start + len(target)]

    team.over(copy, count, CHUNK)
    return joined


class _Source:
    """The particles of one source as it is unbound."""

    def __init__(self, bodies: Bodies, rows: I32, members: I32, anchor: F64, team: Team) -> None:
        self.bodies, self.rows, self.members, self.anchor, self.team = bodies, rows, members, anchor, team
        self.block = new_block(binding.ROWS, len(members))
        binding.find_anchor(bodies, rows, members, len(members), anchor)
        if len(members) > DIRECT_LIMIT:
            self._load(members, self.block)
            self.members = gather(members, curve_order(self.block, len(members), team), team)
        self._sum_afresh()

    def _load(self, members: I32, block: F32) -> None:
        bodies, rows, anchor = self.bodies, self.rows, self.anchor
        self.team.over(
            lambda a, b: binding.load(bodies, rows, members, a, b, anchor, block), len(members), CHUNK
        )

    def _sum_afresh(self) -> None:
        self._load(self.members, self.block)
        add_depths(self.block, len(self.members), self.block, len(self.members), 1.0, self.team)

    def frame(self, kind: int, core_share: float, given: F64) -> F64:
        block, count, least = self.block, len(self.members), -np.inf
        if kind == binding.CORE:
            least = binding.core_depth(block, count, core_share, sort_scratch(min(count, CHUNK)))
        sums = _added_up(
            lambda a, b, out: binding.sum_frame(block, a, b, kind, least, out),
            binding.FRAME_SUMS,
            count,
            self.team,
        )
        binding.finish_frame(block, count, kind, self.bodies.hubble, given, sums)
        return sums

    def shed(self, frame: F64) -> I32:
        block, members = self.block, self.members
        return _listed(
            lambda a, b, out: binding.shed(block, members, a, b, frame, out),
            np.int32,
            len(members),
            self.team,
        )

    def update_depths(self, lost: I32, remaining: int) -> None:
        count = len(self.members)
        if remaining < binding.REFRESH_BELOW * count:
            self.members = self.members[self.block[DEPTH, :count] > -np.inf]
            self._sum_afresh()
        else:
            lost_block = new_block(binding.ROWS, len(lost))
            self._load(lost, lost_block)
            add_depths(lost_block, len(lost), self.block, count, -1.0, self.team)

    def measure(self, ranked: I32, sums: F64) -> None:
        bodies, block, count, team = self.bodies, self.block, len(self.members), self.team
        keys = _listed(partial(binding.energy_keys, block, self.members), np.uint64, count, team)
        sort_in_place(keys, team)
        if not structure.measure_core(bodies, self.rows, keys, len(keys), sums):
            return
        team.over(lambda a, b: np.copyto(ranked[a:b], keys[a:b], casting="unsafe"), len(keys), CHUNK)
        sums[structure.N_BOUND] = len(keys)
        sums[: structure.CENTRE] = _added_up(
            partial(structure.sum_moments, block), structure.CENTRE, count, team
        )
        keys = _listed(
            lambda a, b, out: structure.radius_keys(bodies, block, a, b, sums, out), np.uint64, count, team
        )
        sort_in_place(keys, team)
        structure.scan_profile(keys, len(keys), bodies.softening, sums)


def unbind_large(
    bodies: Bodies,
    rule: Rule,
    rows: I32,
    members: I32,
    core_fraction: float,
    sums: F64,
    team: Team,
    watch: Watcher | None = None,
) -> None:
    """Leave the bound members at the start of `members`, most bound first, and fill in `sums`."""
    sums[structure.N_BOUND], remaining = 0, len(members)
    if remaining < rule.min_bound:
        return
    source = _Source(bodies, rows, members, sums[structure.ANCHOR :], team)
    while True:
        frame = source.frame(
            rule.frame, max(core_fraction, rule.min_core / remaining), sums[structure.FRAME_VELOCITY :]
        )
        lost = source.shed(frame)
        if watch:
            watch(source.block, source.members, frame)
        before, remaining = remaining, remaining - len(lost)
        if remaining < rule.min_bound:
            return
        if remaining >= rule.precision * before:
            source.measure(members, sums)
            return
        source.update_depths(lost, remaining)
