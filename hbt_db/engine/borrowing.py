"""Particles that no history gives to a satellite, but which it may bind all the same."""

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, I64, Bools
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.sorting import bit_length, group_by, sort_keys
from hbt_db.engine import binding, structure
from hbt_db.engine.bodies import Bodies
from hbt_db.engine.nested import Nest
from hbt_db.engine.state import BORROWED, SOURCE
from hbt_db.engine.unbind_small import Scratch
from hbt_db.gravity import curve, tree
from hbt_db.gravity.layout import DEPTH, X, Y, Z
from hbt_db.model.constants import DARK_MATTER, G

_NEIGHBOURS = 8  # dark-matter particles tried on each side along the curve


@bare_kernel
def _follow(
    bodies: Bodies,
    rows: I32,
    offsets: I64,
    hosts: I64,
    dark: Bools,
    free: Bools,
    listed: I32,
    anchor: F64,
    scratch: Scratch,
    offer: I32,
) -> None:
    block, keys, guides, zero = scratch.block, scratch.keys, scratch.lost, np.int64(0)
    for host in hosts:
        first, count = offsets[host], offsets[host + 1] - offsets[host]
        members, bits = listed[first : first + count], bit_length(count)
        binding.find_anchor(bodies, rows, members, count, anchor)
        binding.load(bodies, rows, members, zero, count, anchor, block)
        curve.curve_keys(block, zero, count, curve.extent(block, zero, count), bits, keys)
        sort_keys(keys, count, scratch.spare_keys)
        n_guides = passed = 0
        for k in range(count):
            keys[k] &= np.uint64((1 << bits) - 1)
            guides[n_guides] = keys[k]
            n_guides += dark[first + np.int64(keys[k])]
        for k in range(count):
            i, nearest = np.int64(keys[k]), np.inf
            passed += dark[first + i]
            if free[first + i]:
                for j in guides[max(0, passed - _NEIGHBOURS) : min(n_guides, passed + _NEIGHBOURS)]:
                    dx, dy, dz = (
                        block[X, i] - block[X, j],
                        block[Y, i] - block[Y, j],
                        block[Z, i] - block[Z, j],
                    )
                    if dx * dx + dy * dy + dz * dz < nearest:
                        nearest, offer[first + i] = dx * dx + dy * dy + dz * dz, offer[first + j]


def follow_dark_matter(nest: Nest) -> None:
    """Offer gas, and new stars, first to the source of the dark matter beside them.

    Gas flows between objects and cells take new IDs, so their history says less than their place.
    """
    bodies, members, hierarchy = nest.bodies, nest.members, nest.hierarchy
    if len(bodies.types) == 1:
        return
    types = bodies.types[members.rows]
    dark, is_satellite = types == DARK_MATTER, hierarchy.active & (hierarchy.parents >= 0)
    free = ~dark & ~is_satellite[members.home] & (~bodies.is_tracer[types] | (members.flags & SOURCE == 0))
    hosts = np.intersect1d(hierarchy.units[is_satellite], hierarchy.units[members.home[free]]).astype(
        np.int64
    )
    if len(hosts):
        nest.first_offer, listed = members.home.copy(), np.arange(len(types), dtype=np.int32)
        scratch = Scratch.up_to(int(np.diff(members.offsets)[hosts].max()))
        _follow(
            bodies,
            members.rows,
            members.offsets,
            hosts,
            dark,
            free,
            listed,
            np.empty(3),
            scratch,
            nest.first_offer,
        )


@bare_kernel
def _bound_nearby(
    bodies: Bodies, rows: I32, bound: I32, free: I32, sums: F64, radius: float, scratch: Scratch, targets: F32
) -> int:
    """Move to the front of `free` those within the radius that the subhalo binds, and count them."""
    near, zero = np.int64(0), np.int64(0)
    for i in free:
        squared = 0.0
        for axis in range(3):
            squared += (
                nearest_image(bodies.positions[rows[i], axis] - sums[structure.CENTRE + axis], bodies.box)
                ** 2
            )
        free[near] = i
        near += squared < radius * radius
    binding.load(bodies, rows, bound, zero, len(bound), sums[structure.ANCHOR :], scratch.block)
    binding.load(bodies, rows, free, zero, near, sums[structure.ANCHOR :], targets)
    tree.build_tree(scratch.block, len(bound), scratch.tree)
    tree.add_depths(scratch.block, len(bound), scratch.tree, targets, zero, near, near < 0, 1.0, scratch.walk)
    count = 0
    for k in range(near):
        energy = targets[binding.THERMAL, k] - G * targets[DEPTH, k]
        for axis in range(3):
            energy += (
                0.5
                * (targets[binding.VX + axis, k] - sums[structure.MOMENTUM + axis] / sums[structure.M_BOUND])
                ** 2
            )
        free[count] = free[k]
        count += energy < 0
    return count


def accrete_locally(nest: Nest, virial_density: float) -> Bools:
    """Lend each satellite the host's particles that it binds within two virial radii (appendix B).

    A diagnostic, and slow: every satellite looks at its whole host. Returns the slots that gained.
    """
    members, hierarchy, sums = nest.members, nest.hierarchy, nest.sums
    is_satellite, gained = nest.resolved & (hierarchy.parents >= 0), np.zeros(len(sums), bool)
    owned, offsets = group_by(nest.owner, len(sums), nest.team)
    available = ~is_satellite[members.home] & ~((nest.owner >= 0) & is_satellite[nest.owner])
    nest.first_offer, largest = nest.first_offer.copy(), int(np.diff(members.offsets).max(initial=0))
    scratch, targets = Scratch.up_to(largest), tree.new_block(binding.ROWS, largest)
    for slot in np.flatnonzero(is_satellite):
        start, stop = members.offsets[hierarchy.units[slot] : hierarchy.units[slot] + 2]
        free = (start + np.flatnonzero(available[start:stop])).astype(np.int32)
        radius = 2 * np.cbrt(sums[slot, structure.M_BOUND] / (4 / 3 * np.pi * virial_density))
        bound = owned[offsets[slot] : offsets[slot + 1]]
        taken = free[
            : _bound_nearby(nest.bodies, members.rows, bound, free, sums[slot], radius, scratch, targets)
        ]
        nest.first_offer[taken], available[taken], gained[slot] = slot, False, len(taken) > 0
        members.flags[taken] |= BORROWED
    return gained
