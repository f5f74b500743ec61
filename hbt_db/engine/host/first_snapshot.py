"""A trace's first haloes have no history, so their candidates come from a search in phase space.

The candidates are newborns, and are then unbound, merged and ranked like any others.
"""

import numpy as np

from hbt_db.compute.arrays import I32, I64, Array, Record, offsets_of
from hbt_db.compute.threads import Team
from hbt_db.engine.context import Context
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.state import IN_SOURCE
from hbt_db.model.periodic import separation


def _values(column: Array, rows: I32) -> Array:
    """A column of the particle table has a single element if all particles share it."""
    return column.take(rows, mode="clip")


def _searched_members(batch: Batch, host: Record) -> I64:
    """Gas and boundary particles are left out. They are later offered to the dark matter beside them."""
    rows = batch.members.rows[host["first_member"] : host["end_member"]]
    return host["first_member"] + np.flatnonzero(
        batch.particles.can_trace[_values(batch.particles.types, rows)]
    )


def _search_host(context: Context, batch: Batch, host: Record, team: Team) -> tuple[I64, I32, I64]:
    """The members that were searched, and each one's candidate and each candidate's parent in this host."""
    from hbt_db.groups.phase_space import find_candidates  # most traces start before any host is this large

    particles = batch.particles
    searched = _searched_members(batch, host)
    rows = batch.members.rows[searched]
    positions = separation(particles.positions[rows], host["position"], particles.box)
    positions *= particles.scale_factor
    velocities = particles.velocities[rows] - host["velocity"]
    velocities += particles.hubble * positions
    found = find_candidates(
        positions,
        velocities,
        _values(particles.masses, rows),
        softening=particles.softening,
        min_source=context.physics.min_bound,
        team=team,
    )
    return searched, found.source_of, found.parents


def with_phase_space_candidates(context: Context, batch: Batch, team: Team) -> Batch:
    """Each host has but one candidate so far, its newborn central, which becomes its main body."""
    hosts, members = batch.hosts, batch.members
    sizes = hosts["end_member"] - hosts["first_member"]
    large = np.flatnonzero(sizes >= 2 * context.physics.min_bound)
    searches = [_search_host(context, batch, hosts[h], team) for h in large]

    n_candidates = np.ones(len(hosts), np.int64)
    n_candidates[large] = [len(parents) for _, _, parents in searches]
    offsets = offsets_of(n_candidates)
    hosts["first_candidate"] = hosts["central"] = offsets[:-1]
    hosts["end_candidate"] = offsets[1:]
    newborns = np.repeat(np.arange(len(hosts)), n_candidates)
    candidates = batch.candidates.take(newborns)
    candidates["is_active"] = candidates["is_due"] = True

    members.home[:] = np.repeat(offsets[:-1], sizes)
    for first, (searched, source_of, parents) in zip(offsets[large], searches, strict=True):
        candidates["parent"][first + 1 : first + len(parents)] = first + parents[1:]
        members.home[searched] = first + source_of
        members.flags[searched] |= IN_SOURCE
    members.offered_to[:] = members.home
    return batch._replace(candidates=candidates, properties=batch.properties.take(newborns))
