"""Looks for the frame in which most of a source stays bound.

Just after a tidal shock, or in a merger, a core does not move with its envelope. Unbinding in the
core's frame then runs away, and the mass comes back a snapshot later. For a fixed frame the self-bound
set is unique, so trial frames can be compared fairly; a table of pair potentials makes each trial cheap.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.arrays import F32, F64, I32, I64, U8, Bools
from hbt_db.constants import G
from hbt_db.engine.binding import THERMAL, VX, VY, VZ, find_anchor, load
from hbt_db.engine.bodies import Bodies
from hbt_db.engine.state import VOTER
from hbt_db.engine.structure import ANCHOR, FRAME_VELOCITY, M_BOUND
from hbt_db.engine.unbind_small import Scratch
from hbt_db.gravity.layout import DEPTH, GROUP, LEAF, MASS
from hbt_db.gravity.pairs import add_leaves
from hbt_db.gravity.tree import Walk, load_group
from hbt_db.jit import bare_kernel, inline

_SAMPLE = 992  # particles that stand for a larger source
_ROOM = _SAMPLE + GROUP  # with the voters, in whole groups
_STEPS = (0.3, 0.15)  # in units of the root mean depth, which is about the circular velocity
_DIRECTIONS = ((1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1))


class Trials(NamedTuple):
    pairs: F32  # [j, i]: the depth at i due to j, times G
    energies: F32
    depths: F32
    sample: I32
    is_voter: Bools
    best: F64  # voters kept, mass kept, velocity

    @classmethod
    def new(cls) -> "tuple[Trials, Scratch]":
        trials = cls(
            np.empty((_ROOM, _ROOM + 16), np.float32),
            np.empty(_ROOM, np.float32),
            np.empty(_ROOM, np.float32),
            np.empty(_ROOM, np.int32),
            np.empty(_ROOM, bool),
            np.empty(5),
        )
        return trials, Scratch.up_to(_ROOM)


@bare_kernel
def _tabulate(block: F32, count: int, walk: Walk, pairs: F32) -> None:
    group, leaf = walk.group, walk.lists[0]
    for first in range(0, count, GROUP):
        load_group(block, first, min(first + GROUP, count), group)
        for k in range(GROUP):
            block[DEPTH, first + k] = 0
        for j in range(count):
            leaf[0] = j // LEAF
            add_leaves(group, np.inf, block, leaf, 1, j, j + 1, first)
            for k in range(GROUP):
                i = np.uint64(first + k)
                pairs[np.uint64(j), i] = depth = np.float32(G) * group[DEPTH, k]
                block[DEPTH, i] += depth
                group[DEPTH, k] = 0


@bare_kernel
def _try(block: F32, count: int, trials: Trials, enough_voters: int, vx: float, vy: float, vz: float) -> None:
    """Unbind in this frame, and keep it if it is the best: first by the core it holds, then by mass."""
    energies, best = trials.energies, trials.best
    width, mass, voters = np.uint64((count + GROUP - 1) // GROUP * GROUP), 0.0, 0
    for i in range(width):
        dx, dy, dz = (
            block[VX, i] - np.float32(vx),
            block[VY, i] - np.float32(vy),
            block[VZ, i] - np.float32(vz),
        )
        energies[i] = np.float32(0.5) * (dx * dx + dy * dy + dz * dz) + block[THERMAL, i] - block[DEPTH, i]
    for i in range(np.uint64(count)):
        mass, voters = mass + block[MASS, i], voters + trials.is_voter[i]
    changed = True
    while changed:
        changed = False
        for j in range(np.uint64(count)):
            if energies[j] > 0:
                changed, energies[j] = True, -np.inf
                mass, voters = mass - block[MASS, j], voters - trials.is_voter[j]
                if (min(voters, enough_voters), mass) <= (best[0], best[1]):
                    return
                for i in range(width):
                    energies[i] += trials.pairs[j, i]
    if (min(voters, enough_voters), mass) > (best[0], best[1]):
        best[0], best[1], best[2], best[3], best[4] = min(voters, enough_voters), mass, vx, vy, vz


@bare_kernel
def _peel(block: F32, count: int, trials: Trials, enough_voters: int, patience: float) -> None:
    """Try the frame reached by shedding the least bound and moving to the rest's centre of mass, in turns."""
    energies, depths, width = trials.energies, trials.depths, np.uint64((count + GROUP - 1) // GROUP * GROUP)
    for i in range(width):
        depths[i] = block[DEPTH, i]
    while True:
        mass = vx = vy = vz = highest = 0.0
        for i in range(np.uint64(count)):
            m = np.float64(block[MASS, i]) * (depths[i] > -np.inf)
            mass, vx, vy, vz = mass + m, vx + m * block[VX, i], vy + m * block[VY, i], vz + m * block[VZ, i]
        if mass == 0:
            return
        vx, vy, vz = vx / mass, vy / mass, vz / mass
        for i in range(np.uint64(count)):
            kinetic = 0.5 * ((block[VX, i] - vx) ** 2 + (block[VY, i] - vy) ** 2 + (block[VZ, i] - vz) ** 2)
            energies[i] = kinetic + block[THERMAL, i] - depths[i] if depths[i] > -np.inf else 0
            highest = max(highest, energies[i])
        if highest == 0:
            _try(block, count, trials, enough_voters, vx, vy, vz)
            return
        for j in range(np.uint64(count)):
            if energies[j] > patience * highest:
                depths[j] = -np.inf
                for i in range(width):
                    depths[i] -= trials.pairs[j, i]


@inline
def _climb(
    block: F32, count: int, former: I32, owner: I32, source: int, enough_voters: int, trials: Trials
) -> None:
    """Start from the motion of the old core, of what was or is bound, or of all; then try steps."""
    best, mean_depth = trials.best, 0.0
    best[0] = -1
    for start in range(4):
        mass = vx = vy = vz = 0.0
        for i in range(count):
            member = trials.sample[i]
            counts = (trials.is_voter[i], former[member] == source, owner[member] == source, True)[start]
            m = np.float64(block[MASS, i]) * counts
            mass, vx, vy, vz = mass + m, vx + m * block[VX, i], vy + m * block[VY, i], vz + m * block[VZ, i]
        if mass > 0:
            _try(block, count, trials, enough_voters, vx / mass, vy / mass, vz / mass)
    for patience in (0.0, 0.6):
        _peel(block, count, trials, enough_voters, patience)
    for i in range(count):
        mean_depth += block[DEPTH, i] / count
    for share in _STEPS:
        step = share * np.sqrt(mean_depth)
        for x, y, z in _DIRECTIONS:
            _try(
                block,
                count,
                trials,
                enough_voters,
                best[2] + step * x,
                best[3] + step * y,
                best[4] + step * z,
            )


@bare_kernel
def search_frames(
    bodies: Bodies,
    rows: I32,
    former: I32,
    owner: I32,
    flags: U8,
    candidates: I32,
    offsets: I64,
    sources: I64,
    enough_voters: I64,
    all_sums: F64,
    trials: Trials,
    scratch: Scratch,
) -> None:
    """Record each source's best frame in its sums, with the mass that it promises."""
    block, zero = scratch.block, np.int64(0)
    for source in sources:
        members, sums = candidates[offsets[source] : offsets[source + 1]], all_sums[source]
        stride, count = (len(members) - 1) // _SAMPLE + 1, zero
        for k in range(len(members)):
            votes = flags[members[k]] & VOTER != 0 and former[members[k]] == source
            if votes or k % stride == 0:
                trials.sample[count], trials.is_voter[count] = members[k], votes
                count += 1
        find_anchor(bodies, rows, members, len(members), sums[ANCHOR:])
        load(bodies, rows, trials.sample, zero, count, sums[ANCHOR:], block)
        for i in range(count):
            block[MASS, i] *= 1 if trials.is_voter[i] else stride
        _tabulate(block, count, scratch.walk, trials.pairs)
        _climb(block, count, former, owner, source, enough_voters[source], trials)
        sums[M_BOUND] = trials.best[1]
        for axis in range(3):
            sums[FRAME_VELOCITY + axis] = trials.best[2 + axis]
