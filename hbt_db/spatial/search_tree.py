"""The index by which spheres are searched: a binary tree of particles, in Morton order."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, U64, Array
from hbt_db.compute.jit import bare_kernel, inline, kernel, span, subroutine, unsigned
from hbt_db.compute.sorting import CHUNK, bit_length, sort_in_place, sort_keys
from hbt_db.compute.threads import Team

LEAF_SIZE = 256  # measuring a leaf's particles is vectorised, and so far cheaper than walking to it
START, STOP, SKIP = 0, 1, 2  # a node's particles, and the node that follows its subtree
_NODES_PER_TASK = 1024
_SORTING_ROOM = 4096  # beyond twice the keys


class Nodes(NamedTuple):
    """Nodes in depth-first order, so that a first child follows its parent. A leaf skips to the next node."""

    links: I32  # START, STOP and SKIP
    bounds: F64  # the lowest x, y and z of its particles, then the highest
    masses: F64
    # The particles, in the order of the leaves.
    rows: I32
    coordinates: Array  # (3, n)
    particle_masses: F32  # one element if all are equal
    box: float


@inline
def _spread(bits: np.int64) -> np.int64:
    """Put two zeros after each bit."""
    bits = (bits | bits << 32) & 0x1F00000000FFFF
    bits = (bits | bits << 16) & 0x1F0000FF0000FF
    bits = (bits | bits << 8) & 0x100F00F00F00F00F
    bits = (bits | bits << 4) & 0x10C30C30C30C30C3
    return (bits | bits << 2) & 0x1249249249249249


@bare_kernel
def _encode(flat: Array, low: float, high: float, row_bits: int, keys: U64) -> None:
    """Above the row in each key's low bits, put the particle's place along the curve."""
    scale = ((1 << (63 - row_bits) // 3) - 1) / ((high - low) or 1.0)
    for i in range(len(keys)):
        x = _spread(np.int64(np.int32((flat[3 * i] - low) * scale)))
        y = _spread(np.int64(np.int32((flat[3 * i + 1] - low) * scale)))
        z = _spread(np.int64(np.int32((flat[3 * i + 2] - low) * scale)))
        keys[i] |= unsigned((x << 2 | y << 1 | z) << row_bits)


@subroutine
def _refine(keys: U64, row_bits: int, positions: Array) -> None:
    """Sort the particles of one crowded cell along a curve of their own, as the centre of a zoom needs."""
    keys &= unsigned((1 << row_bits) - 1)
    gaps = (positions[keys] - positions[keys[0]]).ravel()
    _encode(gaps, np.float64(gaps.min()), np.float64(gaps.max()), row_bits, keys)
    sort_keys(keys, len(keys), np.empty(2 * len(keys) + _SORTING_ROOM, np.uint64))


@kernel
def _split_ranges(keys: U64, row_bits: int, positions: Array) -> I32:
    """The nodes' links, but for SKIP."""
    links = []
    pending = [len(keys)]  # the ends of the ranges that wait, the nearest last
    start = 0
    while start < len(keys):
        own = keys[start : pending[-1]]
        links.append((start, pending[-1], 0))
        if len(own) <= LEAF_SIZE:
            start = pending.pop()
            continue
        if bit_length(own[0] ^ own[-1]) <= row_bits:
            _refine(own, row_bits, positions)
        # Where the highest bit that differs turns to 1. Particles that coincide are split by their rows.
        shift = unsigned(bit_length(own[0] ^ own[-1]) - 1)
        pending.append(start + np.searchsorted(own, own[-1] >> shift << shift))
    return np.array(links, np.int32) if links else np.empty((0, 3), np.int32)


@bare_kernel
def _fill_leaves(nodes: Nodes, first: int, last: int, positions: Array, masses: F32) -> None:
    for node in range(first, last):
        start, stop = nodes.links[node, START], nodes.links[node, STOP]
        if stop - start > LEAF_SIZE:
            continue
        for i in span(start, stop):
            for axis in range(3):
                nodes.coordinates[axis, i] = positions[unsigned(nodes.rows[i]), axis]
        x, y, z = nodes.coordinates[0], nodes.coordinates[1], nodes.coordinates[2]
        low = high = x[start], y[start], z[start]
        for i in span(start, stop):
            low = min(low[0], x[i]), min(low[1], y[i]), min(low[2], z[i])
            high = max(high[0], x[i]), max(high[1], y[i]), max(high[2], z[i])
        for axis in range(3):
            nodes.bounds[node, axis], nodes.bounds[node, axis + 3] = low[axis], high[axis]
        if len(masses) == 1:
            nodes.masses[node] = np.float64(masses[0]) * (stop - start)
            continue
        for i in span(start, stop):
            nodes.particle_masses[i] = masses[unsigned(nodes.rows[i])]
            nodes.masses[node] += nodes.particle_masses[i]


@bare_kernel
def _fill_parents(links: I32, bounds: F64, masses: F64) -> None:
    for node in range(len(links) - 1, -1, -1):
        links[node, SKIP] = node + 1
        if links[node, STOP] - links[node, START] > LEAF_SIZE:
            first = node + 1
            second = links[first, SKIP]
            links[node, SKIP] = links[second, SKIP]
            masses[node] = masses[first] + masses[second]
            for axis in range(3):
                bounds[node, axis] = min(bounds[first, axis], bounds[second, axis])
                bounds[node, axis + 3] = max(bounds[first, axis + 3], bounds[second, axis + 3])


def build_nodes(positions: Array, masses: F32, box: float, team: Team) -> Nodes:
    """`masses` may have one element for all. In a periodic box, positions lie in [0, box)."""
    count = len(positions)
    low, high = (0.0, box) if box or not count else (float(positions.min()), float(positions.max()))
    keys, row_bits = np.arange(count, dtype=np.uint64), count.bit_length()
    team.over(lambda a, b: _encode(positions[a:b].ravel(), low, high, row_bits, keys[a:b]), count, CHUNK)
    sort_in_place(keys, team)
    links = _split_ranges(keys, row_bits, positions)
    nodes = Nodes(
        links=links,
        bounds=np.empty((len(links), 6)),
        masses=np.zeros(len(links)),
        rows=np.bitwise_and(keys, (1 << row_bits) - 1, out=np.empty(count, np.int32), casting="unsafe"),
        coordinates=np.empty((3, count), positions.dtype),
        particle_masses=masses if len(masses) == 1 else np.empty(count, np.float32),
        box=box,
    )
    team.over(lambda a, b: _fill_leaves(nodes, a, b, positions, masses), len(links), _NODES_PER_TASK)
    _fill_parents(links, nodes.bounds, nodes.masses)
    return nodes
