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
from hbt_db.engine.state import VOTER, VOTERS
from hbt_db.engine.structure import ANCHOR, FRAME_VELOCITY, M_BOUND
from hbt_db.engine.unbind_small import Scratch
from hbt_db.gravity.layout import DEPTH, GROUP, MASS
from hbt_db.gravity.pairs import add_softened
from hbt_db.gravity.tree import copy_particles
from hbt_db.jit import bare_kernel

_SAMPLE = 480  # particles that stand for a larger source
_ROOM = _SAMPLE + GROUP
assert GROUP >= VOTERS
_FIRST_STEP = 0.3  # in units of the root mean depth, which is about the circular velocity
_ROUNDS = 2


class Trials(NamedTuple):
    pairs: F32  # [j, i]: the depth at i due to j, times G
    energies: F32
    sample: I32
    is_voter: Bools
    frames: F64
    best: F64  # voters kept, mass kept, velocity

    @classmethod
    def new(cls) -> "tuple[Trials, Scratch]":
        trials = cls(
            np.empty((_ROOM, _ROOM + 16), np.float32),
            np.empty(_ROOM, np.float32),
            np.empty(_ROOM, np.int32),
            np.empty(_ROOM, bool),
            np.empty((3, 4)),
            np.empty(5),
        )
        return trials, Scratch.up_to(_ROOM)


@bare_kernel
def _tabulate(block: F32, count: int, tree: F32, pick: I32, pairs: F32) -> None:
    copy_particles(block, count, np.int64(0), count, tree)
    width = np.uint64((count + GROUP - 1) // GROUP * GROUP)
    for j in range(count):
        pick[0], row = j, pairs[j]
        tree[j, MASS] *= np.float32(G)
        for i in range(width):
            row[i] = 0
        for first in range(0, count, GROUP):
            add_softened(row[first:], block, first, tree, pick, 1, 1, first)
        for i in range(width):
            block[DEPTH, i] += row[i]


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
def search_frames(
    bodies: Bodies,
    rows: I32,
    former: I32,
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
    block, frames, best, zero = scratch.block, trials.frames, trials.best, np.int64(0)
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
        # Start from the motions of the old core, of all that was bound, and of the whole source.
        for k in range(frames.size):
            frames[k // 4, k % 4] = 0
        for i in range(count):
            block[MASS, i] *= 1 if trials.is_voter[i] else stride
            for k in range(0 if trials.is_voter[i] else 1 if former[trials.sample[i]] == source else 2, 3):
                frames[k, 3] += block[MASS, i]
                for axis in range(3):
                    frames[k, axis] += np.float64(block[MASS, i]) * block[VX + axis, i]
        _tabulate(block, count, scratch.tree, scratch.lost, trials.pairs)
        best[0], enough, mean_depth = -1, enough_voters[source], 0.0
        for k in range(3):
            if frames[k, 3] > 0:
                vx, vy, vz = (
                    frames[k, 0] / frames[k, 3],
                    frames[k, 1] / frames[k, 3],
                    frames[k, 2] / frames[k, 3],
                )
                _try(block, count, trials, enough, vx, vy, vz)
        for i in range(count):
            mean_depth += block[DEPTH, i] / count
        step = _FIRST_STEP * np.sqrt(mean_depth)
        for _ in range(_ROUNDS):
            for k in range(6):
                move = step if k % 2 else -step
                _try(
                    block,
                    count,
                    trials,
                    enough,
                    best[2] + move * (k < 2),
                    best[3] + move * (k // 2 == 1),
                    best[4] + move * (k > 3),
                )
            step /= 2
        sums[M_BOUND] = best[1]
        for axis in range(3):
            sums[FRAME_VELOCITY + axis] = best[2 + axis]
