"""Searches in phase space the hosts in which history may have missed something.

History misses what formed, grew or fell in between two snapshots. That matters if none of a host's
progenitors was seen within a dynamical time, or if it has none. searched_sources.py uses what is found.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, Records, offsets_of
from hbt_db.compute.chunks import Helpers
from hbt_db.compute.jit import bare_kernel, either_way, kernel
from hbt_db.compute.threads import Team
from hbt_db.engine.host import sat_of_sat
from hbt_db.engine.host.batches import in_batches
from hbt_db.engine.host.host import Hosts
from hbt_db.engine.particle_table import value_at
from hbt_db.engine.routing.claims import UNGROUPED
from hbt_db.engine.unbinding.block import Source, find_anchor, load_motion
from hbt_db.engine.unbinding.ordering import put_in_order
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.spatial.phase_space.neighbours import NEIGHBOURS
from hbt_db.spatial.phase_space.search import PEAK, search_block

_SLOWNESS = 8  # of searching a particle, beside resolving it


class Searched(NamedTuple):
    peak_of: I32  # by member; -1 for gas and boundary particles, which are later offered by their place
    peaks: Records  # with room to spare after each host's
    # By host:
    first_members: I64
    first_peaks: I64
    n_peaks: I64


@either_way
def peaks_of(searched: Searched, h: int) -> tuple[I32, Records]:
    first = searched.first_peaks[h]
    return searched.peak_of[searched.first_members[h] :], searched.peaks[first : first + searched.n_peaks[h]]


@bare_kernel
def _keep_collisionless(hosts: Hosts, everyone: Source) -> tuple[int, int]:
    """Returns how many they are, and how many of all are in the group."""
    count = n_in_group = 0
    for i, row in enumerate(everyone.rows):
        n_in_group += hosts.claims.flags[row] & UNGROUPED == 0
        everyone.members[count] = i
        count += hosts.particles.is_collisionless[value_at(hosts.particles.types, row)]
    return count, n_in_group


@either_way
def _load_collisionless(team: Helpers, hosts: Hosts, h: int, fewest: int, space: Workspace) -> int:
    """Into the block, and as the source. Returns how many they are, or 0 if the host is too small."""
    rows = hosts.rows[hosts.offsets[h] : hosts.offsets[h + 1]]
    everyone = put_in_order(team, hosts.particles, rows, space.lost[: len(rows)], space)
    count, n_in_group = _keep_collisionless(hosts, everyone)
    if min(count, n_in_group) < fewest:
        return 0
    load_motion(team, count, hosts.particles, everyone, find_anchor(hosts.particles, everyone), space.block)
    return count


def _search(
    team: Helpers, hosts: Hosts, chosen: I64, fewest: int, searched: Searched, space: Workspace
) -> None:
    softening, min_bound, sorting = (
        hosts.particles.softening,
        hosts.recipe.rule.min_bound,
        (space.keys, space.spare_keys),
    )
    for h in chosen:
        members = space.source[: _load_collisionless(team, hosts, h, fewest, space)]
        if len(members):
            peak_of, peaks = (
                searched.peak_of[searched.first_members[h] :],
                searched.peaks[searched.first_peaks[h] :],
            )
            searched.n_peaks[h] = search_block(
                team, space.block, members, softening, min_bound, sorting, peak_of, peaks
            )


_search_alone = kernel(_search)


def search_hosts(hosts: Hosts, is_allowed: bool, team: Team) -> Searched:
    share, sizes, min_bound = hosts.share, np.diff(hosts.offsets), hosts.recipe.rule.min_bound
    fewest = max(NEIGHBOURS, 2 * min_bound)
    last_seen = np.maximum.reduceat(share.routes["last_time"], share.offsets[:-1] - share.offsets[0])
    is_wanted = (last_seen < hosts.recipe.recent) & (sizes >= fewest) & is_allowed
    is_wanted[share.n_groups :] = False
    first_members, first_peaks = (
        offsets_of(sizes * is_wanted),
        offsets_of((sizes // min_bound + 1) * is_wanted),
    )
    peak_of, peaks = np.full(first_members[-1], -1, np.int32), np.empty(first_peaks[-1], PEAK)
    searched, wanted = (
        Searched(peak_of, peaks, first_members, first_peaks, np.zeros_like(sizes)),
        np.flatnonzero(is_wanted),
    )

    def search(start: int, stop: int) -> None:
        largest = sizes[wanted[start:stop]].max(initial=0)
        space = Workspace.up_to(largest)
        if largest > sat_of_sat.LARGE_SOURCE:
            _search(team, hosts, wanted[start:stop], fewest, searched, space)
        elif largest:
            _search_alone(None, hosts, wanted[start:stop], fewest, searched, space)

    in_batches(search, sizes[wanted], sizes[wanted], team, _SLOWNESS)
    return searched
