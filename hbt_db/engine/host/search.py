"""Searches in phase space the hosts in which history may have missed something.

History misses what formed, grew or fell in between two snapshots. That matters if none of a host's
progenitors was seen within a dynamical time, or if it has none. searched_sources.py uses what is found.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I64, Bools, offsets_of
from hbt_db.compute.chunks import in_chunks
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.threads import Team
from hbt_db.engine.context import Context
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.particle_table import value_at
from hbt_db.spatial.phase_space.neighbours import NEIGHBOURS
from hbt_db.spatial.phase_space.search import Candidates, find_candidates


class Searched(NamedTuple):
    hosts: I64
    members: I64  # the collisionless ones: gas and boundary particles are later offered by their place
    peaks: Candidates  # whose hosts and particles count among those


class _Sample(NamedTuple):
    """Physical, about each host's centre of mass, and with the Hubble flow."""

    positions: F64
    velocities: F32
    masses: F32


@in_chunks
def _mark_collisionless(start: int, stop: int, batch: Batch, is_collisionless: Bools) -> None:
    particles = batch.particles
    for i in range(start, stop):
        is_collisionless[i] = particles.is_collisionless[value_at(particles.types, batch.members.rows[i])]


@in_chunks
def _load(start: int, stop: int, batch: Batch, members: I64, sample: _Sample) -> None:
    particles = batch.particles
    for k in range(start, stop):
        row, host = (
            batch.members.rows[members[k]],
            batch.hosts[batch.candidates[batch.members.home[members[k]]].host],
        )
        for axis in range(3):
            x = nearest_image(particles.positions[row, axis] - host.position[axis], particles.box)
            x *= particles.scale_factor
            sample.positions[k, axis] = x
            sample.velocities[k, axis] = (
                particles.velocities[row, axis] - host.velocity[axis] + particles.hubble * x
            )
        sample.masses[k] = value_at(particles.masses, row)


def search_hosts(context: Context, batch: Batch, team: Team) -> Searched | None:
    """None if no host needs it."""
    hosts, min_bound = batch.hosts, context.physics.min_bound
    fewest = max(NEIGHBOURS, 2 * min_bound)
    last_seen = np.maximum.reduceat(batch.candidates["last_time"], hosts["first_candidate"])
    is_wanted = (last_seen < context.epoch.time - context.dynamical_time) & (hosts["n_particles"] >= fewest)
    if not is_wanted.any():
        return None
    is_searched = np.empty(len(batch.members.rows), bool)
    _mark_collisionless(team, len(is_searched), batch, is_searched)
    sizes = np.add.reduceat(np.append(is_searched, False), hosts["first_member"], dtype=np.int64)
    is_wanted &= sizes >= fewest
    if not is_wanted.any():
        return None
    members = np.flatnonzero(is_searched & np.repeat(is_wanted, hosts["end_member"] - hosts["first_member"]))
    count = len(members)
    sample = _Sample(np.empty((count, 3)), np.empty((count, 3), np.float32), np.empty(count, np.float32))
    _load(team, count, batch, members, sample)
    offsets = offsets_of(sizes[is_wanted])
    peaks = find_candidates(
        *sample, offsets, softening=batch.particles.softening, min_source=min_bound, team=team
    )
    return Searched(np.flatnonzero(is_wanted), members, peaks)
