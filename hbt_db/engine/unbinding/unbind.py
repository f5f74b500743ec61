"""Appendix A: removes the particles of positive energy, again and again.

A kernel that calls `unbind` runs it on its own thread. Python calls it for a large source, with a team.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, I32, U64, Record
from hbt_db.compute.chunks import CHUNK, Helpers, close_up, in_chunks, rearrange
from hbt_db.compute.jit import ZERO, bare_kernel, either_way, span, unsigned
from hbt_db.compute.sorting import LOW_HALF, float_key, sort
from hbt_db.engine.particle_table import ParticleTable
from hbt_db.engine.unbinding.block import ENERGY, Source, Vector, find_anchor, load, remains
from hbt_db.engine.unbinding.energies import find_energies
from hbt_db.engine.unbinding.frames import Frame, find_frame
from hbt_db.engine.unbinding.least_bound_first import find_voter_columns, limit_of_least_bound
from hbt_db.engine.unbinding.workspace import GRADUAL, REFRESH_BELOW, Rule, Workspace
from hbt_db.spatial.gravity.curve import curve_order
from hbt_db.spatial.gravity.layout import MASS, POTENTIAL
from hbt_db.spatial.gravity.potential import add_potentials
from hbt_db.spatial.gravity.tree import DIRECT_LIMIT


class Remnant(NamedTuple):
    """The self-bound part of a source, which the workspace's block still holds."""

    n_bound: int  # 0 if no subhalo is found
    n_columns: int  # of the block, among which the bound particles lie
    anchor: Vector
    n_iterations: int


@in_chunks
def _shed(start: int, stop: int, limit: float, members: I32, space: Workspace) -> None:
    """Strike out the particles whose energy is above the limit, and list them."""
    block = space.block
    n_lost = 0
    for k in span(start, stop):
        if block[ENERGY, k] > np.float32(limit):
            space.lost[start + n_lost] = members[k]
            n_lost += 1
            block[MASS, k] = 0
            block[POTENTIAL, k] = -np.inf
    space.lengths[start // CHUNK] = n_lost


@bare_kernel
def _drop_unbound(block: F32, count: int, members: I32) -> None:
    kept = 0
    for k in span(0, count):
        members[unsigned(kept)] = members[k]
        kept += remains(block, k)


@bare_kernel
def _record(iteration: Record, block: F32, count: int, frame: Frame) -> None:
    for k in range(count):
        iteration.n_bound += remains(block, k)
        iteration.m_bound += block[MASS, k]
    for axis in range(3):
        iteration.position[axis] = frame.position[axis]
        iteration.velocity[axis] = frame.velocity[axis]


@in_chunks
def _energy_keys(start: int, stop: int, members: I32, space: Workspace) -> None:
    """List keys that sort the bound particles by energy, and then by ID."""
    n = 0
    for k in span(start, stop):
        space.keys[unsigned(start + n)] = float_key(space.block[ENERGY, k]) | unsigned(members[k])
        n += remains(space.block, k)
    space.lengths[start // CHUNK] = n


@in_chunks
def _members_of_keys(start: int, stop: int, keys: U64, members: I32) -> None:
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
    members, block = source.members, space.block
    count = n_bound = len(members)
    if n_bound < rule.min_bound:
        return Remnant(ZERO, ZERO, (0.0, 0.0, 0.0), ZERO)
    anchor = find_anchor(particles, source)
    if count > DIRECT_LIMIT:
        load(team, count, particles, source, anchor, block)
        curve_order(team, block, count, space.keys, space.spare_keys)
        rearrange(team, members, space.keys, space.lost)

    n_lost = iteration = ZERO
    while True:
        # Step 2: the potential of the particles that remain.
        if n_lost == 0:
            load(team, count, particles, source, anchor, block)
            add_potentials(team, block, count, block, count, 1.0, space.tree)
            find_voter_columns(source, count, space.voter_columns)
        else:
            load(
                team,
                n_lost,
                particles,
                Source(space.lost, source.rows, source.voters),
                anchor,
                space.lost_block,
            )
            add_potentials(team, space.lost_block, n_lost, block, count, -1.0, space.tree)

        # Step 3: remove those of positive energy in the frame; or, by default, only the least bound of them.
        core_share = max(core_fraction, rule.min_core / n_bound)
        frame = find_frame(team, rule, core_share, particles.hubble, count, space)
        n_unbound = find_energies(team, count, frame.velocity, space)
        converged = n_bound - n_unbound >= rule.precision * n_bound
        limit = 0.0
        if rule.frame == GRADUAL and not converged:
            limit = limit_of_least_bound(team, count, n_bound, n_unbound, frame.velocity, space)
        _shed(team, count, limit, members, space)
        n_lost = close_up(space.lost, space.lengths, count)
        if iteration < len(space.iterations):
            _record(space.iterations[iteration], block, count, frame)
        iteration += 1

        # Step 4: stop with no subhalo, stop with these, or repeat.
        n_bound -= n_lost
        if n_bound < rule.min_bound:
            return Remnant(ZERO, count, anchor, iteration)
        if converged:
            break
        if n_bound < REFRESH_BELOW * count:
            _drop_unbound(block, count, members)
            count = n_bound
            n_lost = ZERO

    _energy_keys(team, count, members, space)
    close_up(space.keys, space.lengths, count)
    sort(team, space.keys, n_bound, space.spare_keys)
    _members_of_keys(team, n_bound, space.keys, members)
    return Remnant(n_bound, count, anchor, iteration)
