"""What is measured of a subhalo's bound particles: sums in kernels, then properties from the sums."""

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, U64, Array
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.sorting import float_key
from hbt_db.engine.binding import LOW_HALF, VX, VY, VZ
from hbt_db.engine.bodies import Bodies, value_at
from hbt_db.gravity.layout import DEPTH, MASS, X, Y, Z
from hbt_db.model.constants import G

CORE_SIZE = 20  # the most bound tracers, which stand for a subhalo in phase space

_FEWEST_ENCLOSED = 5  # or, with a small softening, the centre and one neighbour would set v_max

# Where each quantity starts in a subhalo's row of sums. Those before CENTRE add up over particles.
M_BOUND, MOMENT, MOMENTUM, TURNING, SPEED_SQUARED, BINDING, SECOND_MOMENT = 0, 1, 4, 7, 10, 11, 12
CENTRE, ANCHOR, CORE_MEAN, CORE_SPREAD, V_MAX, R_MAX, R_HALF, N_BOUND = 18, 21, 24, 30, 32, 33, 34, 35
FRAME_VELOCITY, CORE_COUNT, CORE_ROWS = 36, 39, 40
SUMS = CORE_ROWS + CORE_SIZE


@bare_kernel
def measure_core(bodies: Bodies, rows: I32, keys: U64, count: int, sums: F64) -> bool:
    """Put the most bound tracer first, and record the core's place and size in phase space."""
    first = 0
    while first < count and not bodies.is_tracer[value_at(bodies.types, rows[keys[first] & LOW_HALF])]:
        first += 1
    if first == count:
        return False
    for i in range(first, 0, -1):
        keys[i], keys[i - 1] = keys[i - 1], keys[i]
    leader = rows[keys[0] & LOW_HALF]
    for k in range(CORE_MEAN, V_MAX):
        sums[k] = 0
    n, mass = 0, 0.0
    for i in range(count):
        row = rows[keys[i] & LOW_HALF]
        if not bodies.is_tracer[value_at(bodies.types, row)]:
            continue
        m = np.float64(value_at(bodies.masses, row))
        for axis in range(3):
            x = nearest_image(
                np.float64(bodies.positions[row, axis]) - bodies.positions[leader, axis], bodies.box
            )
            v = np.float64(bodies.velocities[row, axis])
            sums[CORE_MEAN + axis] += m * x
            sums[CORE_MEAN + 3 + axis] += m * v
            sums[CORE_SPREAD] += m * x * x
            sums[CORE_SPREAD + 1] += m * v * v
        sums[CORE_ROWS + n] = row
        n, mass = n + 1, mass + m
        sums[CORE_COUNT] = n
        if n == CORE_SIZE:
            break
    for k in range(CORE_MEAN, V_MAX):
        sums[k] /= mass
    for k in range(6):
        sums[CORE_SPREAD + k // 3] -= sums[CORE_MEAN + k] * sums[CORE_MEAN + k]
    for axis in range(3):
        sums[CENTRE + axis] = bodies.positions[leader, axis]
        sums[CORE_MEAN + axis] += sums[CENTRE + axis]
    for k in range(CORE_SPREAD, V_MAX):
        sums[k] = np.sqrt(max(sums[k], 0.0))
    return True


@bare_kernel
def sum_moments(block: F32, start: int, stop: int, sums: F64) -> None:
    mass = mx = my = mz = px = py = pz = jx = jy = jz = speed = binding = 0.0
    xx = yy = zz = xy = xz = yz = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        m, x, y, z = np.float64(block[MASS, i]), block[X, i], block[Y, i], block[Z, i]
        vx, vy, vz = m * block[VX, i], m * block[VY, i], m * block[VZ, i]
        mass, mx, my, mz, px, py, pz = mass + m, mx + m * x, my + m * y, mz + m * z, px + vx, py + vy, pz + vz
        jx, jy, jz = jx + (y * vz - z * vy), jy + (z * vx - x * vz), jz + (x * vy - y * vx)
        speed += vx * block[VX, i] + vy * block[VY, i] + vz * block[VZ, i]
        binding += m * max(block[DEPTH, i], np.float32(0))
        xx, yy, zz = xx + m * x * x, yy + m * y * y, zz + m * z * z
        xy, xz, yz = xy + m * x * y, xz + m * x * z, yz + m * y * z
    totals = (mass, mx, my, mz, px, py, pz, jx, jy, jz, speed, binding, xx, yy, zz, xy, xz, yz)
    for k in range(CENTRE):
        sums[k] = totals[k]


@bare_kernel
def radius_keys(bodies: Bodies, block: F32, start: int, stop: int, sums: F64, keys: U64) -> int:
    """List from keys[start] the bound particles' squared radii, each with its mass in the low half."""
    a, box = bodies.scale_factor, bodies.box
    x = np.float32(a * nearest_image(sums[CENTRE] - sums[ANCHOR], box))
    y = np.float32(a * nearest_image(sums[CENTRE + 1] - sums[ANCHOR + 1], box))
    z = np.float32(a * nearest_image(sums[CENTRE + 2] - sums[ANCHOR + 2], box))
    count = 0
    for i in range(np.uint64(start), np.uint64(stop)):
        dx, dy, dz = block[X, i] - x, block[Y, i] - y, block[Z, i] - z
        mass_bits = np.uint64(np.float32(block[MASS, i]).view(np.uint32))
        keys[np.uint64(start + count)] = float_key(dx * dx + dy * dy + dz * dz) | mass_bits
        count += block[DEPTH, i] > -np.inf
    return count


@bare_kernel
def scan_profile(keys: U64, count: int, softening: float, sums: F64) -> None:
    inside, peak, half_found = 0.0, 0.0, False
    for i in range(np.uint64(count)):
        squared = np.float64(np.uint32(keys[i] >> np.uint64(32) & np.uint64(0x7FFFFFFF)).view(np.float32))
        inside += float(np.uint32(keys[i] & LOW_HALF).view(np.float32))
        softened = max(squared, softening * softening)
        if inside * inside > peak * softened and softened > 0 and i + 1 >= min(count, _FEWEST_ENCLOSED):
            peak, sums[R_MAX] = inside * inside / softened, np.sqrt(softened)
        if not half_found and 2 * inside >= sums[M_BOUND] * (1 - 1e-12):
            half_found, sums[R_HALF] = True, np.sqrt(squared)
    sums[V_MAX] = np.sqrt(G * np.sqrt(peak))


PROPERTIES = np.dtype(
    [("n_bound", "i8"), ("m_bound", "f8"), ("most_bound_id", "u8"), ("position", "f8", 3)]
    + [(name, "f4", 3) for name in ("velocity", "j")]
    + [(name, "f4") for name in ("v_max", "r_max", "r_half", "spin", "sigma_v", "b_to_a", "c_to_a")]
    + [(name, "f4") for name in ("kinetic_energy", "potential_energy")]
)


def properties(sums: F64, bodies: Bodies) -> Array:
    """One record per row of sums, in the catalogue's units."""
    found = np.zeros(len(sums), PROPERTIES)
    mass = sums[:, M_BOUND]
    mean = sums[:, :CENTRE] / mass[:, None]
    x, v = mean[:, MOMENT : MOMENT + 3], mean[:, MOMENTUM : MOMENTUM + 3]
    j = mean[:, TURNING : TURNING + 3] - (
        x[:, [1, 2, 0]] * v[:, [2, 0, 1]] - x[:, [2, 0, 1]] * v[:, [1, 2, 0]]
    )
    kinetic = 0.5 * np.maximum(mean[:, SPEED_SQUARED] - (v * v).sum(axis=1), 0)
    potential = -0.5 * G * mean[:, BINDING]
    tensor = mean[:, SECOND_MOMENT + np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])] - x[:, :, None] * x[:, None]
    axes = np.sqrt(np.maximum(np.linalg.eigvalsh(tensor), 0))
    ratios = np.divide(axes, axes[:, 2:], out=np.full_like(axes, np.nan), where=axes[:, 2:] > 0)
    found["n_bound"], found["m_bound"] = sums[:, N_BOUND], mass
    found["most_bound_id"] = bodies.ids[sums[:, CORE_ROWS].astype(np.int64)]
    found["position"], found["velocity"], found["j"] = sums[:, CENTRE : CENTRE + 3], v - bodies.hubble * x, j
    found["v_max"] = sums[:, V_MAX]
    found["r_max"], found["r_half"] = (
        sums[:, R_MAX] / bodies.scale_factor,
        sums[:, R_HALF] / bodies.scale_factor,
    )
    found["spin"] = np.sqrt((j * j).sum(axis=1) * np.abs(kinetic + potential)) / (G * mass)
    found["sigma_v"] = np.sqrt(2 / 3 * kinetic)
    found["kinetic_energy"], found["potential_energy"] = kinetic, potential
    found["b_to_a"], found["c_to_a"] = ratios[:, 1], ratios[:, 0]
    return found
