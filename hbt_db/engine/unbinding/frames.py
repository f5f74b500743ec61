"""The frame in which kinetic energy is measured: the core's, or another of those in section 2.2."""

import numpy as np

from hbt_db.compute.arrays import F32, F64
from hbt_db.compute.chunks import CHUNK, Helpers, count_chunks, in_chunks, total_length
from hbt_db.compute.jit import bare_kernel, either_way, inline, unsigned
from hbt_db.compute.lanes import LANES, Lanes, read, spread, total, where, write
from hbt_db.compute.sorting import float_key, key_float, select
from hbt_db.engine.unbinding.block import ENERGY, MOTION, THERMAL, Vector, remains
from hbt_db.engine.unbinding.workspace import CENTRE_OF_POTENTIAL, CORE, MINIMUM_POTENTIAL, Rule, Workspace
from hbt_db.model.constants import G
from hbt_db.spatial.gravity.layout import MASS, POTENTIAL, VX, VY, VZ, X

_CORE_SAMPLE = 16384  # particles from which the edge of a larger source's core is estimated


@bare_kernel
def _edge_of_core(count: int, core_fraction: float, space: Workspace) -> float:
    """The potential that this share of the remaining particles reaches."""
    n = 0
    for k in range(0, count, count // _CORE_SAMPLE + 1):
        space.keys[unsigned(n)] = float_key(space.block[POTENTIAL, unsigned(k)]) | unsigned(k)
        n += remains(space.block, unsigned(k))
    if n == 0:
        return -np.inf
    n_core = min(n, max(1, int(core_fraction * n + 0.5)))
    return np.float64(key_float(select(space.keys, n, n - n_core, space.spare_keys)))


@inline
def _weights(block: F32, k: int, edge: float, by_potential: bool) -> Lanes:
    potential = read(block, POTENTIAL, k)
    return read(block, MASS, k) * where(potential < edge, 0.0, G * potential if by_potential else spread(1.0))


@in_chunks
def _sum_motion(start: int, stop: int, block: F32, edge: float, by_potential: bool, sums: F64) -> None:
    """About the first particle, so that single precision serves however fast they all move."""
    weight = spread(0.0)
    for k in range(start, stop, LANES):
        weight = weight + _weights(block, k, edge, by_potential)
    sums[start // CHUNK, MASS, MASS] = total(weight)
    for row in MOTION:
        moment = spread(0.0)
        for k in range(start, stop, LANES):
            moment = moment + _weights(block, k, edge, by_potential) * (read(block, row, k) - block[row, 0])
        sums[start // CHUNK, MASS, row] = total(moment)


@inline
def sum_of_chunks(sums: F64, count: int, first_row: int, second_row: int) -> float:
    whole = 0.0
    for chunk in range(count_chunks(count)):
        whole += sums[chunk, first_row, second_row]
    return whole


@bare_kernel
def _take_means(count: int, space: Workspace) -> None:
    weight = max(sum_of_chunks(space.sums, count, MASS, MASS), 1e-300)
    for row in MOTION:
        space.frame[row] = space.block[row, 0] + sum_of_chunks(space.sums, count, MASS, row) / weight


@either_way
def follow_centre_of_mass(team: Helpers, count: int, space: Workspace) -> None:
    _sum_motion(team, count, space.block, -np.inf, False, space.sums)
    _take_means(count, space)


@bare_kernel
def _move_to_deepest(count: int, hubble: float, space: Workspace) -> None:
    """The frame keeps its peculiar velocity."""
    block, deepest = space.block, 0
    for k in range(count):
        if block[POTENTIAL, k] > block[POTENTIAL, deepest]:
            deepest = k
    for axis in range(3):
        space.frame[VX + axis] += hubble * (block[X + axis, deepest] - space.frame[X + axis])
        space.frame[X + axis] = block[X + axis, deepest]


@either_way
def find_frame(
    team: Helpers, rule: Rule, core_fraction: float, hubble: float, count: int, space: Workspace
) -> Vector:
    """Appendix A, steps 2 and 3: set the frame to that of the lowest-potential core. Returns its velocity."""
    edge = 0.0 if rule.frame == CENTRE_OF_POTENTIAL else -np.inf
    if rule.frame == CORE:
        edge = _edge_of_core(count, core_fraction, space)
    _sum_motion(team, count, space.block, edge, rule.frame == CENTRE_OF_POTENTIAL, space.sums)
    _take_means(count, space)
    if rule.frame == MINIMUM_POTENTIAL:
        _move_to_deepest(count, hubble, space)
    return space.frame[VX], space.frame[VY], space.frame[VZ]


@in_chunks
def _set_energies(start: int, stop: int, velocity: Vector, space: Workspace) -> None:
    block, n_unbound = space.block, spread(0.0)
    for k in range(start, stop, LANES):
        x, y, z = (
            read(block, VX, k) - velocity[0],
            read(block, VY, k) - velocity[1],
            read(block, VZ, k) - velocity[2],
        )
        potential = read(block, POTENTIAL, k)
        energy = 0.5 * (x * x + y * y + z * z) + read(block, THERMAL, k) - G * potential
        energy = where(potential > -np.inf, energy, -np.inf)  # so that none is removed twice
        write(block, ENERGY, k, energy)
        n_unbound = n_unbound + where(energy > 0.0, 1.0, 0.0)
    space.lengths[start // CHUNK] = total(n_unbound)


@either_way
def find_energies(team: Helpers, count: int, velocity: Vector, space: Workspace) -> int:
    """Set the energies in a frame that moves at this velocity, and count those that are positive."""
    _set_energies(team, count, velocity, space)
    return total_length(space.lengths, count)
