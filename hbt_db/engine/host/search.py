"""Searches in phase space the hosts in which history may have missed something.

History misses what formed, grew or fell in between two snapshots. That matters if none of a host's
progenitors was seen within a dynamical time, or if it has none. searched_sources.py uses what is found.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, I32, I64, offsets_of
from hbt_db.compute.chunks import Helpers
from hbt_db.compute.jit import bare_kernel, either_way
from hbt_db.compute.threads import Team
from hbt_db.engine.host import sat_of_sat
from hbt_db.engine.host.batches import in_batches
from hbt_db.engine.host.host import Hosts
from hbt_db.engine.particle_table import value_at
from hbt_db.engine.routing.claims import UNGROUPED
from hbt_db.engine.unbinding.block import VX, find_anchor, load_motion
from hbt_db.engine.unbinding.ordering import put_in_order
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.spatial.gravity.layout import MASS, X
from hbt_db.spatial.phase_space.neighbours import NEIGHBOURS
from hbt_db.spatial.phase_space.search import N_DENSEST, find_candidates

_COST = 8  # of searching a particle, over that of resolving it
_NO_PEAKS = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, N_DENSEST), np.int32)


class Peaks(NamedTuple):
    """Peaks and members are counted within their host. Its main body is peak 0."""

    peak_of: I32  # by member; -1 for gas and boundary particles, which are later offered by their place
    parents: I64  # the peak that each is nested in, or -1
    densest: I32  # (n, N_DENSEST) of its members; -1 beyond the last
    owners: I64  # the candidate that gains it, once that is chosen


class Searched(NamedTuple):
    """The peaks of all hosts, and by host where its own begin."""

    peaks: Peaks
    first_members: I64
    first_peaks: I64


@either_way
def peaks_of(searched: Searched, h: int) -> Peaks:
    peak_of, parents, densest, owners = searched.peaks
    first, end = searched.first_peaks[h], searched.first_peaks[h + 1]
    return Peaks(
        peak_of[searched.first_members[h] :], parents[first:end], densest[first:end], owners[first:end]
    )


class _Sample(NamedTuple):
    """The collisionless members of some hosts: physical, and with the Hubble flow."""

    positions: F32
    velocities: F32
    masses: F32
    members: I32
    offsets: I64  # by host; one with too few has none


@bare_kernel
def _copy_collisionless(hosts: Hosts, rows: I32, block: F32, fewest: int, sample: _Sample, k: int) -> None:
    particles = hosts.particles
    n, n_in_group = sample.offsets[k], 0
    for i, row in enumerate(rows):
        n_in_group += hosts.claims.flags[row] & UNGROUPED == 0
        for axis in range(3):
            sample.positions[n, axis], sample.velocities[n, axis] = block[X + axis, i], block[VX + axis, i]
        sample.masses[n], sample.members[n] = block[MASS, i], i
        n += particles.is_collisionless[value_at(particles.types, row)]
    sample.offsets[k + 1] = n if min(n - sample.offsets[k], n_in_group) >= fewest else sample.offsets[k]


def _take_sample(
    team: Helpers, hosts: Hosts, chosen: I64, fewest: int, sample: _Sample, space: Workspace
) -> None:
    for k, h in enumerate(chosen):
        rows = hosts.rows[hosts.offsets[h] : hosts.offsets[h + 1]]
        everyone = put_in_order(team, hosts.particles, rows, space.lost[: len(rows)], space)
        load_motion(
            team, len(rows), hosts.particles, everyone, find_anchor(hosts.particles, everyone), space.block
        )
        _copy_collisionless(hosts, everyone.rows, space.block, fewest, sample, k)


_take_sample_alone = bare_kernel(_take_sample)


def _search(hosts: Hosts, chosen: I64, fewest: int, peak_of: I32, team: Team) -> tuple[I64, I64, I32]:
    """Fill in `peak_of` for the members of these hosts. Returns each peak's host, parent and densest."""
    sizes = hosts.offsets[chosen + 1] - hosts.offsets[chosen]
    count, largest = len(peak_of), int(sizes.max())
    positions, velocities = np.empty((2, count, 3), np.float32)
    offsets = np.zeros(len(chosen) + 1, np.int64)
    sample = _Sample(positions, velocities, np.empty(count, np.float32), np.empty(count, np.int32), offsets)
    if largest > sat_of_sat.LARGE_SOURCE:
        _take_sample(team, hosts, chosen, fewest, sample, Workspace.up_to(largest))
    else:
        _take_sample_alone(None, hosts, chosen, fewest, sample, Workspace.up_to(largest))
    if offsets[-1] == 0:
        return _NO_PEAKS
    *columns, members = (column[: offsets[-1]] for column in sample[:4])
    found = find_candidates(
        *columns,
        np.unique(offsets),
        softening=hosts.particles.softening,
        min_source=hosts.recipe.rule.min_bound,
        team=team,
    )
    main_bodies = np.searchsorted(found.hosts, found.hosts)
    within_host = (np.arange(len(main_bodies)) - main_bodies).astype(np.int32)
    peak_of[np.repeat(offsets_of(sizes)[:-1], np.diff(offsets)) + members] = within_host[found.source_of]
    return (
        chosen[np.diff(offsets) > 0][found.hosts],
        np.where(found.parents >= 0, found.parents - main_bodies, -1),
        np.where(found.densest >= 0, members[found.densest], np.int32(-1)),
    )


def search_hosts(hosts: Hosts, is_allowed: bool, team: Team) -> Searched:
    share, sizes = hosts.share, np.diff(hosts.offsets)
    fewest = max(NEIGHBOURS, 2 * hosts.recipe.rule.min_bound)
    last_seen = np.maximum.reduceat(share.routes["last_time"], share.offsets[:-1] - share.offsets[0])
    is_wanted = (last_seen < hosts.recipe.recent) & (sizes >= fewest) & is_allowed
    is_wanted[share.n_groups :] = False
    wanted, first_members = np.flatnonzero(is_wanted), offsets_of(sizes * is_wanted)
    peak_of = np.full(first_members[-1], -1, np.int32)

    def search(start: int, stop: int) -> tuple[I64, I64, I32]:
        own = slice(first_members[wanted[start]], first_members[wanted[stop - 1] + 1])
        return _search(hosts, wanted[start:stop], fewest, peak_of[own], team)

    found = in_batches(search, sizes[wanted], sizes[wanted], team, _COST) if len(wanted) else [_NO_PEAKS]
    hosts_of_peaks, parents, densest = map(np.concatenate, zip(*found, strict=True))
    first_peaks = offsets_of(np.bincount(hosts_of_peaks, minlength=len(sizes)))
    return Searched(Peaks(peak_of, parents, densest, np.empty_like(parents)), first_members, first_peaks)
