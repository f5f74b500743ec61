"""Looks for the frame in which most of a source stays bound.

Just after a tidal shock, or in a merger, a core does not move with its envelope. Unbinding in the
core's frame then runs away, and the mass comes back a snapshot later. For a fixed frame the self-bound
set is unique, so trial frames can be compared fairly; a table of pair potentials makes each trial cheap.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, I64, U8, Bools
from hbt_db.compute.jit import bare_kernel, inline
from hbt_db.engine.binding import THERMAL, VX, VY, VZ, find_anchor, load
from hbt_db.engine.bodies import Bodies
from hbt_db.engine.state import VOTER
from hbt_db.engine.structure import ANCHOR, FRAME_VELOCITY, M_BOUND
from hbt_db.engine.unbind_small import Scratch
from hbt_db.gravity.layout import DEPTH, GROUP, MASS
from hbt_db.gravity.pairs import add_and_tabulate
from hbt_db.gravity.tree import Walk, load_group
from hbt_db.model.constants import G

_SAMPLE = 992  # particles that stand for a larger source
_ROOM = _SAMPLE + GROUP  # with the voters, in whole groups
_STEPS = (0.3, 0.15)  # in units of the root mean depth, which is about the circular velocity
_DIRECTIONS = ((1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1))


class Trials(NamedTuple):
    pairs: F32  # [j, i]: the depth at i due to j
    energies: F32
    depths: F32
    sample: I32
    lost: I32
    is_voter: Bools
    whole: F64  # voters, mass and momentum of the sample
    best: F64  # voters kept, mass kept, velocity

    @classmethod
    def new(cls) -> "tuple[Trials, Scratch]":
        trials = cls(
            np.empty((_ROOM, _ROOM + 16), np.float32),
            np.empty(_ROOM, np.float32),
            np.empty(_ROOM, np.float32),
            np.empty(_ROOM, np.int32),
            np.empty(_ROOM, np.int32),
            np.empty(_ROOM, bool),
            np.empty(5),
            np.empty(5),
        )
        scratch = Scratch.up_to(_ROOM)
        scratch.block.fill(0)  # loops run on to whole groups, and stray denormals would slow them
        return trials, scratch


@bare_kernel
def _tabulate(block: F32, count: int, walk: Walk, pairs: F32) -> None:
    """Fill in the pairs, and the block's depths times G."""
    group = walk.group
    for first in range(0, count, GROUP):
        reach = 1.001 / load_group(block, first, min(first + GROUP, count), group)
        add_and_tabulate(group, reach, block, count, first, pairs)
        for k in range(GROUP):
            block[DEPTH, first + k] = np.float32(G) * group[DEPTH, k]


@bare_kernel
def _take_away(trials: Trials, n_lost: int, width: np.uint64, sign: int, values: F32) -> None:
    """Add `sign` times the depths due to the lost particles, four at a time."""
    pairs, lost, factor = trials.pairs, trials.lost, np.float32(sign * G)
    for k in range(0, n_lost - 3, 4):
        a, b, c, d = pairs[lost[k]], pairs[lost[k + 1]], pairs[lost[k + 2]], pairs[lost[k + 3]]
        for i in range(width):
            values[i] += factor * ((a[i] + b[i]) + (c[i] + d[i]))
    for k in range(n_lost & ~3, n_lost):
        a = pairs[lost[k]]
        for i in range(width):
            values[i] += factor * a[i]


@bare_kernel
def _set_energies(
    block: F32, width: np.uint64, depths: F32, vx: float, vy: float, vz: float, out: F32
) -> None:
    ux, uy, uz = np.float32(vx), np.float32(vy), np.float32(vz)
    for i in range(width):
        dx, dy, dz = block[VX, i] - ux, block[VY, i] - uy, block[VZ, i] - uz
        out[i] = np.float32(0.5) * (dx * dx + dy * dy + dz * dz) + block[THERMAL, i] - depths[i]


@inline
def _list_above(energies: F32, count: int, limit: float, lost: I32) -> int:
    n_lost = 0
    for i in range(np.uint64(count)):
        lost[np.uint64(n_lost)] = i
        n_lost += energies[i] > np.float32(limit)
    return n_lost


