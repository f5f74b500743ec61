"""Appendix A: removes the particles of positive energy, again and again.

A kernel that calls `unbind` runs it on its own thread. Python calls it for a large source, with a team.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, U64
from hbt_db.compute.chunks import CHUNK, Helpers, close_up, in_chunks, total_length
from hbt_db.compute.jit import ZERO, bare_kernel, either_way, span, unsigned
from hbt_db.compute.lanes import LANES, any_of, read, spread, total, where
from hbt_db.compute.sorting import LOW_HALF, float_key, sort
from hbt_db.engine.particle_table import ParticleTable
from hbt_db.engine.unbinding.block import ENERGY, Source, Vector, find_anchor, load, remains
from hbt_db.engine.unbinding.frames import find_energies, find_frame
from hbt_db.engine.unbinding.least_bound_first import find_voter_columns, limit_of_least_bound
from hbt_db.engine.unbinding.workspace import GRADUAL, REFRESH_BELOW, Rule, Workspace
from hbt_db.spatial.gravity.layout import MASS, POTENTIAL
from hbt_db.spatial.gravity.potential import add_potentials


class Remnant(NamedTuple):
    """The self-bound part of a source, which the workspace's block still holds."""

    n_bound: int  # 0 if no subhalo is found
    n_columns: int  # of the block, among which the bound particles lie
    anchor: Vector
    n_iterations: int


@in_chunks
def _shed(start: int, stop: int, limit: float, members: I32, space: Workspace) -> None:
    """Strike out the particles whose energy is above the limit, and list them."""
    block, n_lost, n_left = space.block, 0, spread(0.0)
    for first in range(start, stop, LANES):
        n_left = n_left + where(read(block, POTENTIAL, first) > -np.inf, 1.0, 0.0)
        if any_of(read(block, ENERGY, first) > limit):
            for k in span(first, first + LANES):
                if block[ENERGY, k] > np.float32(limit):
                    space.lost[start + n_lost] = members[k]
                    n_lost += 1
                    block[MASS, k], block[POTENTIAL, k] = 0, -np.inf
    space.lengths[start // CHUNK] = n_lost
    space.n_left[start // CHUNK] = total(n_left) - n_lost


@bare_kernel
def _keep_remaining(members: I32, space: Workspace) -> None:
    kept = 0
    for k in span(0, len(members)):
        members[unsigned(kept)] = members[k]
        kept += remains(space.block, k)


@bare_kernel
def _record(iteration: int, n_bound: int, count: int, space: Workspace) -> None:
    recorded = space.iterations[iteration]
    recorded.n_bound = n_bound
    for k in range(count):
        recorded.m_bound += space.block[MASS, k]
    for row in range(len(space.frame)):
        recorded.frame[row] = space.frame[row]


@in_chunks
def _energy_keys(start: int, stop: int, members: I32, space: Workspace) -> None:
    """List keys that sort the bound particles by energy."""
    n, end, k = total_length(space.n_left, start), total_length(space.n_left, stop), unsigned(start)
    while n < end:
        space.keys[unsigned(n)] = float_key(space.block[ENERGY, k]) | unsigned(members[k])
        n += remains(space.block, k)
        k += unsigned(1)


@in_chunks
def members_of_keys(start: int, stop: int, keys: U64, members: I32) -> None:
    for k in span(start, stop):
        members[k] = keys[k] & LOW_HALF


@either_way
def unbind(
    team: Helpers,
    particles: ParticleTable,
    rule: Rule,
    source: Source,
    core_fraction: float,
    space: Workspace,
) -> Remnant:
    """Leave the bound members at the start of the source, most bound first."""
    block = space.block
    count = n_bound = len(source.members)
    if n_bound < rule.min_bound:
        return Remnant(ZERO, ZERO, (0.0, 0.0, 0.0), ZERO)
    anchor = find_anchor(particles, source)
    n_lost = iteration = ZERO
    while True:
        # Step 2: the potential of the particles that remain.
        if n_lost == 0:
            load(team, particles, source, anchor, block)
            add_potentials(team, block, count, block, count, 1.0, space.tree)
            find_voter_columns(source, space.voter_columns)
        else:
            load(
                team,
                particles,
                Source(space.lost[:n_lost], source.rows, source.voters),
                anchor,
                space.lost_block,
            )
            add_potentials(team, space.lost_block, n_lost, block, count, -1.0, space.tree)

        # Step 3: remove those of positive energy in the frame; or, by default, only the least bound of them.
        core_share = max(core_fraction, rule.min_core / n_bound)
        velocity = find_frame(team, rule, core_share, particles.hubble, count, space)
        n_unbound = find_energies(team, count, velocity, space)
        converged = n_bound - n_unbound >= rule.precision * n_bound
        limit = 0.0
        if rule.frame == GRADUAL and not converged:
            limit = limit_of_least_bound(team, count, n_bound, n_unbound, velocity, space)
        _shed(team, count, limit, source.members, space)
        n_lost = close_up(space.lost, space.lengths, count)
        n_bound -= n_lost
        if iteration < len(space.iterations):
            _record(iteration, n_bound, count, space)
        iteration += 1

        # Step 4: stop with no subhalo, stop with these, or repeat.
        if n_bound < rule.min_bound:
            return Remnant(ZERO, count, anchor, iteration)
        if converged:
            break
        if n_bound < REFRESH_BELOW * count:
            _keep_remaining(source.members, space)
            source = Source(source.members[:n_bound], source.rows, source.voters)
            count, n_lost = n_bound, ZERO

    _energy_keys(team, count, source.members, space)
    sort(team, space.keys, n_bound, space.spare_keys)
    members_of_keys(team, n_bound, space.keys, source.members)
    return Remnant(n_bound, count, anchor, iteration)
