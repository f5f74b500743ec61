"""The potential of one block of particles at another, inside a kernel or on a team of threads."""

from functools import partial
from typing import NamedTuple

from hbt_db.compute.arrays import F32
from hbt_db.compute.chunks import CHUNK, Helpers
from hbt_db.compute.jit import ZERO, with_serial_twin
from hbt_db.compute.threads import SERIAL
from hbt_db.spatial.gravity.tree import Walk, build_level, count_levels, new_tree, walk_tree

_TARGETS_PER_TASK = 1 << 12


class TreeSpace(NamedTuple):
    """Room for a tree, and for one thread to walk it."""

    nodes: F32
    walk: Walk

    @classmethod
    def up_to(cls, count: int) -> "TreeSpace":
        return cls(new_tree(count), Walk.up_to(count))


def _add_on_one_thread(
    team: None, attractors: F32, count: int, targets: F32, n_targets: int, sign: float, space: TreeSpace
) -> None:
    for level in range(count_levels(count)):
        build_level(attractors, count, level, ZERO, count, space.nodes)
    own = attractors is targets
    walk_tree(attractors, count, space.nodes, targets, ZERO, n_targets, own, sign, space.walk)


@with_serial_twin(_add_on_one_thread)
def add_potentials(
    team: Helpers, attractors: F32, count: int, targets: F32, n_targets: int, sign: float, space: TreeSpace
) -> None:
    """Add `sign` times the potential of `count` attractors to the targets. No particle acts on itself.

    It is fast if both are in Hilbert order.
    """

    def build(level: int, start: int, stop: int) -> None:
        build_level(attractors, count, level, start, stop, space.nodes)

    def walk(start: int, stop: int) -> None:
        own = attractors is targets
        walk_tree(attractors, count, space.nodes, targets, start, stop, own, sign, Walk.up_to(count))

    for level in range(count_levels(count)):
        (team or SERIAL).over(partial(build, level), count, CHUNK)
    (team or SERIAL).over(walk, n_targets, _TARGETS_PER_TASK)
