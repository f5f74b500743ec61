"""One HBT step in one process: a pure function of the tracks' state and a snapshot."""

import numpy as np

from hbt_db.compute.arrays import I32, U64, Array, offsets_of
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.sorting import gather, group_by
from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.compute.threads import Team
from hbt_db.engine.batches import Share, cut_into_shares
from hbt_db.engine.bodies import Bodies, Context
from hbt_db.engine.hosts import distinct_labels, host_numbers, hosts_at
from hbt_db.engine.link import link
from hbt_db.engine.members import Batch
from hbt_db.engine.resolve import Resolved, resolve
from hbt_db.engine.route import CLAIM, Plan, Seeds, assign_units, find_seeds, make_plan, write_claims
from hbt_db.engine.rows import Rows, Sightings, host_spheres, make_rows, orphan_particles
from hbt_db.engine.state import Lists, State
from hbt_db.groups.overdensity import overdensity_masses
from hbt_db.model.snapshot import NO_GROUP, Particles, Snapshot
from hbt_db.settings.physics import Physics


def _route(
    context: Context, state: State, labels: Array, index: IdIndex, team: Team
) -> tuple[Plan, I32, Array]:
    """The plan, each particle's host, and every track's claims."""
    physics, host_ids = context.physics, distinct_labels(labels, team)
    hosts = host_numbers(labels, host_ids, team)
    pieces = [*state.lists, state.history.watched(physics.revival)]
    first_tracks, first_claims = (
        offsets_of(np.array(n)) for n in zip(*((len(p), len(p.ids)) for p in pieces), strict=True)
    )

    def locate(k: int) -> tuple[I32, I32, list[Seeds]]:
        rows = index.rows(pieces[k].ids, team)
        places, alive = hosts_at(hosts, rows, team), k < len(state.lists)
        return rows, places, [find_seeds(pieces[k], first_tracks[k], places, physics)] if alive else []

    located = team.map(locate, range(len(pieces)))
    plan = make_plan(state.history, [each for _, _, seeds in located for each in seeds], host_ids, physics)
    claims = np.empty(first_claims[-1], CLAIM)

    def claim(k: int) -> None:
        to, (rows, places, _) = plan.destinations(int(first_tracks[k]), len(pieces[k])), located[k]
        write_claims(
            pieces[k], rows, places, to, physics, claims[first_claims[k] : first_claims[k + 1]], team
        )

    team.map(claim, range(len(pieces)))
    return plan, hosts, claims


def _resolve(
    context: Context, bodies: Bodies, plan: Plan, units: I32, claims: Array, team: Team
) -> list[tuple[Resolved, Lists]]:
    claim_units = assign_units(units, claims, plan.slots["unit"].copy(), team)
    (rows, row_offsets), (claim_order, claim_offsets) = (
        group_by(each, plan.n_units, team) for each in (units, claim_units)
    )
    del claim_units
    shares = cut_into_shares(plan, np.diff(row_offsets), team.size)

    def resolve_share(share: Share) -> tuple[Resolved, Lists]:
        start, stop = share.units.start, share.units.stop
        offsets = row_offsets[start : stop + 1]
        own_claims = gather(claims, claim_order[claim_offsets[start] : claim_offsets[stop]], team)
        batch = Batch(
            **vars(share),
            rows=rows[offsets[0] : offsets[-1]],
            row_offsets=offsets - offsets[0],
            claims=own_claims,
        )
        return resolve(context, bodies, batch, units, team)  # `units` has served, and becomes scratch space

    largest_first = sorted(shares, key=lambda share: -share.cost)
    results = dict(
        zip(
            (share.first_unit for share in largest_first), team.map(resolve_share, largest_first), strict=True
        )
    )
    return [results[share.first_unit] for share in shares]


def sight(particles: Particles, index: IdIndex, ids: U64) -> Sightings:
    assert particles.groups is not None
    rows = index.rows(ids)
    seen = Sightings(
        np.full(len(ids), NO_GROUP),
        np.full((len(ids), 3), np.nan),
        np.full((len(ids), 3), np.nan, np.float32),
    )
    present, rows = rows >= 0, rows[rows >= 0]
    seen.host_ids[present], seen.positions[present] = particles.groups[rows], particles.positions[rows]
    seen.velocities[present] = particles.velocities[rows]
    return seen


def step(
    state: State, snapshot: Snapshot, physics: Physics, team: Team, stopwatch: Stopwatch
) -> tuple[State, Rows]:
    context, particles = Context(snapshot.simulation, snapshot.epoch, physics), snapshot.particles
    assert particles.groups is not None
    with stopwatch("route"):
        bodies, index = context.bodies(particles), IdIndex(particles.ids, snapshot.origin, team)
        plan, hosts, claims = _route(context, state, particles.groups, index, team)
    with stopwatch("resolve"):
        results = _resolve(context, bodies, plan, hosts, claims, team)
        found = Resolved.joined([resolved for resolved, _ in results])
        del hosts, claims
    with stopwatch("host_masses"):
        spheres = host_spheres(plan, found)
        masses = overdensity_masses(
            bodies.positions, bodies.masses, spheres, context.densities(), context.box, team
        )
    with stopwatch("link"):
        linked = link(context, state.history, plan, found)
        rows = make_rows(
            context, plan, found, linked, masses, sight(particles, index, orphan_particles(context, linked))
        )
    return State(linked.history, [lists for _, lists in results]), rows
