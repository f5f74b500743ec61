"""What each member of a host was to the tracks that have come there."""

import numpy as np

from hbt_db.compute.arrays import I32, U64, Record, Records
from hbt_db.compute.chunks import Helpers
from hbt_db.compute.jit import ZERO, bare_kernel, either_way, inline, span, unsigned
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.prefetch import prefetch
from hbt_db.compute.sorting import LOW_HALF, sort
from hbt_db.compute.threads import Team
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.particle_table import ParticleTable, value_at
from hbt_db.engine.routing.claims import UNGROUPED, Claims
from hbt_db.engine.state import IN_RESERVE, IN_SOURCE, LAST_VOTER
from hbt_db.engine.unbinding.workspace import Workspace

_ROWS_PER_CACHE_LINE = 5  # of positions


@bare_kernel
def _id_keys(ids: U64, rows: I32, shift: int, keys: U64) -> bool:
    """Keys that sort by 32 bits of each ID, and then by place. Returns whether the high halves differ."""
    differing = unsigned(0)
    for k in span(0, len(rows)):
        particle_id = ids[unsigned(rows[k])]
        keys[k] = (particle_id >> unsigned(shift) & LOW_HALF) << unsigned(32) | unsigned(k)
        differing |= particle_id ^ ids[rows[0]]
    return differing >> unsigned(32) > 0


@bare_kernel
def _rearrange(rows: I32, keys: U64, spare: I32) -> None:
    for k in span(0, len(rows)):
        spare[k] = rows[keys[k] & LOW_HALF]
    for k in span(0, len(rows)):
        rows[k] = spare[k]


@either_way
def _sort_by_id(team: Helpers, ids: U64, rows: I32, space: Workspace) -> None:
    """By the low half of the IDs and then, if need be, by the high half."""
    for shift in range(0, 64, 32):
        high_halves_differ = _id_keys(ids, rows, shift, space.keys)
        sort(team, space.keys, len(rows), space.spare_keys)
        _rearrange(rows, space.keys, space.source)
        if not high_halves_differ:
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


@inline
def _add_voter(batch: Batch, c: int, member: int) -> None:
    batch.voters[c, batch.candidates[c].n_voters] = member
    batch.candidates[c].n_voters += 1


@inline
def _apply_claims(batch: Batch, claims: Claims, host: Record) -> None:
    """A member whose source has gone to another host is a newcomer here."""
    members, candidates = batch.members, batch.candidates
    last_track = last_candidate = -1  # neighbours in ID mostly share a source
    for i in span(host.first_member, host.end_member):
        row = unsigned(members.rows[i])
        source_of, bound_to, flags = claims.source_of[row], claims.bound_to[row], claims.flags[row]
        if source_of != last_track:
            last_track = source_of
            last_candidate = _candidate_of(candidates, host, source_of)
        home = former_owner = last_candidate
        if bound_to != source_of:
            former_owner = -1 if flags & UNGROUPED else _candidate_of(candidates, host, bound_to)
        if home >= 0 and flags & LAST_VOTER:
            _add_voter(batch, home, i)
        if home < 0:
            home = former_owner if former_owner >= 0 else host.first_candidate
            flags &= 255 - IN_RESERVE
        if former_owner >= 0 and claims.is_voter[row]:
            _add_voter(batch, former_owner, i)
        members.flags[i] = flags | (IN_SOURCE if source_of >= 0 else 0)
        members.home[i] = members.offered_to[i] = home
        members.former_owner[i] = former_owner
        members.owner[i] = -1


@inline
def _weigh_group(batch: Batch, host: Record) -> None:
    """Its mass, centre of mass and mean velocity."""
    positions, velocities, box = batch.particles.positions, batch.particles.velocities, batch.particles.box
    origin = positions[batch.members.rows[host.first_member]]
    x0, y0, z0 = np.float64(origin[0]), np.float64(origin[1]), np.float64(origin[2])
    count = 0
    mass = x = y = z = vx = vy = vz = 0.0
    for i in span(host.first_member, host.end_member):
        if batch.members.flags[i] & UNGROUPED:
            continue
        row = unsigned(batch.members.rows[i])
        m = np.float64(value_at(batch.particles.masses, row))
        count += 1
        mass += m
        x += m * nearest_image(positions[row, 0] - x0, box)
        y += m * nearest_image(positions[row, 1] - y0, box)
        z += m * nearest_image(positions[row, 2] - z0, box)
        vx, vy, vz = vx + m * velocities[row, 0], vy + m * velocities[row, 1], vz + m * velocities[row, 2]
    host.n_particles = count
    host.mass = mass
    for axis in range(3):
        host.position[axis] = (x0, y0, z0)[axis] + (x, y, z)[axis] / mass
        host.velocity[axis] = (vx, vy, vz)[axis] / mass


@inline
def _weigh_progenitors(batch: Batch, host: Record) -> None:
    """The mass that each track had bound, within the group."""
    members = batch.members
    for i in span(host.first_member, host.end_member):
        if members.former_owner[i] >= 0 and not members.flags[i] & UNGROUPED:
            progenitor = batch.candidates[unsigned(members.former_owner[i])]
            progenitor.former_mass += value_at(batch.particles.masses, members.rows[i])


@bare_kernel
def _meet_members(batch: Batch, claims: Claims, h: int) -> None:
    host = batch.hosts[h]
    _apply_claims(batch, claims, host)
    if host.is_group:
        _weigh_group(batch, host)
    if host.end_candidate - host.first_candidate > 2:  # else there is no central to choose
        _weigh_progenitors(batch, host)


@inline
def _ask_for(particles: ParticleTable, claims: Claims, rows: I32) -> None:
    """These arrive from memory while the rows, which are still in the file's order, are sorted."""
    for row in rows[::_ROWS_PER_CACHE_LINE]:
        prefetch(particles.positions, row)
        prefetch(particles.velocities, row)
        prefetch(claims.source_of, row)
        prefetch(claims.bound_to, row)
        prefetch(claims.flags, row)
        prefetch(claims.is_voter, row)


@either_way
def _gather_host(team: Helpers, batch: Batch, claims: Claims, h: int, space: Workspace) -> None:
    rows = batch.members.rows[batch.hosts[h].first_member : batch.hosts[h].end_member]
    _sort_by_id(team, batch.particles.ids, rows, space)
    _meet_members(batch, claims, h)


@bare_kernel
def _gather_in_turn(batch: Batch, claims: Claims, space: Workspace) -> None:
    for h in range(len(batch.hosts)):
        host = batch.hosts[h]
        _ask_for(batch.particles, claims, batch.members.rows[host.first_member : host.end_member])
        _gather_host(None, batch, claims, h, space)


def gather_members(batch: Batch, claims: Claims, space: Workspace | None, team: Team) -> None:
    """Put the members in order, and find whose they were. Without a workspace, share out the sorting."""
    if space is None:
        for h, host in enumerate(batch.hosts):
            _gather_host(team, batch, claims, h, Workspace.up_to(host.end_member - host.first_member))
    else:
        _gather_in_turn(batch, claims, space)
