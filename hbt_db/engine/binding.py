"""The passes of one unbinding iteration (appendix A), each over a range of a block of particles.

Lengths are physical and measured from the source's anchor; velocities include the Hubble flow from
it. A particle found unbound keeps its column, with no mass and a depth of minus infinity.
"""

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, U64
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.sorting import float_key
from hbt_db.engine.bodies import Bodies, value_at
from hbt_db.gravity.layout import BLOCK_ROWS, DEPTH, INVERSE_REACH, MASS, X, Y, Z
from hbt_db.model.constants import G

VX, VY, VZ, THERMAL, ENERGY = range(BLOCK_ROWS, BLOCK_ROWS + 5)
ROWS = ENERGY + 1

FRAMES = ("core", "centre_of_mass", "centre_of_potential", "minimum_potential")
CORE, CENTRE_OF_MASS, CENTRE_OF_POTENTIAL, MINIMUM_POTENTIAL, GIVEN = range(5)
FRAME_SUMS = 7  # weighted position and velocity, then the weight

# Subtracting leaves the tree's error in a shrinking potential, so start again below this share.
REFRESH_BELOW = 0.6
LOW_HALF = np.uint64(0xFFFFFFFF)
_ANCHOR_SAMPLE = 32
_CORE_SAMPLE = 16384
_BINS = 512


@bare_kernel
def find_anchor(bodies: Bodies, rows: I32, members: I32, count: int, anchor: F64) -> None:
    """A point amid the members, from which periodic images are unambiguous."""
    stride = count // _ANCHOR_SAMPLE + 1
    for axis in range(3):
        first, total = np.float64(bodies.positions[rows[members[0]], axis]), 0.0
        for i in range(0, count, stride):
            total += nearest_image(bodies.positions[rows[members[i]], axis] - first, bodies.box)
        anchor[axis] = first + total / ((count - 1) // stride + 1)


@bare_kernel
def load(bodies: Bodies, rows: I32, members: I32, start: int, stop: int, anchor: F64, block: F32) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        row = np.uint64(rows[np.uint64(members[i])])
        for axis in range(3):
            x = bodies.scale_factor * nearest_image(bodies.positions[row, axis] - anchor[axis], bodies.box)
            block[X + axis, i] = x
            block[VX + axis, i] = bodies.velocities[row, axis] + bodies.hubble * x
        block[MASS, i] = value_at(bodies.masses, row)
        block[INVERSE_REACH, i] = bodies.inverse_reach[value_at(bodies.types, row)]
        block[THERMAL, i] = value_at(bodies.thermal_energies, row)
        block[DEPTH, i] = 0


@bare_kernel
def core_depth(block: F32, count: int, share: float, scratch: U64) -> float:
    """The depth that this share of the remaining particles reaches; in a large source, of a sample."""
    values = scratch[_BINS:]
    n = 0
    for i in range(0, count, count // _CORE_SAMPLE + 1):
        depth = block[DEPTH, np.uint64(i)]
        values[np.uint64(n)] = float_key(depth) | np.uint64(i)
        n += depth > -np.inf
    if n == 0:
        return -np.inf
    rank = np.int64(n - min(n, max(1, int(share * n + 0.5))))
    while n > 1:  # narrow down to the bin of a histogram that holds this rank
        low = high = values[0]
        for i in range(np.uint64(n)):
            low, high = min(low, values[i]), max(high, values[i])
        shift, bins = np.uint64(0), np.uint64(min(_BINS, n))
        while (high - low) >> shift >= bins:
            shift += np.uint64(1)
        for b in range(bins):
            scratch[b] = 0
        for i in range(np.uint64(n)):
            scratch[(values[i] - low) >> shift] += np.uint64(1)
        chosen = 0
        while rank >= np.int64(scratch[chosen]):
            rank -= np.int64(scratch[chosen])
            chosen += 1
        before, n = n, 0
        for i in range(np.uint64(before)):
            value = values[np.uint64(n)] = values[i]
            n += (value - low) >> shift == np.uint64(chosen)
    return np.float64(block[DEPTH, values[0] & LOW_HALF])


@bare_kernel
def sum_frame(block: F32, start: int, stop: int, frame: int, least_depth: float, sums: F64) -> None:
    x = y = z = vx = vy = vz = total = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        depth = np.float64(block[DEPTH, i])
        weight = max(depth, 0.0) if frame == CENTRE_OF_POTENTIAL else np.float64(depth >= least_depth)
        weight *= block[MASS, i]
        x, y, z = x + weight * block[X, i], y + weight * block[Y, i], z + weight * block[Z, i]
        vx, vy, vz = vx + weight * block[VX, i], vy + weight * block[VY, i], vz + weight * block[VZ, i]
        total += weight
    sums[0], sums[1], sums[2], sums[3], sums[4], sums[5], sums[6] = x, y, z, vx, vy, vz, total


@bare_kernel
def finish_frame(block: F32, count: int, frame: int, hubble: float, given: F64, sums: F64) -> None:
    """Turn the sums into the frame's centre and velocity."""
    for k in range(6):
        sums[k] /= max(sums[6], 1e-300)
    if frame == GIVEN:
        sums[3], sums[4], sums[5] = given[0], given[1], given[2]
    if frame == MINIMUM_POTENTIAL:
        deepest = 0
        for i in range(count):
            if block[DEPTH, i] > block[DEPTH, deepest]:
                deepest = i
        for axis in range(3):
            sums[3 + axis] += hubble * (block[X + axis, deepest] - sums[axis])
            sums[axis] = block[X + axis, deepest]


@bare_kernel
def shed(block: F32, members: I32, start: int, stop: int, frame: F64, lost: I32) -> int:
    """Strike out the particles of positive energy, list them from lost[start], and return their count."""
    vx, vy, vz = np.float32(frame[3]), np.float32(frame[4]), np.float32(frame[5])
    for i in range(np.uint64(start), np.uint64(stop)):
        dx, dy, dz = block[VX, i] - vx, block[VY, i] - vy, block[VZ, i] - vz
        kinetic = np.float32(0.5) * (dx * dx + dy * dy + dz * dz) + block[THERMAL, i]
        block[ENERGY, i] = kinetic - np.float32(G) * block[DEPTH, i]
    count = 0
    for i in range(np.uint64(start), np.uint64(stop)):
        if (block[ENERGY, i] > 0) & (block[DEPTH, i] > -np.inf):
            lost[start + count] = members[i]
            block[MASS, i], block[DEPTH, i] = 0, -np.inf
            count += 1
    return count


@bare_kernel
def energy_keys(block: F32, members: I32, start: int, stop: int, keys: U64) -> int:
    """List from keys[start] the bound particles' keys: by energy, then by member, which is by ID."""
    count = 0
    for i in range(np.uint64(start), np.uint64(stop)):
        keys[np.uint64(start + count)] = float_key(block[ENERGY, i]) | np.uint64(members[i])
        count += block[DEPTH, i] > -np.inf
    return count
