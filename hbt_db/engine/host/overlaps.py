"""Counts what each subhalo of a host has in common with the old tracks."""

import numpy as np

from hbt_db.compute.arrays import U64, Record
from hbt_db.compute.chunks import CHUNK, Helpers, close_up, in_chunks
from hbt_db.compute.jit import bare_kernel, either_way, inline, span, unsigned
from hbt_db.compute.sorting import sort
from hbt_db.engine.host.host import Host
from hbt_db.engine.host.results import Output
from hbt_db.engine.routing.claims import UNGROUPED
from hbt_db.engine.unbinding.workspace import Workspace

_SHARED, _OF_SOURCE = 0, 1  # the lowest bit of a key, above which stand the candidate and the track


@inline
def _is_newborn(candidate: Record) -> bool:
    return candidate.track < 0 or candidate.is_splinter


@in_chunks
def _list_changes(start: int, stop: int, host: Host, space: Workspace) -> None:
    """List the keys of members that count in an overlap. Each may have two, so the pass is twice as long."""
    members, claims = host.members, host.claims
    has_newborn = False
    for candidate in host.candidates:
        has_newborn |= candidate.rank >= 0 and _is_newborn(candidate)
    count = start
    for i in span(start // 2, stop // 2):
        row, owner, former_owner = unsigned(members.rows[i]), members.owner[i], members.former_owner[i]
        has_changed = (owner >= 0) & (former_owner != owner) & (former_owner != -1)
        if not (has_changed | has_newborn):
            continue
        holder = np.int64(owner if owner >= 0 else host.record.central)
        is_newborn = host.candidates[holder].rank >= 0 and _is_newborn(host.candidates[holder])
        if has_changed or (is_newborn and owner >= 0 and former_owner != -1):
            space.keys[count] = np.int64(claims.bound_to[row]) << 32 | holder << 1 | _SHARED
            count += 1
        if is_newborn and (owner >= 0 or not members.flags[i] & UNGROUPED) and claims.source_of[row] >= 0:
            space.keys[count] = np.int64(claims.source_of[row]) << 32 | holder << 1 | _OF_SOURCE
            count += 1
    space.lengths[start // CHUNK] = count - start


@bare_kernel
def _count_changes(keys: U64, host: Host, out: Output) -> None:
    last_pair = np.int64(-1)
    for key in keys.view(np.int64):
        track, candidate = key >> 32, host.candidates[(key & 0xFFFFFFFF) >> 1]
        if track == candidate.track and not _is_newborn(candidate):  # it was lent, and is in no group
            candidate.n_kept += 1
            continue
        out.filled.overlaps += key >> 1 != last_pair
        overlap = out.results.overlaps[out.filled.overlaps - 1]
        if key >> 1 != last_pair:
            last_pair = key >> 1
            overlap.track, overlap.host, overlap.rank = track, host.record.number, candidate.rank
            overlap.n_shared = overlap.n_source = 0
        overlap.n_shared += key & 1 == _SHARED
        overlap.n_source += key & 1 == _OF_SOURCE


@either_way
def list_overlaps(team: Helpers, host: Host, space: Workspace, out: Output) -> None:
    _list_changes(team, 2 * host.record.n_members, host, space)
    count = close_up(space.keys, space.lengths, 2 * host.record.n_members)
    sort(team, space.keys, count, space.spare_keys)
    _count_changes(space.keys[:count], host, out)
