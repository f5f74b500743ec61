"""Puts particles in Hilbert order, in which any run or subset of them makes a compact tree.

The curve is laid about the particle of lowest ID, and IDs order those that share one of its cells. So
nothing that follows depends on the order in a file. A crowded cell, such as holds a galaxy's nucleus in a
cluster, gets a curve of its own.
"""

import numpy as np

from hbt_db.compute.arrays import I32, U64
from hbt_db.compute.chunks import CHUNK, Helpers, count_chunks, in_chunks
from hbt_db.compute.jit import ZERO, bare_kernel, either_way, span, unsigned
from hbt_db.compute.sorting import sort_by
from hbt_db.engine.particle_table import ParticleTable
from hbt_db.engine.unbinding.block import Source, Vector, load_motion
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.spatial.gravity.curve import sort_along_curve

_CROWD = 1024


@in_chunks
def _count_up(start: int, stop: int, numbers: I32) -> None:
    for k in span(start, stop):
        numbers[k] = k


@either_way
def all_of(team: Helpers, rows: I32, space: Workspace) -> Source:
    _count_up(team, len(rows), space.source)
    return Source(space.source[: len(rows)], rows, space.source[:0])


@in_chunks
def _find_lowest_ids(start: int, stop: int, ids: U64, rows: I32, space: Workspace) -> None:
    lowest, found = ids[rows[start]], rows[start]
    for k in span(start, stop):
        if ids[unsigned(rows[k])] < lowest:
            lowest, found = ids[unsigned(rows[k])], rows[k]
    space.lengths[start // CHUNK] = found


@bare_kernel
def _position_of_lowest_id(particles: ParticleTable, count: int, space: Workspace) -> Vector:
    lowest = space.lengths[0]
    for row in space.lengths[: count_chunks(count)]:
        if particles.ids[row] < particles.ids[lowest]:
            lowest = row
    x, y, z = particles.positions[lowest]
    return np.float64(x), np.float64(y), np.float64(z)


@in_chunks
def _pick_rows(
    start: int, stop: int, keys: U64, shift: int, ids: U64, most: int, rows: I32, ordered: I32
) -> None:
    """A chunk takes the whole of each cell that begins in it, and sorts it unless it has more than `most`."""
    bits, mask = unsigned(shift), unsigned((1 << shift) - 1)
    k = start
    while 0 < k < stop and keys[k] >> bits == keys[k - 1] >> bits:
        k += 1
    while k < stop:
        first, cell = k, keys[unsigned(k)] >> bits
        while k < len(rows) and keys[unsigned(k)] >> bits == cell:
            ordered[unsigned(k)] = rows[keys[unsigned(k)] & mask]
            k += 1
        if 1 < k - first <= most:
            sort_by(ordered[first:k], ids)


@either_way
def _follow_curve(
    team: Helpers, particles: ParticleTable, rows: I32, most: int, ordered: I32, space: Workspace
) -> int:
    """Returns the bits that lie below the cell in each of the workspace's keys."""
    count, everyone = len(rows), all_of(team, rows, space)
    _find_lowest_ids(team, count, particles.ids, rows, space)
    anchor = _position_of_lowest_id(particles, count, space)
    load_motion(team, count, particles, everyone, anchor, space.block)
    column_bits = sort_along_curve(team, space.block, count, space.keys, space.spare_keys)
    _pick_rows(team, count, space.keys, column_bits, particles.ids, most, rows, ordered)
    return column_bits


@bare_kernel
def _refine_crowds(particles: ParticleTable, shift: int, ordered: I32, space: Workspace) -> None:
    """Each overwrites only keys that have been passed."""
    keys, bits, step, end = space.keys, unsigned(shift), _CROWD // 2, 0
    for k in range(0, len(ordered) - step, step):
        if k >= end and keys[k] >> bits == keys[k + step] >> bits:
            first, passed, end = k, end, k + step
            while first > passed and keys[first - 1] >> bits == keys[k] >> bits:
                first -= 1
            while end < len(ordered) and keys[end] >> bits == keys[k] >> bits:
                end += 1
            crowd = space.tree.lists[0, : end - first]  # which are not in use yet
            for i in range(first, end):
                crowd[i - first] = ordered[i]
            _follow_curve(None, particles, crowd, len(crowd), ordered[first:end], space)


@either_way
def put_in_order(
    team: Helpers, particles: ParticleTable, rows: I32, ordered: I32, space: Workspace
) -> Source:
    """Copy these rows of the table into `ordered`, and return them all as a source."""
    _refine_crowds(
        particles, _follow_curve(team, particles, rows, ZERO + _CROWD, ordered, space), ordered, space
    )
    return Source(space.source[: len(rows)], ordered, space.source[:0])
