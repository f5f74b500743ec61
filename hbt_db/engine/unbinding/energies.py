"""Each particle's energy in a frame (appendix A, step 3)."""

import numpy as np

from hbt_db.compute.chunks import CHUNK, Helpers, in_chunks, total_length
from hbt_db.compute.jit import either_way, span
from hbt_db.engine.unbinding.block import ENERGY, THERMAL, VX, VY, VZ, Vector, remains
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.model.constants import G
from hbt_db.spatial.gravity.layout import POTENTIAL


@in_chunks
def _set_energies(start: int, stop: int, velocity: Vector, space: Workspace) -> None:
    block = space.block
    vx, vy, vz = np.float32(velocity[0]), np.float32(velocity[1]), np.float32(velocity[2])
    n_unbound = np.int32(0)
    for k in span(start, stop):
        dx, dy, dz = block[VX, k] - vx, block[VY, k] - vy, block[VZ, k] - vz
        kinetic = np.float32(0.5) * (dx * dx + dy * dy + dz * dz) + block[THERMAL, k]
        energy = kinetic - np.float32(G) * block[POTENTIAL, k]
        energy = energy if remains(block, k) else np.float32(-np.inf)  # so that it is not removed twice
        block[ENERGY, k] = energy
        n_unbound += energy > 0
    space.lengths[start // CHUNK] = n_unbound


@either_way
def find_energies(team: Helpers, count: int, velocity: Vector, space: Workspace) -> int:
    """Set the energies in a frame that moves at this velocity, and count those that are positive."""
    _set_energies(team, count, velocity, space)
    return total_length(space.lengths, count)
