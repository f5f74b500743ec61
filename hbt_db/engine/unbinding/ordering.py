"""Puts particles in Hilbert order, in which any run or subset of them makes a compact tree.

The curve is laid about the particle of lowest ID, and IDs order those that share one of its cells. So
nothing that follows depends on the order in a file.
"""

import numpy as np

from hbt_db.compute.arrays import I32, U64
from hbt_db.compute.chunks import CHUNK, Helpers, count_chunks, in_chunks
from hbt_db.compute.jit import bare_kernel, either_way, span, unsigned
from hbt_db.compute.sorting import sort_by
from hbt_db.engine.particle_table import ParticleTable
from hbt_db.engine.unbinding.block import Source, Vector, load_motion
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.spatial.gravity.curve import sort_along_curve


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
def _pick_rows(start: int, stop: int, keys: U64, column_bits: int, ids: U64, rows: I32, ordered: I32) -> None:
    """A chunk takes the whole of each cell that begins in it."""
    shift, mask = unsigned(column_bits), unsigned((1 << column_bits) - 1)
    k = start
    while 0 < k < stop and keys[k] >> shift == keys[k - 1] >> shift:
        k += 1
    while k < stop:
        first, cell = k, keys[unsigned(k)] >> shift
        while k < len(rows) and keys[unsigned(k)] >> shift == cell:
            ordered[unsigned(k)] = rows[keys[unsigned(k)] & mask]
            k += 1
        if k > first + 1:
            sort_by(ordered[first:k], ids)


@either_way
def put_in_order(
    team: Helpers, particles: ParticleTable, rows: I32, ordered: I32, space: Workspace
) -> Source:
    """Copy these rows of the table into `ordered`, and return them all as a source."""
    count, everyone = len(rows), all_of(team, rows, space)
    _find_lowest_ids(team, count, particles.ids, rows, space)
    load_motion(
        team, count, particles, everyone, _position_of_lowest_id(particles, count, space), space.block
    )
    column_bits = sort_along_curve(team, space.block, count, space.keys, space.spare_keys)
    _pick_rows(team, count, space.keys, column_bits, particles.ids, rows, ordered)
    return Source(everyone.members, ordered, everyone.voters)
