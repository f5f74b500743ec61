"""Offers gas, and new stars, first to the source of the dark matter beside them.

Gas flows between objects and cells take new IDs, so their history says less than their place.
"""

import numpy as np

from hbt_db.compute.arrays import Record
from hbt_db.compute.jit import ZERO, bare_kernel, inline, unsigned
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.particle_table import value_at
from hbt_db.engine.state import IN_SOURCE
from hbt_db.engine.unbinding.block import Source, find_anchor, load
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.model.constants import DARK_MATTER
from hbt_db.spatial.gravity.curve import curve_order
from hbt_db.spatial.gravity.layout import X, Y, Z

_NEIGHBOURS = 8  # dark-matter particles tried on each side along the Hilbert curve


@inline
def _is_satellite(batch: Batch, c: int) -> bool:
    return batch.candidates[c].is_active and batch.candidates[c].parent >= 0


@inline
def _type_of(batch: Batch, i: int) -> int:
    return value_at(batch.particles.types, batch.members.rows[i])


@inline
def _follows_dark_matter(batch: Batch, i: int) -> bool:
    kind = _type_of(batch, i)
    is_dark = kind == DARK_MATTER or batch.particles.is_boundary[kind]
    has_history = batch.particles.is_collisionless[kind] and batch.members.flags[i] & IN_SOURCE != 0
    return not is_dark and not has_history and not _is_satellite(batch, batch.members.home[i])


@inline
def _has_followers_and_satellites(batch: Batch, host: Record) -> bool:
    n_satellites = 0
    for c in range(host.first_candidate, host.end_candidate):
        n_satellites += _is_satellite(batch, c)
    for i in range(host.first_member, host.end_member if n_satellites else 0):
        if _follows_dark_matter(batch, i):
            return True
    return False


@bare_kernel
def offer_gas_by_place(batch: Batch, space: Workspace) -> None:
    block, offered_to = space.block, batch.members.offered_to
    along_curve, dark_columns = space.keys, space.lost
    for host in batch.hosts:
        if not _has_followers_and_satellites(batch, host):
            continue
        first = host.first_member
        count = host.end_member - first
        for k in range(count):
            space.source[k] = first + k
        everyone = Source(space.source[:count], batch.members.rows, space.source[:0])
        load(None, count, batch.particles, everyone, find_anchor(batch.particles, everyone), block)
        curve_order(None, block, count, along_curve, space.spare_keys)

        n_dark = 0
        for k in along_curve[:count]:
            dark_columns[n_dark] = k
            n_dark += _type_of(batch, first + np.int64(k)) == DARK_MATTER
        n_passed = ZERO
        for k in along_curve[:count]:
            i = first + np.int64(k)
            n_passed += _type_of(batch, i) == DARK_MATTER
            if not _follows_dark_matter(batch, i):
                continue
            nearest = np.inf
            for j in dark_columns[max(0, n_passed - _NEIGHBOURS) : min(n_dark, n_passed + _NEIGHBOURS)]:
                dx, dy, dz = block[X, k] - block[X, j], block[Y, k] - block[Y, j], block[Z, k] - block[Z, j]
                if dx * dx + dy * dy + dz * dz < nearest:
                    nearest = dx * dx + dy * dy + dz * dz
                    offered_to[unsigned(i)] = offered_to[first + j]
        for c in range(host.first_candidate, host.end_candidate):
            batch.candidates[c].is_due = True
