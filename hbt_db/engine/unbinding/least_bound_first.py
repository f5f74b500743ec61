"""Gradual unbinding, which takes the place of the paper's core (`frame=gradual`).

Just after a tidal shock, or in a merger, a core does not move with its envelope, and removing all that
is unbound in one frame can run away. So an iteration removes only the least bound tenth, and the frame
follows the centre of mass of the rest. While that frame would unbind most of the particles, or most of the
voters, it is the frame of the source's debris, and the iteration is judged from the voters' own motion.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, I64
from hbt_db.compute.chunks import Helpers
from hbt_db.compute.jit import bare_kernel, either_way, span, unsigned
from hbt_db.compute.sorting import float_key, key_float, select
from hbt_db.engine.unbinding.block import ENERGY, VX, VY, VZ, Source, Vector, remains
from hbt_db.engine.unbinding.energies import find_energies
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.spatial.gravity.layout import MASS

SHARE_PER_ITERATION = 0.1
# A few very fast particles drag the frame, so those with under this share of their energy wait for the next.
_BARELY_UNBOUND = 0.02


class _Voters(NamedTuple):
    """Those that have not been removed."""

    n_left: int
    n_unbound: int
    velocity: Vector


@bare_kernel
def find_voter_columns(source: Source, count: int, columns: I64) -> None:
    """Where the voters are in the block; -1 for the rest of `columns`."""
    for v in range(len(columns)):
        column = np.int32(-1)
        if v < len(source.voters):
            voter = source.voters[v]
            for k in span(0, count):  # a maximum vectorises, where a search would not
                column = max(column, np.int32(k) if source.members[k] == voter else np.int32(-1))
        columns[v] = column


@bare_kernel
def _look_at_voters(block: F32, columns: I64) -> _Voters:
    n_left = n_unbound = 0
    mass = vx = vy = vz = 0.0
    for k in columns:
        if k >= 0 and remains(block, k):
            n_left += 1
            n_unbound += block[ENERGY, k] > 0
            m = np.float64(block[MASS, k])
            mass += m
            vx, vy, vz = vx + m * block[VX, k], vy + m * block[VY, k], vz + m * block[VZ, k]
    mass = max(mass, 1e-300)
    return _Voters(n_left, n_unbound, (vx / mass, vy / mass, vz / mass))


@bare_kernel
def _energy_below_highest(count: int, n_highest: int, space: Workspace) -> float:
    n_unbound = 0
    for k in span(0, count):
        energy = space.block[ENERGY, k]
        space.keys[unsigned(n_unbound)] = float_key(energy) | unsigned(k)
        n_unbound += energy > 0
    last_to_go = key_float(select(space.keys, n_unbound, n_unbound - n_highest, space.spare_keys))
    return np.float64(np.nextafter(last_to_go, np.float32(0)))


@bare_kernel
def _highest_energy(block: F32, count: int) -> float:
    highest = np.int32(0)  # positive floats order as their bits do, and integer extremes vectorise
    for k in span(0, count):
        highest = max(highest, np.float32(block[ENERGY, k]).view(np.int32))
    return np.float64(np.int32(highest).view(np.float32))


@either_way
def limit_of_least_bound(
    team: Helpers, count: int, n_left: int, n_unbound: int, velocity: Vector, space: Workspace
) -> float:
    """The energy above which particles go in this iteration. `velocity` is that of the centre of mass."""
    voters = _look_at_voters(space.block, space.voter_columns)
    is_debris = 2 * n_unbound > n_left or 2 * voters.n_unbound > voters.n_left
    if is_debris and voters.n_left > 0:
        n_unbound = find_energies(team, count, voters.velocity, space)
        if n_unbound == 0:
            n_unbound = find_energies(team, count, velocity, space)
    n_most = max(1, int(SHARE_PER_ITERATION * n_left))
    limit = _energy_below_highest(count, n_most, space) if n_unbound > n_most else 0.0
    return max(limit, _BARELY_UNBOUND * _highest_energy(space.block, count))
