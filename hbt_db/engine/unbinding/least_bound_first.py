"""Gradual unbinding, which takes the place of the paper's core (`frame=gradual`).

Just after a tidal shock, or in a merger, a core does not move with its envelope, and removing all that
is unbound in one frame can run away. So an iteration removes only the least bound tenth, and the frame
follows the centre of mass of the rest. While that frame would unbind most of the particles, or most of the
voters, it is the frame of the source's debris, and the iteration is judged from the voters' own motion.
"""

import numpy as np

from hbt_db.compute.arrays import F32, I64
from hbt_db.compute.chunks import CHUNK, Helpers, close_up, in_chunks
from hbt_db.compute.jit import bare_kernel, either_way, span, unsigned
from hbt_db.compute.lanes import LANES, any_of, read
from hbt_db.compute.sorting import find_sorted, float_key, key_float, select
from hbt_db.engine.unbinding.block import ENERGY, Source, Vector, remains
from hbt_db.engine.unbinding.frames import find_energies
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.spatial.gravity.layout import MASS, VX, VY, VZ

SHARE_PER_ITERATION = 0.1
# A few very fast particles drag the frame, so those with under this share of their energy wait for the next.
_BARELY_UNBOUND = 0.02


@bare_kernel
def find_voter_columns(source: Source, columns: I64) -> None:
    """Where the voters are in the block; -1 for the rest of `columns`."""
    columns[:] = -1
    for v, voter in enumerate(source.voters):
        column = find_sorted(source.members, voter)
        columns[v] = column if source.members[column] == voter else -1


@bare_kernel
def _look_at_voters(block: F32, columns: I64) -> tuple[int, int, Vector]:
    """How many have not been removed, how many of those are unbound, and their velocity."""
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
    return n_left, n_unbound, (vx / mass, vy / mass, vz / mass)


@in_chunks
def _list_unbound(start: int, stop: int, space: Workspace) -> None:
    """As keys that sort by energy."""
    n = 0
    for first in range(start, stop, LANES):
        if any_of(read(space.block, ENERGY, first) > 0.0):
            for k in span(first, min(first + LANES, stop)):
                space.keys[unsigned(start + n)] = float_key(space.block[ENERGY, k]) | k
                n += space.block[ENERGY, k] > 0
    space.lengths[start // CHUNK] = n


@bare_kernel
def _choose_limit(count: int, n_most: int, space: Workspace) -> float:
    n_unbound = close_up(space.keys, space.lengths, count)
    highest = space.keys[0]
    for k in span(0, n_unbound):
        highest = max(highest, space.keys[k])
    limit = _BARELY_UNBOUND * key_float(highest)
    if n_unbound > n_most:
        last_to_go = key_float(select(space.keys, n_unbound, n_unbound - n_most, space.spare_keys))
        limit = max(limit, np.nextafter(last_to_go, np.float32(0)))
    return limit


@either_way
def limit_of_least_bound(
    team: Helpers, count: int, n_left: int, n_unbound: int, velocity: Vector, space: Workspace
) -> float:
    """The energy above which particles go in this iteration. `velocity` is that of the centre of mass."""
    n_voters, n_unbound_voters, their_velocity = _look_at_voters(space.block, space.voter_columns)
    is_debris = 2 * n_unbound > n_left or 2 * n_unbound_voters > n_voters
    if is_debris and n_voters > 0 and find_energies(team, count, their_velocity, space) == 0:
        find_energies(team, count, velocity, space)
    _list_unbound(team, count, space)
    return _choose_limit(count, max(1, int(SHARE_PER_ITERATION * n_left)), space)
