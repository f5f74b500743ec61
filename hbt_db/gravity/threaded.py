"""The tree's kernels, spread over threads for one large set of particles."""

from functools import partial

import numpy as np

from hbt_db.compute.arrays import F32, I32
from hbt_db.compute.sorting import CHUNK, sort_in_place
from hbt_db.compute.threads import Team
from hbt_db.gravity import curve, tree

_TARGETS_PER_TASK = 1 << 14


def curve_order(block: F32, count: int, team: Team) -> I32:
    """The block's columns in Hilbert order."""
    half_side, bits = max(team.over(partial(curve.extent, block), count, CHUNK)), count.bit_length()
    keys, order = np.empty(count, np.uint64), np.empty(count, np.int32)
    team.over(lambda a, b: curve.curve_keys(block, a, b, half_side, bits, keys), count, CHUNK)
    sort_in_place(keys, team)
    mask = np.uint64((1 << bits) - 1)
    team.over(lambda a, b: np.bitwise_and(keys[a:b], mask, out=order[a:b], casting="unsafe"), count, CHUNK)
    return order


def add_depths(sources: F32, n_sources: int, targets: F32, n_targets: int, sign: float, team: Team) -> None:
    """Add `sign` times the sources' depth to the targets. It is fast if both are in Hilbert order."""
    nodes = tree.new_tree(n_sources)

    def build(level: int, start: int, stop: int) -> None:
        tree.build_level(sources, n_sources, level, start, stop, nodes)

    def walk(start: int, stop: int) -> None:
        scratch = tree.Walk.up_to(n_sources)
        tree.add_depths(sources, n_sources, nodes, targets, start, stop, sources is targets, sign, scratch)

    for level in range(tree.count_levels(n_sources)):
        team.over(partial(build, level), n_sources, CHUNK)
    team.over(walk, n_targets, _TARGETS_PER_TASK)
