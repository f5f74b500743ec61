"""A trace's first haloes have no history, so their candidates come from a search in phase space.

The candidates are newborns, and are then unbound, merged and ranked like any others.
"""

import math

import numpy as np

from hbt_db.compute.arrays import I32, I64, Array, Record, offsets_of
from hbt_db.compute.threads import Team
from hbt_db.engine.context import Context
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.host.sat_of_sat import Unbinder
from hbt_db.engine.state import IN_SOURCE
from hbt_db.engine.unbinding.workspace import Rule, Workspace
from hbt_db.model.periodic import separation

# A source without a history holds some of its host's particles, and a clump just under the limit may reach
# NBoundMin with their help. So a candidate must bind this many times as much.
MARGIN = 1.25


def _values(column: Array, rows: I32) -> Array:
    """A column of the particle table has a single element if all particles share it."""
    return column.take(rows, mode="clip")


def _searched_members(batch: Batch, host: Record) -> I64:
    """Gas and boundary particles are left out. They are later offered to the dark matter beside them."""
    rows = batch.members.rows[host["first_member"] : host["end_member"]]
    return host["first_member"] + np.flatnonzero(
        batch.particles.is_collisionless[_values(batch.particles.types, rows)]
    )


def _search_host(context: Context, batch: Batch, host: Record, team: Team) -> tuple[I64, I32, I64]:
    """The members that were searched, and each one's candidate and each candidate's parent in this host."""
    from hbt_db.spatial.phase_space.search import (
        find_candidates,  # most traces start before any host is this large
    )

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


def _with_candidates(context: Context, batch: Batch, team: Team) -> Batch:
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
    return batch._replace(
        candidates=candidates,
        properties=batch.properties.take(newborns),
        voters=batch.voters.take(newborns, axis=0),
    )


def with_searched_satellites(context: Context, batch: Batch, space: Workspace | None, team: Team) -> Batch:
    """The batch with its hosts' satellites, which their collisionless particles alone must hold together."""
    batch = _with_candidates(context, batch, team)
    rule = Rule.of(context.physics)
    Unbinder(
        batch, rule._replace(min_bound=math.ceil(MARGIN * rule.min_bound)), space, team
    ).unbind_satellites()
    return batch
