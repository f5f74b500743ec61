"""The frame in which kinetic energy is measured: the core's, or another of those in section 2.2."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, U64, Records
from hbt_db.compute.chunks import CHUNK, Helpers, count_chunks, in_chunks
from hbt_db.compute.jit import bare_kernel, either_way, span, unsigned
from hbt_db.compute.sorting import float_key, key_float, select
from hbt_db.engine.unbinding.block import VX, VY, VZ, Vector, remains
from hbt_db.engine.unbinding.workspace import CENTRE_OF_POTENTIAL, CORE, MINIMUM_POTENTIAL, Rule, Workspace
from hbt_db.spatial.gravity.layout import MASS, POTENTIAL, X, Y, Z

_CORE_SAMPLE = 16384  # particles from which the edge of a larger source's core is estimated


class Frame(NamedTuple):
    """In the coordinates of the block."""

    position: Vector
    velocity: Vector


@bare_kernel
def _edge_of_core(block: F32, count: int, core_fraction: float, keys: U64, spare_keys: U64) -> float:
    """The potential that this share of the remaining particles reaches."""
    n = 0
    for k in range(0, count, count // _CORE_SAMPLE + 1):
        keys[unsigned(n)] = float_key(block[POTENTIAL, unsigned(k)]) | unsigned(k)
        n += remains(block, unsigned(k))
    if n == 0:
        return -np.inf
    n_core = min(n, max(1, int(core_fraction * n + 0.5)))
    return np.float64(key_float(select(keys, n, n - n_core, spare_keys)))


@in_chunks
def _sum_motion(start: int, stop: int, block: F32, by_potential: bool, edge: float, sums: Records) -> None:
    total = x = y = z = vx = vy = vz = 0.0
    for k in span(start, stop):
        potential = np.float64(block[POTENTIAL, k])
        share = max(potential, 0.0) if by_potential else np.float64(potential >= edge)
        weight = share * block[MASS, k]
        total += weight
        x, y, z = x + weight * block[X, k], y + weight * block[Y, k], z + weight * block[Z, k]
        vx, vy, vz = vx + weight * block[VX, k], vy + weight * block[VY, k], vz + weight * block[VZ, k]
    chunk = sums[start // CHUNK]
    chunk.mass = total
    for axis in range(3):
        chunk.position[axis] = (x, y, z)[axis]
        chunk.velocity[axis] = (vx, vy, vz)[axis]


@bare_kernel
def mean_motion(sums: Records, count: int) -> Frame:
    total = x = y = z = vx = vy = vz = 0.0
    for chunk in sums[: count_chunks(count)]:
        total += chunk.mass
        x, y, z = x + chunk.position[0], y + chunk.position[1], z + chunk.position[2]
        vx, vy, vz = vx + chunk.velocity[0], vy + chunk.velocity[1], vz + chunk.velocity[2]
    total = max(total, 1e-300)
    return Frame((x / total, y / total, z / total), (vx / total, vy / total, vz / total))


@bare_kernel
def _at_minimum_potential(block: F32, count: int, mean: Frame, hubble: float) -> Frame:
    """The same peculiar velocity, at the deepest particle."""
    deepest = 0
    for k in range(count):
        if block[POTENTIAL, k] > block[POTENTIAL, deepest]:
            deepest = k
    x, y, z = np.float64(block[X, deepest]), np.float64(block[Y, deepest]), np.float64(block[Z, deepest])
    vx = mean.velocity[0] + hubble * (x - mean.position[0])
    vy = mean.velocity[1] + hubble * (y - mean.position[1])
    vz = mean.velocity[2] + hubble * (z - mean.position[2])
    return Frame((x, y, z), (vx, vy, vz))


@either_way
def find_frame(
    team: Helpers, rule: Rule, core_fraction: float, hubble: float, count: int, space: Workspace
) -> Frame:
    """Appendix A, steps 2 and 3: the centre of mass and mean velocity of the lowest-potential core."""
    edge = -np.inf
    if rule.frame == CORE:
        edge = _edge_of_core(space.block, count, core_fraction, space.keys, space.spare_keys)
    _sum_motion(team, count, space.block, rule.frame == CENTRE_OF_POTENTIAL, edge, space.moments)
    frame = mean_motion(space.moments, count)
    if rule.frame == MINIMUM_POTENTIAL:
        return _at_minimum_potential(space.block, count, frame, hubble)
    return frame
