"""Offers gas, and new stars, first to the source of the dark matter beside them.

Gas flows between objects and cells take new IDs, so their history says less than their place.
"""

import numpy as np

from hbt_db.compute.arrays import I32
from hbt_db.compute.chunks import CHUNK, Helpers, close_up, in_chunks, total_length
from hbt_db.compute.jit import bare_kernel, either_way, inline, span, unsigned
from hbt_db.compute.threads import Team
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
def _type_of(batch: Batch, i: int | np.int64) -> int:
    return value_at(batch.particles.types, batch.members.rows[i])


@inline
def _follows_dark_matter(batch: Batch, i: int | np.int64) -> bool:
    kind = _type_of(batch, i)
    is_dark = kind == DARK_MATTER or batch.particles.is_boundary[kind]
    has_history = batch.particles.is_collisionless[kind] and batch.members.flags[i] & IN_SOURCE != 0
    return not is_dark and not has_history and not _is_satellite(batch, batch.members.home[i])


@bare_kernel
def _has_followers_and_satellites(batch: Batch, h: int) -> bool:
    host = batch.hosts[h]
    n_satellites = 0
    for c in range(host.first_candidate, host.end_candidate):
        n_satellites += _is_satellite(batch, c)
    for i in range(host.first_member, host.end_member if n_satellites else 0):
        if _follows_dark_matter(batch, i):
            return True
    return False


@in_chunks
def _list_members(start: int, stop: int, first: int, members: I32) -> None:
    for k in span(start, stop):
        members[k] = unsigned(first) + k


@in_chunks
def _list_dark_matter(start: int, stop: int, batch: Batch, first: int, space: Workspace) -> None:
    """Its columns, in the order of the curve."""
    n_dark = 0
    for k in space.keys[start:stop]:
        space.lost[start + n_dark] = k
        n_dark += _type_of(batch, first + np.int64(k)) == DARK_MATTER
    space.lengths[start // CHUNK] = n_dark


@in_chunks
def _offer_to_nearest(start: int, stop: int, batch: Batch, first: int, n_dark: int, space: Workspace) -> None:
    block, dark_columns, offered_to = space.block, space.lost, batch.members.offered_to
    n_passed = total_length(space.lengths, start)
    for k in space.keys[start:stop]:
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


@either_way
def _offer_in_host(team: Helpers, batch: Batch, h: int, space: Workspace) -> None:
    if not _has_followers_and_satellites(batch, h):
        return
    host = batch.hosts[h]
    first, count = host.first_member, host.end_member - host.first_member
    _list_members(team, count, first, space.source)
    everyone = Source(space.source[:count], batch.members.rows, space.source[:0])
    load(team, count, batch.particles, everyone, find_anchor(batch.particles, everyone), space.block)
    curve_order(team, space.block, count, space.keys, space.spare_keys)
    _list_dark_matter(team, count, batch, first, space)
    _offer_to_nearest(team, count, batch, first, close_up(space.lost, space.lengths, count), space)
    for c in range(host.first_candidate, host.end_candidate):
        batch.candidates[c].is_due = True


@bare_kernel
def _offer_in_turn(batch: Batch, space: Workspace) -> None:
    for h in range(len(batch.hosts)):
        _offer_in_host(None, batch, h, space)


def offer_gas_by_place(batch: Batch, space: Workspace | None, team: Team) -> None:
    """Without a workspace, each host is shared among the team."""
    if space is None:
        for h, host in enumerate(batch.hosts):
            _offer_in_host(team, batch, h, Workspace.up_to(host.end_member - host.first_member))
    else:
        _offer_in_turn(batch, space)
