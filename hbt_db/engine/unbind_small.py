"""Unbinds many sources in one call, each on one thread. `unbind_large` takes the same steps on many."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, I64, U64
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.sorting import bit_length, sort_keys, sort_scratch
from hbt_db.engine.binding import (
    CORE,
    FRAME_SUMS,
    FRAMES,
    LOW_HALF,
    REFRESH_BELOW,
    ROWS,
    core_depth,
    energy_keys,
    find_anchor,
    finish_frame,
    load,
    shed,
    sum_frame,
)
from hbt_db.engine.bodies import Bodies
from hbt_db.engine.structure import (
    ANCHOR,
    FRAME_VELOCITY,
    N_BOUND,
    measure_core,
    radius_keys,
    scan_profile,
    sum_moments,
)
from hbt_db.gravity.curve import curve_keys, extent
from hbt_db.gravity.layout import DEPTH
from hbt_db.gravity.tree import DIRECT_LIMIT, Walk, add_depths, build_tree, new_block, new_tree
from hbt_db.settings.physics import Physics


class Rule(NamedTuple):
    """The settings of unbinding."""

    frame: int
    precision: float
    min_bound: int
    min_core: int

    @classmethod
    def of(cls, physics: Physics) -> "Rule":
        return cls(
            FRAMES.index(physics.frame), float(physics.mass_precision), physics.min_bound, physics.min_core
        )


class Scratch(NamedTuple):
    block: F32
    lost_block: F32
    tree: F32
    walk: Walk
    keys: U64
    spare_keys: U64
    lost: I32
    frame: F64

    @classmethod
    def up_to(cls, count: int) -> "Scratch":
        return cls(
            new_block(ROWS, count),
            new_block(ROWS, count // 2),
            new_tree(count),
            Walk.up_to(count),
            np.empty(count, np.uint64),
            sort_scratch(count),
            np.empty(count, np.int32),
            np.empty(FRAME_SUMS),
        )


@bare_kernel
def unbind_small(
    bodies: Bodies,
    rule: Rule,
    rows: I32,
    candidates: I32,
    offsets: I64,
    sources: I64,
    core_fractions: F64,
    all_sums: F64,
    scratch: Scratch,
) -> None:
    """Unbind each source, whose members are its run of `candidates`: indices into `rows`, ascending.

    The run then starts with the bound ones, most bound first, and the source's sums are filled in.
    """
    block, lost_block, tree, walk, keys, spare_keys, lost, frame = scratch
    zero = np.int64(0)  # a literal would compile each callee a second time
    for source in sources:
        members, sums = candidates[offsets[source] : offsets[source + 1]], all_sums[source]
        anchor, count = sums[ANCHOR:], np.int64(len(members))
        sums[N_BOUND] = 0
        if count < rule.min_bound:
            continue
        find_anchor(bodies, rows, members, count, anchor)
        if count > DIRECT_LIMIT:
            load(bodies, rows, members, zero, count, anchor, block)
            bits = bit_length(count)
            curve_keys(block, zero, count, extent(block, zero, count), bits, keys)
            sort_keys(keys, count, spare_keys)
            for i in range(count):
                lost[i] = members[keys[i] & np.uint64((1 << bits) - 1)]
            for i in range(count):
                members[i] = lost[i]

        remaining, n_lost = count, zero
        while True:
            afresh = n_lost == 0
            origin, listed, n_origin = (block, members, count) if afresh else (lost_block, lost, n_lost)
            load(bodies, rows, listed, zero, n_origin, anchor, origin)
            build_tree(origin, n_origin, tree)
            add_depths(origin, n_origin, tree, block, zero, count, afresh, 1.0 if afresh else -1.0, walk)
            share = max(core_fractions[source], rule.min_core / remaining)
            least_depth = core_depth(block, count, share, spare_keys) if rule.frame == CORE else -np.inf
            sum_frame(block, zero, count, rule.frame, least_depth, frame)
            finish_frame(block, count, rule.frame, bodies.hubble, sums[FRAME_VELOCITY:], frame)
            n_lost = shed(block, members, zero, count, frame, lost)
            before, remaining = remaining, remaining - n_lost
            if remaining < rule.min_bound or remaining >= rule.precision * before:
                break
            if remaining < REFRESH_BELOW * count:
                kept = zero
                for i in range(count):
                    members[kept] = members[i]
                    kept += block[DEPTH, i] > -np.inf
                count, n_lost = kept, zero
        if remaining < rule.min_bound:
            continue

        energy_keys(block, members, zero, count, keys)
        sort_keys(keys, remaining, spare_keys)
        if not measure_core(bodies, rows, keys, remaining, sums):
            continue
        for i in range(remaining):
            members[i] = keys[i] & LOW_HALF
        sums[N_BOUND] = remaining
        sum_moments(block, zero, count, sums)
        radius_keys(bodies, block, zero, count, sums, keys)
        sort_keys(keys, remaining, spare_keys)
        scan_profile(keys, remaining, bodies.softening, sums)
