"""The potential that attractors make at targets. Neighbouring targets walk the tree together, as lanes."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, I32
from hbt_db.compute.jit import ZERO, bare_kernel, inline, span, unsigned
from hbt_db.compute.lanes import (
    LANES,
    Lanes,
    any_of,
    inverse_root,
    lane_numbers,
    multiply_add,
    read,
    spread,
    where,
    write,
)
from hbt_db.spatial.gravity import tree as nodes
from hbt_db.spatial.gravity.layout import INVERSE_REACH, MASS, POTENTIAL, X, Y, Z
from hbt_db.spatial.gravity.tree import BRANCHES, DIRECT_LIMIT, LEAF, first_node


class _Group(NamedTuple):
    x: Lanes
    y: Lanes
    z: Lanes
    inverse_reach: Lanes
    reach_squared: Lanes  # no attractor is softened beyond it
    first: int  # its first target, as a column of the attractors; -LANES if they are other particles


@inline
def _offset(group: _Group, points: F32, k: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """From a column of `points` to each target, and its squared length, which is never quite 0."""
    x, y, z = group.x - points[X, k], group.y - points[Y, k], group.z - points[Z, k]
    return x, y, z, multiply_add(z, z, multiply_add(y, y, multiply_add(x, x, 1e-30)))


@inline
def _lesser(a: Lanes, b: Lanes) -> Lanes:
    return where(a < b, a, b)


@inline
def _spline(squared: Lanes, inverse_reach: Lanes) -> Lanes:
    """The potential of a unit mass under Monaghan & Lattanzio's cubic spline, to 1.3e-4 at any distance.

    With u = r / reach, it is 1 / (reach √(u² + s)), where s falls smoothly to 0 at the reach. A polynomial
    in 1 - u² is fitted to s, which takes half the instructions of the spline's own three pieces.
    """
    u2 = squared * (inverse_reach * inverse_reach)
    w = 1.0 - _lesser(u2, spread(1.0))
    fitted = multiply_add(w, multiply_add(w, -0.13836403, 0.28489157), -0.01894454)
    return inverse_reach * inverse_root(multiply_add((w * w) * (w * w), fitted, u2))


@inline
def _add_nodes(group: _Group, tree: F32, accepted: I32) -> Lanes:
    potential = spread(0.0)
    for n in accepted:
        node = tree[unsigned(n)]
        x, y, z, squared = _offset(group, tree.T, unsigned(n))
        form = x * multiply_add(x, node[nodes.QXX], multiply_add(y, node[nodes.QXY], z * node[nodes.QXZ]))
        form = multiply_add(y, multiply_add(y, node[nodes.QYY], z * node[nodes.QYZ]), form)
        inverse = inverse_root(squared)
        over_d2 = inverse * inverse
        mass = multiply_add(multiply_add(form, over_d2, node[nodes.QDD]), over_d2, node[MASS])
        if any_of(squared < group.reach_squared):
            softest = _lesser(group.inverse_reach, spread(node[INVERSE_REACH]))
            is_softened = squared * (softest * softest) < 1.0
            mass = where(is_softened, node[MASS], mass)
            inverse = where(is_softened, _spline(squared, softest), inverse)
        potential = multiply_add(mass, inverse, potential)
    return potential


@inline
def _add_leaves(group: _Group, block: F32, count: int, leaves: I32, near: I32) -> Lanes:
    """Few particles are within reach of any target, so the spline is left for a list of those.

    It takes the larger softening of each pair. No particle acts on itself.
    """
    potential, n_near = spread(0.0), 0
    first_leaf = first_node(count, ZERO)
    for leaf in leaves:
        start = (leaf - first_leaf) * LEAF
        for k in span(start, min(start + LEAF, count)):
            squared = _offset(group, block, k)[3]
            is_near = squared < group.reach_squared
            potential = multiply_add(where(is_near, 0.0, inverse_root(squared)), block[MASS, k], potential)
            near[unsigned(n_near)] = k
            n_near += any_of(is_near)
    for j in near[:n_near]:
        squared = _offset(group, block, unsigned(j))[3]
        per_mass = _spline(squared, _lesser(group.inverse_reach, spread(block[INVERSE_REACH, unsigned(j)])))
        per_mass = where(
            squared < group.reach_squared, where(lane_numbers() == j - group.first, 0, per_mass), 0
        )
        potential = multiply_add(per_mass, block[MASS, unsigned(j)], potential)
    return potential


@inline
def _open_nodes(group: _Group, tree: F32, count: int, opened: I32, accepted: I32) -> tuple[I32, I32]:
    """The nodes that stand for their particles, and the leaves that are too near to.

    None is added yet, since a branch on each would often be mispredicted.
    """
    first_leaf = first_node(count, ZERO)
    n_done, n_accepted = 0, 0
    n_opened = 1 if count > DIRECT_LIMIT else -(-count // LEAF)
    for k in range(n_opened):  # the root is -1; without a tree, so is the first leaf
        opened[k] = k - 1
    while n_done < n_opened and opened[unsigned(n_done)] < first_leaf:
        eldest = BRANCHES * (opened[unsigned(n_done)] + 1)
        for child in range(BRANCHES):
            n = unsigned(eldest + child)
            is_near = any_of(_offset(group, tree.T, n)[3] < tree[n, nodes.OPENING_SQUARED])
            opened[unsigned(n_opened)] = accepted[unsigned(n_accepted)] = n
            n_opened += is_near
            n_accepted += not is_near
        n_done += 1
    return accepted[:n_accepted], opened[n_done:n_opened]


@bare_kernel
def walk_tree(
    attractors: F32, count: int, tree: F32, targets: F32, sign: float, lists: I32, start: int, stop: int
) -> None:
    """Add `sign` times the potential of `count` attractors, and their tree, to the targets start..stop."""
    softest = np.inf
    for k in range(BRANCHES if count > DIRECT_LIMIT else count):
        softest = min(
            softest, tree[k, INVERSE_REACH] if count > DIRECT_LIMIT else attractors[INVERSE_REACH, k]
        )
    for k in range(start, stop, LANES):
        x, y, z = read(targets, X, k), read(targets, Y, k), read(targets, Z, k)
        inverse_reach = read(targets, INVERSE_REACH, k)
        reach = 1.001 / _lesser(inverse_reach, spread(softest)) + 1e-15
        group = _Group(x, y, z, inverse_reach, reach * reach, k if attractors is targets else -LANES)
        accepted, leaves = _open_nodes(group, tree, count, lists[0], lists[1])
        potential = _add_nodes(group, tree, accepted) + _add_leaves(
            group, attractors, count, leaves, lists[1]
        )
        write(targets, POTENTIAL, k, multiply_add(sign, potential, read(targets, POTENTIAL, k)))
