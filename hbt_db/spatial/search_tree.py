"""The index by which spheres and shells are searched: a binary tree of particles, in Morton order."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, U64, Array
from hbt_db.compute.jit import bare_kernel, inline, kernel, subroutine
from hbt_db.compute.sorting import CHUNK, bit_length, sort_in_place, sort_keys
from hbt_db.compute.threads import Team

LEAF_SIZE = 256  # measuring a leaf's particles is vectorised, and so far cheaper than walking to it
START, STOP, SKIP = 0, 1, 2  # a node's particles, and the node that follows its subtree
_NODES_PER_TASK = 4096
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
def _morton_keys(flat: Array, first_row: int, low: float, scale: float, row_bits: int, keys: U64) -> None:
    """Keys that sort along the curve, with each particle's row in their low bits."""
    for i in range(len(keys)):
        x = _spread(np.int64(np.int32((flat[3 * i] - low) * scale)))
        y = _spread(np.int64(np.int32((flat[3 * i + 1] - low) * scale)))
        z = _spread(np.int64(np.int32((flat[3 * i + 2] - low) * scale)))
        keys[i] = (x << 2 | y << 1 | z) << row_bits | first_row + i


@subroutine
def _refine(keys: U64, row_bits: int, positions: Array) -> None:
    """Sort the particles of one crowded cell along a curve of their own, as the centre of a zoom needs."""
    rows, flat = np.empty(len(keys), np.uint64), np.empty(3 * len(keys))
    row_mask = (np.uint64(1) << np.uint64(row_bits)) - np.uint64(1)
    low = high = 0.0
    for i in range(len(keys)):
        rows[i] = keys[i] & row_mask
        for axis in range(3):
            flat[3 * i + axis] = gap = np.float64(positions[rows[i], axis]) - positions[rows[0], axis]
            low, high = min(low, gap), max(high, gap)
    if high > low:
        _morton_keys(flat, 0, low, (2 ** ((63 - row_bits) // 3) - 1) / (high - low), row_bits, keys)
        for i in range(len(keys)):
            keys[i] = keys[i] & ~row_mask | rows[i]
        sort_keys(keys, len(keys), np.empty(2 * len(keys) + _SORTING_ROOM, np.uint64))


@inline
def _split(keys: U64, start: int, stop: int, row_bits: int) -> int:
    """Where the highest bit in which the cells differ turns to 1; the middle, if the particles coincide."""
    differing = (keys[start] ^ keys[stop - 1]) >> np.uint64(row_bits)
    if not differing:
        return (start + stop) // 2
    bit = np.uint64(1) << np.uint64(row_bits + bit_length(differing) - 1)
    count = stop - start
    while count > 1:  # keys[start] lacks the bit throughout
        half = count >> 1
        start += half * (keys[np.uint64(start + half)] & bit == 0)
        count -= half
    return start + 1


@kernel
def _link_nodes(keys: U64, row_bits: int, positions: Array) -> I32:
    """The nodes' START and STOP."""
    edges = []
    pending = [len(keys)]  # the ends of the ranges that wait, the nearest last
    start = 0
    while start < len(keys):
        stop = pending[-1]
        edges.append((start, stop))
        if stop - start <= LEAF_SIZE:
            start = pending.pop()
            continue
        if not (keys[start] ^ keys[stop - 1]) >> np.uint64(row_bits):
            _refine(keys[start:stop], row_bits, positions)
        pending.append(_split(keys, start, stop, row_bits))
    links = np.empty((len(edges), 3), np.int32)
    for node in range(len(edges)):
        links[node, START], links[node, STOP] = edges[node]
    return links


@bare_kernel
def _place_particles(nodes: Nodes, start: int, stop: int, keys: U64, row_bits: int, positions: Array) -> None:
    row_mask = (np.uint64(1) << np.uint64(row_bits)) - np.uint64(1)
    for i in range(np.uint64(start), np.uint64(stop)):
        row = keys[i] & row_mask
        nodes.rows[i] = row
        for axis in range(3):
            nodes.coordinates[axis, i] = positions[row, axis]


@bare_kernel
def _fill_leaves(nodes: Nodes, first: int, last: int, masses: F32) -> None:
    for node in range(first, last):
        start, stop = np.uint64(nodes.links[node, START]), np.uint64(nodes.links[node, STOP])
        if stop - start > LEAF_SIZE:
            continue
        x, y, z = nodes.coordinates[0], nodes.coordinates[1], nodes.coordinates[2]
        low = high = x[start], y[start], z[start]
        for i in range(start, stop):
            low = min(low[0], x[i]), min(low[1], y[i]), min(low[2], z[i])
            high = max(high[0], x[i]), max(high[1], y[i]), max(high[2], z[i])
        for axis in range(3):
            nodes.bounds[node, axis] = low[axis]
            nodes.bounds[node, axis + 3] = high[axis]
        if len(masses) == 1:
            nodes.masses[node] = np.float64(masses[0]) * (stop - start)
            continue
        nodes.masses[node] = 0
        for i in range(start, stop):
            nodes.particle_masses[i] = masses[np.uint64(nodes.rows[i])]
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


def _sorted_keys(positions: Array, box: float, row_bits: int, team: Team) -> U64:
    low, high = (0.0, box) if box else (float(positions.min()), float(positions.max()))
    cells = 2 ** ((63 - row_bits) // 3)
    scale = (cells - 1) / ((high - low) or 1.0)
    keys = np.empty(len(positions), np.uint64)

    def encode(start: int, stop: int) -> None:
        _morton_keys(positions[start:stop].ravel(), start, low, scale, row_bits, keys[start:stop])

    team.over(encode, len(keys), CHUNK)
    sort_in_place(keys, team)
    return keys


def build_nodes(positions: Array, masses: F32, box: float, team: Team) -> Nodes:
    """`masses` may have one element for all. In a periodic box, positions lie in [0, box)."""
    count = len(positions)
    row_bits = count.bit_length()
    keys = _sorted_keys(positions, box, row_bits, team) if count else np.empty(0, np.uint64)
    links = _link_nodes(keys, row_bits, positions)
    nodes = Nodes(
        links=links,
        bounds=np.empty((len(links), 6)),
        masses=np.empty(len(links)),
        rows=np.empty(count, np.int32),
        coordinates=np.empty((3, count), positions.dtype),
        particle_masses=masses if len(masses) == 1 else np.empty(count, np.float32),
        box=box,
    )
    team.over(lambda a, b: _place_particles(nodes, a, b, keys, row_bits, positions), count, CHUNK)
    team.over(lambda a, b: _fill_leaves(nodes, a, b, masses), len(links), _NODES_PER_TASK)
    _fill_parents(links, nodes.bounds, nodes.masses)
    return nodes
