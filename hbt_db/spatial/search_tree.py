"""The one spatial index of the pass: a binary tree over all particles of a snapshot, in Morton order."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, U64, Array
from hbt_db.compute.jit import bare_kernel, inline
from hbt_db.compute.sorting import CHUNK, bit_length, sort_in_place
from hbt_db.compute.threads import Team

LEAF_SIZE = 64
START, STOP, SKIP = 0, 1, 2  # a node's particles, and the node that follows its subtree
_NODES_PER_TASK = 4096
_MOST_DEPTH = 128  # 63 bits of key, then 31 halvings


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


@inline
def _split(keys: U64, start: int, stop: int, row_bits: int) -> int:
    """Where the highest bit in which the cells differ turns to 1; the middle, if they are one cell."""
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


@bare_kernel
def _link_nodes(keys: U64, row_bits: int, pending: I32, links: I32) -> int:
    """Fill START and STOP as far as `links` has room, and return the number of nodes."""
    pending[0] = len(keys)  # the ends of the ranges that wait, the nearest last
    depth = 1
    start = count = 0
    while depth:
        stop = pending[depth - 1]
        if count < len(links):
            links[count, START] = start
            links[count, STOP] = stop
        count += 1
        if stop - start > LEAF_SIZE:
            pending[depth] = _split(keys, start, stop, row_bits)
            depth += 1
        else:
            start = stop
            depth -= 1
    return count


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


def _links_of(keys: U64, row_bits: int) -> I32:
    pending = np.empty(_MOST_DEPTH, np.int32)
    links = np.empty((8 * len(keys) // LEAF_SIZE, 3), np.int32)  # nearly always enough
    count = _link_nodes(keys, row_bits, pending, links)
    if count > len(links):
        links = np.empty((count, 3), np.int32)
        _link_nodes(keys, row_bits, pending, links)
    return links[:count]


def build_nodes(positions: Array, masses: F32, box: float, team: Team) -> Nodes:
    """`masses` may have one element for all. In a periodic box, positions lie in [0, box)."""
    count = len(positions)
    row_bits = count.bit_length()
    keys = _sorted_keys(positions, box, row_bits, team) if count else np.empty(0, np.uint64)
    links = _links_of(keys, row_bits) if count else np.empty((0, 3), np.int32)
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
