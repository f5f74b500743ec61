"""What each member of a host was to the tracks that have come there."""

import numpy as np

from hbt_db.compute.arrays import I32, U64, Record, Records
from hbt_db.compute.chunks import CHUNK, Helpers, close_up, count_chunks, in_chunks, rearrange, total_length
from hbt_db.compute.jit import ZERO, bare_kernel, either_way, inline, span, unsigned
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.sorting import LOW_HALF, sort
from hbt_db.compute.threads import Team
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.particle_table import value_at
from hbt_db.engine.routing.claims import UNGROUPED, Claims
from hbt_db.engine.state import IN_RESERVE, IN_SOURCE, LAST_VOTER
from hbt_db.engine.unbinding.frames import mean_motion
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.spatial.gravity.layout import MASS


@in_chunks
def _id_keys(start: int, stop: int, ids: U64, rows: I32, shift: int, space: Workspace) -> None:
    """Keys that sort by 32 bits of each ID, and then by place. Notes whether the high halves differ."""
    differing = unsigned(0)
    for k in span(start, stop):
        particle_id = ids[unsigned(rows[k])]
        space.keys[k] = (particle_id >> unsigned(shift) & LOW_HALF) << unsigned(32) | unsigned(k)
        differing |= particle_id ^ ids[rows[0]]
    space.lengths[start // CHUNK] = differing >> unsigned(32) > 0


@either_way
def _sort_by_id(team: Helpers, ids: U64, rows: I32, space: Workspace) -> None:
    """By the low half of the IDs and then, if need be, by the high half."""
    for shift in range(0, 64, 32):
        _id_keys(team, len(rows), ids, rows, shift, space)
        sort(team, space.keys, len(rows), space.spare_keys)
        rearrange(team, rows, space.keys, space.source)
        if total_length(space.lengths, len(rows)) == 0:
            break


@inline
def _candidate_of(candidates: Records, host: Record, track: int) -> int:
    """The track's candidate in this host, or -1. A host's candidates are in order of track."""
    low, high = ZERO + host.first_candidate, ZERO + host.end_candidate
    while high - low > 1:
        middle = (low + high) // 2
        if candidates[unsigned(middle)].track <= track:
            low = middle
        else:
            high = middle
    return low if track >= 0 and candidates[unsigned(low)].track == track else -1


@in_chunks
def _apply_claims(start: int, stop: int, batch: Batch, claims: Claims, h: int, space: Workspace) -> None:
    """A member whose source has gone to another host is a newcomer here. Voters are listed as keys."""
    host = batch.hosts[h]
    n_voters = 0
    members, candidates = batch.members, batch.candidates
    last_track = last_candidate = -1  # neighbours in ID mostly share a source
    for i in span(host.first_member + start, host.first_member + stop):
        row = unsigned(members.rows[i])
        source_of, bound_to, flags = claims.source_of[row], claims.bound_to[row], claims.flags[row]
        if source_of != last_track:
            last_track = source_of
            last_candidate = _candidate_of(candidates, host, source_of)
        home = former_owner = last_candidate
        if bound_to != source_of:
            former_owner = -1 if flags & UNGROUPED else _candidate_of(candidates, host, bound_to)
        votes_for = home if flags & LAST_VOTER else -1
        if home < 0:
            home = former_owner if former_owner >= 0 else host.first_candidate
            flags &= 255 - IN_RESERVE
        if former_owner >= 0 and claims.is_voter[row]:
            votes_for = former_owner
        if votes_for >= 0:
            space.keys[start + n_voters] = unsigned(votes_for) << unsigned(32) | unsigned(i)
            n_voters += 1
        members.flags[i] = flags | (IN_SOURCE if source_of >= 0 else 0)
        members.home[i] = members.offered_to[i] = home
        members.former_owner[i] = former_owner
        members.owner[i] = -1
    space.lengths[start // CHUNK] = n_voters


@bare_kernel
def _enrol_voters(batch: Batch, count: int, space: Workspace) -> None:
    for key in space.keys[: close_up(space.keys, space.lengths, count)]:
        c = key >> unsigned(32)
        batch.voters[c, batch.candidates[c].n_voters] = key & LOW_HALF
        batch.candidates[c].n_voters += 1


@in_chunks
def _sum_group(start: int, stop: int, batch: Batch, h: int, space: Workspace) -> None:
    """Moments about the first member. Each member's mass is left in the block, or 0 if it is in no group."""
    first = batch.hosts[h].first_member
    positions, velocities, box = batch.particles.positions, batch.particles.velocities, batch.particles.box
    origin = positions[batch.members.rows[first]]
    x0, y0, z0 = np.float64(origin[0]), np.float64(origin[1]), np.float64(origin[2])
    count = 0
    mass = x = y = z = vx = vy = vz = 0.0
    for k in span(start, stop):
        space.block[MASS, k] = 0
        if batch.members.flags[unsigned(first) + k] & UNGROUPED:
            continue
        row = unsigned(batch.members.rows[unsigned(first) + k])
        m = space.block[MASS, k] = np.float64(value_at(batch.particles.masses, row))
        count += 1
        mass += m
        x += m * nearest_image(positions[row, 0] - x0, box)
        y += m * nearest_image(positions[row, 1] - y0, box)
        z += m * nearest_image(positions[row, 2] - z0, box)
        vx, vy, vz = vx + m * velocities[row, 0], vy + m * velocities[row, 1], vz + m * velocities[row, 2]
    space.lengths[start // CHUNK] = count
    chunk = space.moments[start // CHUNK]
    chunk.mass = mass
    for axis in range(3):
        chunk.position[axis] = (x, y, z)[axis]
        chunk.velocity[axis] = (vx, vy, vz)[axis]


@bare_kernel
def _weigh_group(batch: Batch, h: int, space: Workspace) -> None:
    """Its mass, centre of mass and mean velocity, and the mass in it that each track had bound."""
    host = batch.hosts[h]
    count = host.end_member - host.first_member
    host.n_particles = total_length(space.lengths, count)
    for chunk in space.moments[: count_chunks(count)]:
        host.mass += chunk.mass
    mean = mean_motion(space.moments, count)
    for axis in range(3):
        origin = batch.particles.positions[batch.members.rows[host.first_member], axis]
        host.position[axis] = origin + mean.position[axis]
        host.velocity[axis] = mean.velocity[axis]
    if host.end_candidate - host.first_candidate > 2:  # else there is no central to choose
        for k, owner in enumerate(batch.members.former_owner[host.first_member : host.end_member]):
            if owner >= 0:
                batch.candidates[unsigned(owner)].former_mass += space.block[MASS, unsigned(k)]


@either_way
def _gather_host(team: Helpers, batch: Batch, claims: Claims, h: int, space: Workspace) -> None:
    rows = batch.members.rows[batch.hosts[h].first_member : batch.hosts[h].end_member]
    _sort_by_id(team, batch.particles.ids, rows, space)
    _apply_claims(team, len(rows), batch, claims, h, space)
    _enrol_voters(batch, len(rows), space)
    if batch.hosts[h].is_group:
        _sum_group(team, len(rows), batch, h, space)
        _weigh_group(batch, h, space)


@bare_kernel
def _gather_in_turn(batch: Batch, claims: Claims, space: Workspace) -> None:
    for h in range(len(batch.hosts)):
        _gather_host(None, batch, claims, h, space)


def gather_members(batch: Batch, claims: Claims, space: Workspace | None, team: Team) -> None:
    """Put the members in order, and find whose they were. Without a workspace, share out each host."""
    if space is None:
        for h, host in enumerate(batch.hosts):
            _gather_host(team, batch, claims, h, Workspace.up_to(host.end_member - host.first_member))
    else:
        _gather_in_turn(batch, claims, space)
