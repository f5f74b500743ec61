"""The potential of one block of particles at another, inside a kernel or on a team of threads."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, I32
from hbt_db.compute.chunks import CHUNK, Helpers
from hbt_db.compute.jit import ZERO, with_serial_twin
from hbt_db.compute.threads import SERIAL
from hbt_db.spatial.gravity.tree import build_level, count_levels, new_tree
from hbt_db.spatial.gravity.walk import walk_tree

_TARGETS_PER_TASK = 1 << 12  # at least
_TASKS_PER_THREAD = 32  # at most, since each makes its own lists


class TreeSpace(NamedTuple):
    """Room for a tree, and for one thread to walk it."""

    nodes: F32
    lists: I32

    @classmethod
    def up_to(cls, count: int) -> "TreeSpace":
        return cls(new_tree(count), np.empty((2, count + 16), np.int32))


def _add_on_one_thread(
    team: None, attractors: F32, count: int, targets: F32, n_targets: int, sign: float, space: TreeSpace
) -> None:
    for level in range(count_levels(count)):
        build_level(attractors, count, level, space.nodes, ZERO, count)
    walk_tree(attractors, count, space.nodes, targets, sign, space.lists, ZERO, n_targets)


@with_serial_twin(_add_on_one_thread)
def add_potentials(
    team: Helpers, attractors: F32, count: int, targets: F32, n_targets: int, sign: float, space: TreeSpace
) -> None:
    """Add `sign` times the potential of `count` attractors to the targets. No particle acts on itself.

    It is fast if both are in Hilbert order. The targets must be padded with copies of the last.
    """

    def walk(start: int, stop: int) -> None:
        walk_tree(attractors, count, space.nodes, targets, sign, np.empty_like(space.lists), start, stop)

    threads = team or SERIAL
    for level in range(count_levels(count)):
        threads.over(partial(build_level, attractors, count, level, space.nodes), count, CHUNK)
    multiple = n_targets // (_TARGETS_PER_TASK * _TASKS_PER_THREAD * threads.size) + 1
    threads.over(walk, n_targets, multiple * _TARGETS_PER_TASK)
