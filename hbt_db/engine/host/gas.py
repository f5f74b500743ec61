"""Offers gas, and new stars, first to the source of the dark matter beside them.

Gas flows between objects and cells take new IDs, so their history says less than their place.
"""

import numpy as np

from hbt_db.compute.chunks import CHUNK, Helpers, close_up, in_chunks, total_length
from hbt_db.compute.jit import ZERO, bare_kernel, either_way, inline, span, unsigned
from hbt_db.engine.host.host import Host, is_satellite, type_of
from hbt_db.engine.state import IN_SOURCE
from hbt_db.engine.unbinding.block import find_anchor, load_motion
from hbt_db.engine.unbinding.ordering import all_of
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.model.constants import DARK_MATTER
from hbt_db.spatial.gravity.layout import X, Y, Z

_NEIGHBOURS = 8  # dark-matter particles tried on each side along the Hilbert curve


@inline
def _follows_dark_matter(host: Host, i: int) -> bool:
    kind = type_of(host, i)
    is_dark = kind == DARK_MATTER or host.particles.is_boundary[kind]
    has_history = host.particles.is_collisionless[kind] and host.members.flags[i] & IN_SOURCE != 0
    return not is_dark and not has_history and not is_satellite(host, host.members.home[i])


@bare_kernel
def _has_followers(host: Host) -> bool:
    i = ZERO
    while i < host.record.n_members and not _follows_dark_matter(host, i):
        i += 1
    return i < host.record.n_members


@in_chunks
def _list_dark_matter(start: int, stop: int, host: Host, space: Workspace) -> None:
    n_dark = 0
    for i in span(start, stop):
        space.lost[unsigned(start + n_dark)] = i
        n_dark += type_of(host, i) == DARK_MATTER
    space.lengths[start // CHUNK] = n_dark


@in_chunks
def _offer_to_nearest(start: int, stop: int, host: Host, n_dark: int, space: Workspace) -> None:
    block, offered_to = space.block, host.members.offered_to
    n_passed = total_length(space.lengths, start)
    for i in span(start, stop):
        n_passed += type_of(host, i) == DARK_MATTER
        if not _follows_dark_matter(host, i):
            continue
        nearest, chosen = np.float32(np.inf), i
        for k in span(max(0, n_passed - _NEIGHBOURS), min(n_dark, n_passed + _NEIGHBOURS)):
            j = unsigned(space.lost[k])
            dx, dy, dz = block[X, i] - block[X, j], block[Y, i] - block[Y, j], block[Z, i] - block[Z, j]
            if dx * dx + dy * dy + dz * dz < nearest:
                nearest, chosen = dx * dx + dy * dy + dz * dz, j
        offered_to[i] = offered_to[chosen]


@either_way
def offer_gas_by_place(team: Helpers, host: Host, space: Workspace) -> None:
    if len(host.particles.types) == 1 or not _has_followers(host):
        return
    count = host.record.n_members
    everyone = all_of(team, host.members.rows[:count], space)
    load_motion(team, count, host.particles, everyone, find_anchor(host.particles, everyone), space.block)
    _list_dark_matter(team, count, host, space)
    _offer_to_nearest(team, count, host, close_up(space.lost, space.lengths, count), space)
    host.candidates["is_due"][:] = True
