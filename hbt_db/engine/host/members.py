"""What each member of a host was to the tracks that have come there."""

import numpy as np

from hbt_db.compute.arrays import F64, I32
from hbt_db.compute.chunks import Helpers
from hbt_db.compute.jit import bare_kernel, either_way, inline, span, unsigned
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.sorting import find_sorted
from hbt_db.engine.host.host import ELSEWHERE, Host
from hbt_db.engine.host.tallies import tallied
from hbt_db.engine.particle_table import value_at
from hbt_db.engine.routing.claims import UNGROUPED
from hbt_db.engine.state import IN_RESERVE, IN_SOURCE, LAST_VOTER, VOTER
from hbt_db.engine.unbinding.ordering import put_in_order
from hbt_db.engine.unbinding.workspace import Workspace

_FORMER_MASS, _IN_GROUP, _MOMENTUM = range(3)  # the last two are tallied for the whole group


@inline
def _mass_in_group(host: Host, i: int) -> float:
    return value_at(host.particles.masses, host.members.rows[i]) * (host.members.flags[i] & UNGROUPED == 0)


@inline
def _candidate_of(tracks: I32, track: int) -> int:
    """Or 0, the newborn, if the track has not come here. A host's candidates are in order of track."""
    c = find_sorted(tracks, track)
    return c * (tracks[unsigned(c)] == track)


@tallied
def _apply_claims(start: int, stop: int, tally: F64, host: Host) -> None:
    """A member whose source has gone to another host is a newcomer here."""
    members, claims, velocities = host.members, host.claims, host.particles.velocities
    n_in_group, px, py, pz = 0, 0.0, 0.0, 0.0
    for i in span(start, stop):  # a loop without branches, since it waits for memory
        row = unsigned(members.rows[i])
        members.home[i], members.former_owner[i] = claims.source_of[row], claims.bound_to[row]
        members.flags[i] = claims.flags[row] | VOTER * claims.is_voter[row]
        n_in_group += members.flags[i] & UNGROUPED == 0
        m = np.float64(_mass_in_group(host, i))
        px, py, pz = px + m * velocities[row, 0], py + m * velocities[row, 1], pz + m * velocities[row, 2]
    for quantity, total in enumerate((float(n_in_group), px, py, pz), _IN_GROUP):
        tally[quantity, 0] = total

    tracks = host.candidates[: host.record.n_routes]["track"]
    for i in span(start, stop):
        source_of, bound_to, flags = members.home[i], members.former_owner[i], members.flags[i]
        home = _candidate_of(tracks, source_of)
        owner = home if bound_to >= 0 else -1
        if (tracks[unsigned(home)] != source_of) | (bound_to >= 0) & (bound_to != source_of):  # that is rare
            owner = _candidate_of(tracks, bound_to)
            if bound_to < 0 or tracks[owner] != bound_to or flags & UNGROUPED:
                owner, flags = ELSEWHERE if bound_to >= 0 else -1, flags & 255 - VOTER
            if source_of < 0 or tracks[home] != source_of:
                home, flags = max(owner, 0), flags & 255 - IN_RESERVE - LAST_VOTER
        members.flags[i] = flags | IN_SOURCE * (source_of >= 0)
        members.home[i] = members.offered_to[i] = home
        members.former_owner[i], members.owner[i] = owner, -1
        tally[_FORMER_MASS, unsigned(max(owner, 0))] += _mass_in_group(host, i)


@bare_kernel
def _enrol_voters(host: Host) -> None:
    members = host.members
    for i in span(0, host.record.n_members):
        if members.flags[i] & (VOTER | LAST_VOTER):
            candidate = host.candidates[
                members.former_owner[i] if members.flags[i] & VOTER else members.home[i]
            ]
            candidate.voters[candidate.n_voters] = i
            candidate.n_voters += 1


@bare_kernel
def _weigh_group(host: Host) -> None:
    """Its mass and mean velocity, and the mass in it that each track had bound."""
    group, totals = host.record, host.totals
    group.n_particles = totals[_IN_GROUP, 0]
    for c in range(group.n_routes):
        host.candidates[c].former_mass = totals[_FORMER_MASS, c]
        group.mass += totals[_FORMER_MASS, c]
    for axis in range(3):
        group.velocity[axis] = totals[_MOMENTUM + axis, 0] / max(group.mass, 1e-300)


@either_way
def gather_members(team: Helpers, host: Host, rows: I32, space: Workspace) -> None:
    """Put the particles in these rows in order, and find whose they were."""
    put_in_order(team, host.particles, rows, host.members.rows[: len(rows)], space)
    _apply_claims(team, _MOMENTUM + 3, host)
    _enrol_voters(host)
    _weigh_group(host)


@bare_kernel
def locate_group(host: Host) -> None:
    """Its centre of mass, which marks a group that has no central."""
    positions, rows = host.particles.positions, host.members.rows[: host.record.n_members]
    for axis in range(3):
        origin, moment = np.float64(positions[rows[len(rows) // 2], axis]), 0.0
        for i in span(0, len(rows)):
            moment += _mass_in_group(host, i) * nearest_image(
                positions[rows[i], axis] - origin, host.particles.box
            )
        host.record.position[axis] = origin + moment / host.record.mass