@bare_kernel
def _try(block: F32, count: int, trials: Trials, enough_voters: int, vx: float, vy: float, vz: float) -> None:
    """Unbind in this frame, and keep it if it is the best: first by the core it holds, then by mass."""
    energies, best, width = trials.energies, trials.best, np.uint64((count + GROUP - 1) // GROUP * GROUP)
    voters, mass = trials.whole[0], trials.whole[1]
    _set_energies(block, width, block[DEPTH], vx, vy, vz, energies)
    while True:
        n_lost = _list_above(energies, count, 0.0, trials.lost)
        if n_lost == 0:
            break
        for j in trials.lost[:n_lost]:
            energies[j], mass, voters = -np.inf, mass - block[MASS, j], voters - trials.is_voter[j]
        if (min(voters, enough_voters), mass) <= (best[0], best[1]):
            return
        _take_away(trials, n_lost, width, np.int64(1), energies)
    if (min(voters, enough_voters), mass) > (best[0], best[1]):
        best[0], best[1], best[2], best[3], best[4] = min(voters, enough_voters), mass, vx, vy, vz


@bare_kernel
def _peel(block: F32, count: int, trials: Trials, enough_voters: int, patience: float) -> None:
    """Try the frame reached by shedding the least bound and moving to the rest's centre of mass, in turns."""
    energies, depths, width = trials.energies, trials.depths, np.uint64((count + GROUP - 1) // GROUP * GROUP)
    _, mass, px, py, pz = trials.whole
    for i in range(width):
        depths[i] = block[DEPTH, i]
    remaining = count
    while remaining:
        _set_energies(block, width, depths, px / mass, py / mass, pz / mass, energies)
        highest = np.int32(0)  # positive floats order as their bits do, and integer extremes vectorise
        for i in range(np.uint64(count)):
            highest = max(highest, np.float32(energies[i]).view(np.int32))
        n_lost = _list_above(energies, count, patience * np.int32(highest).view(np.float32), trials.lost)
        if n_lost == 0:
            _try(block, count, trials, enough_voters, px / mass, py / mass, pz / mass)
            return
        for j in trials.lost[:n_lost]:
            m, depths[j] = np.float64(block[MASS, j]), np.inf  # so that it is never listed again
            mass, px, py, pz = mass - m, px - m * block[VX, j], py - m * block[VY, j], pz - m * block[VZ, j]
        remaining -= n_lost
        _take_away(trials, n_lost, width, np.int64(-1), depths)


@inline
def _climb(
    block: F32, count: int, former: I32, owner: I32, source: int, enough_voters: int, trials: Trials
) -> None:
    """Start from the motion of the old core, of what was or is bound, or of all; then try steps."""
    best, total_depth = trials.best, 0.0
    best[0], whole = -1, trials.whole
    voters = mass = vx = vy = vz = 0.0
    for i in range(np.uint64(count)):
        m, voters = np.float64(block[MASS, i]), voters + trials.is_voter[i]
        mass, vx, vy, vz = mass + m, vx + m * block[VX, i], vy + m * block[VY, i], vz + m * block[VZ, i]
        total_depth += block[DEPTH, i]
    whole[0], whole[1], whole[2], whole[3], whole[4] = voters, mass, vx, vy, vz
    for start in range(3):
        mass = vx = vy = vz = 0.0
        for i in range(count):
            member = trials.sample[i]
            counts = (trials.is_voter[i], former[member] == source, owner[member] == source)[start]
            m = np.float64(block[MASS, i]) * counts
            mass, vx, vy, vz = mass + m, vx + m * block[VX, i], vy + m * block[VY, i], vz + m * block[VZ, i]
        if mass > 0:
            _try(block, count, trials, enough_voters, vx / mass, vy / mass, vz / mass)
    _try(block, count, trials, enough_voters, whole[2] / whole[1], whole[3] / whole[1], whole[4] / whole[1])
    for patience in (0.0, 0.6):
        _peel(block, count, trials, enough_voters, patience)
    for share in _STEPS:
        step = share * np.sqrt(total_depth / count)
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
