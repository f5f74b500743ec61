"""What is measured of a subhalo's bound particles, while the block still holds them."""

import numpy as np

from hbt_db.compute.arrays import F32, U64, Record, Records, record
from hbt_db.compute.chunks import CHUNK, Helpers, close_up, count_chunks, in_chunks
from hbt_db.compute.jit import bare_kernel, either_way, inline, span, unsigned
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.sorting import LOW_HALF, float_key, key_float, sort
from hbt_db.engine.particle_table import ParticleTable, value_at
from hbt_db.engine.state import N_TRACERS, N_VOTERS
from hbt_db.engine.unbinding.block import VX, VY, VZ, Source, Vector, remains, row_of
from hbt_db.engine.unbinding.unbind import Remnant
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.model.constants import BLACK_HOLES, G
from hbt_db.spatial.gravity.layout import MASS, POTENTIAL, X, Y, Z

_FEWEST_ENCLOSED = 5  # or, with a small softening, the centre and one neighbour would set v_max

# Each of these is the column of `subhaloes` with the same name, in its units.
COLUMNS = {
    "n_bound": "i8",
    "m_bound": "f8",
    "most_bound_id": "u8",
    "v_max": "f4",
    "r_max": "f4",
    "r_half": "f4",
    "spin": "f4",
    "sigma_v": "f4",
    "b_to_a": "f4",
    "c_to_a": "f4",
    "kinetic_energy": "f4",
    "potential_energy": "f4",
}
PROPERTIES = record(
    **COLUMNS,
    position=("f8", 3),
    velocity=("f4", 3),
    j=("f4", 3),
    tracer_position=("f8", 3),  # the tracers' mean, comoving
    tracer_velocity=("f8", 3),
    tracer_radius="f8",  # their rms distance from that mean
    tracer_dispersion="f8",  # likewise in velocity
    voters=("u8", N_VOTERS),
    n_voters="i4",
)


@inline
def _is_collisionless(particles: ParticleTable, row: int) -> bool:
    return particles.is_collisionless[value_at(particles.types, row)]


@bare_kernel
def _lead_with_tracer(particles: ParticleTable, source: Source, n_bound: int) -> bool:
    """Put the most bound tracer first, since it marks the centre; False if there is none."""
    members = source.members
    for first in range(n_bound):
        if _is_collisionless(particles, row_of(source, first)):
            for k in range(first, 0, -1):
                members[k], members[k - 1] = members[k - 1], members[k]
            return True
    return False


@bare_kernel
def is_well_resolved(particles: ParticleTable, source: Source, n_bound: int, min_bound: int) -> bool:
    """Whether enough are bound without counting boundary particles, or the cells of a mesh."""
    count = 0
    for k in range(n_bound):
        count += particles.is_counted[value_at(particles.types, row_of(source, k))]
        if count == min_bound:
            return True
    return False


@bare_kernel
def _measure_tracers(particles: ParticleTable, source: Source, n_bound: int, found: Record) -> None:
    leader = source.rows[source.members[0]]
    found.most_bound_id = particles.ids[leader]
    for axis in range(3):
        found.position[axis] = particles.positions[leader, axis]
        found.tracer_position[axis] = found.tracer_velocity[axis] = 0
    for k in range(N_VOTERS):
        found.voters[k] = 0
    n_tracers = 0
    is_led_by_black_hole = False
    mass = offsets_squared = speeds_squared = 0.0
    for k in range(n_bound):
        row = row_of(source, k)
        if not _is_collisionless(particles, row):
            continue
        m = np.float64(value_at(particles.masses, row))
        mass += m
        for axis in range(3):
            x = nearest_image(particles.positions[row, axis] - found.position[axis], particles.box)
            v = np.float64(particles.velocities[row, axis])
            found.tracer_position[axis] += m * x
            found.tracer_velocity[axis] += m * v
            offsets_squared += m * x * x
            speeds_squared += m * v * v
        if n_tracers < N_VOTERS:
            found.voters[n_tracers] = particles.ids[row]
            # The first voter marks an orphan, so it should not be a black hole, which may be swallowed.
            is_black_hole = value_at(particles.types, row) == BLACK_HOLES
            if is_led_by_black_hole and not is_black_hole:
                found.voters[0], found.voters[n_tracers] = found.voters[n_tracers], found.voters[0]
            is_led_by_black_hole = is_black_hole and (is_led_by_black_hole or n_tracers == 0)
        n_tracers += 1
        if n_tracers == N_TRACERS:
            break
    found.n_voters = min(n_tracers, N_VOTERS)
    variance_x, variance_v = offsets_squared / mass, speeds_squared / mass
    for axis in range(3):
        mean_offset = found.tracer_position[axis] / mass
        found.tracer_position[axis] = found.position[axis] + mean_offset
        found.tracer_velocity[axis] /= mass
        variance_x -= mean_offset**2
        variance_v -= found.tracer_velocity[axis] ** 2
    # Within the softening, gravity cannot hold two clumps apart, however compact their stars are.
    found.tracer_radius = max(np.sqrt(max(variance_x, 0.0)), particles.softening / particles.scale_factor)
    found.tracer_dispersion = np.sqrt(max(variance_v, 0.0))


@in_chunks
def _sum_moments(start: int, stop: int, block: F32, sums: Records) -> None:
    mass = mx = my = mz = px = py = pz = jx = jy = jz = speed_squared = potential = 0.0
    xx = yy = zz = xy = xz = yz = 0.0
    for k in span(start, stop):
        m = np.float64(block[MASS, k])
        x, y, z = block[X, k], block[Y, k], block[Z, k]
        mvx, mvy, mvz = m * block[VX, k], m * block[VY, k], m * block[VZ, k]
        mass += m
        mx, my, mz = mx + m * x, my + m * y, mz + m * z
        px, py, pz = px + mvx, py + mvy, pz + mvz
        jx, jy, jz = jx + (y * mvz - z * mvy), jy + (z * mvx - x * mvz), jz + (x * mvy - y * mvx)
        speed_squared += mvx * block[VX, k] + mvy * block[VY, k] + mvz * block[VZ, k]
        potential += m * max(block[POTENTIAL, k], np.float32(0))
        xx, yy, zz = xx + m * x * x, yy + m * y * y, zz + m * z * z
        xy, xz, yz = xy + m * x * y, xz + m * x * z, yz + m * y * z
    chunk = sums[start // CHUNK]
    chunk.mass = mass
    chunk.speed_squared = speed_squared
    chunk.potential = potential
    for axis in range(3):
        chunk.position[axis] = (mx, my, mz)[axis]
        chunk.velocity[axis] = (px, py, pz)[axis]
        chunk.angular_momentum[axis] = (jx, jy, jz)[axis]
        chunk.squares[axis] = (xx, yy, zz)[axis]
        chunk.products[axis] = (xy, xz, yz)[axis]


@inline
def _add_up(sums: Records, count: int) -> None:
    """Into the first chunk's."""
    total = sums[0]
    for chunk in sums[1 : count_chunks(count)]:
        total.mass += chunk.mass
        total.speed_squared += chunk.speed_squared
        total.potential += chunk.potential
        for axis in range(3):
            total.position[axis] += chunk.position[axis]
            total.velocity[axis] += chunk.velocity[axis]
            total.angular_momentum[axis] += chunk.angular_momentum[axis]
            total.squares[axis] += chunk.squares[axis]
            total.products[axis] += chunk.products[axis]


@inline
def _eigenvalues(diagonal: Vector, off_diagonal: Vector) -> Vector:
    """Of a symmetric 3 × 3 matrix, largest first, by the trigonometric solution of its cubic."""
    xy, xz, yz = off_diagonal
    mean = (diagonal[0] + diagonal[1] + diagonal[2]) / 3
    xx, yy, zz = diagonal[0] - mean, diagonal[1] - mean, diagonal[2] - mean
    spread = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    if spread == 0:
        return mean, mean, mean
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = np.arccos(min(max(determinant / (2 * spread**3), -1.0), 1.0)) / 3
    largest = mean + 2 * spread * np.cos(angle)
    smallest = mean + 2 * spread * np.cos(angle + 2 * np.pi / 3)
    return largest, 3 * mean - largest - smallest, smallest


@bare_kernel
def _derive_from_moments(sums: Records, count: int, hubble: float, found: Record) -> None:
    _add_up(sums, count)
    total = sums[0]
    mass = found.m_bound = total.mass
    x = (total.position[0] / mass, total.position[1] / mass, total.position[2] / mass)
    v = (total.velocity[0] / mass, total.velocity[1] / mass, total.velocity[2] / mass)
    j_squared = 0.0
    for axis in range(3):
        second, third = (axis + 1) % 3, (axis + 2) % 3
        j = total.angular_momentum[axis] / mass - (x[second] * v[third] - x[third] * v[second])
        j_squared += j * j
        found.j[axis] = j
        found.velocity[axis] = v[axis] - hubble * x[axis]

    kinetic = 0.5 * max(total.speed_squared / mass - (v[0] * v[0] + v[1] * v[1] + v[2] * v[2]), 0.0)
    potential = -0.5 * G * (total.potential / mass)
    found.kinetic_energy = kinetic
    found.potential_energy = potential
    found.sigma_v = np.sqrt(2 / 3 * kinetic)
    found.spin = np.sqrt(j_squared * abs(kinetic + potential)) / (G * mass)

    xx = total.squares[0] / mass - x[0] * x[0]
    yy = total.squares[1] / mass - x[1] * x[1]
    zz = total.squares[2] / mass - x[2] * x[2]
    xy = total.products[0] / mass - x[0] * x[1]
    xz = total.products[1] / mass - x[0] * x[2]
    yz = total.products[2] / mass - x[1] * x[2]
    major, middle, minor = _eigenvalues((xx, yy, zz), (xy, xz, yz))
    found.b_to_a = np.sqrt(max(middle, 0.0) / major) if major > 0 else np.nan
    found.c_to_a = np.sqrt(max(minor, 0.0) / major) if major > 0 else np.nan


@bare_kernel
def _centre_in_block(particles: ParticleTable, anchor: Vector, found: Record) -> Vector:
    a, box = particles.scale_factor, particles.box
    return (
        a * nearest_image(found.position[0] - anchor[0], box),
        a * nearest_image(found.position[1] - anchor[1], box),
        a * nearest_image(found.position[2] - anchor[2], box),
    )


@in_chunks
def _radius_keys(start: int, stop: int, centre: Vector, space: Workspace) -> None:
    """List keys that sort the bound particles by radius, each with its mass in the low half."""
    block = space.block
    x, y, z = np.float32(centre[0]), np.float32(centre[1]), np.float32(centre[2])
    n = 0
    for k in span(start, stop):
        dx, dy, dz = block[X, k] - x, block[Y, k] - y, block[Z, k] - z
        mass_bits = unsigned(np.float32(block[MASS, k]).view(np.uint32))
        space.keys[unsigned(start + n)] = float_key(dx * dx + dy * dy + dz * dz) | mass_bits
        n += remains(block, k)
    space.lengths[start // CHUNK] = n


@bare_kernel
def _scan_profile(keys: U64, softening: float, scale_factor: float, found: Record) -> None:
    inside = 0.0
    peak = r_max_squared = 0.0  # the peak is that of (M / r)²
    r_half_squared = -1.0
    for k in range(len(keys)):
        key = keys[unsigned(k)]
        squared = np.float64(key_float(key))
        inside += np.float64(np.uint32(key & LOW_HALF).view(np.float32))
        softened = max(squared, softening * softening)
        if inside * inside > peak * softened and softened > 0 and k + 1 >= min(len(keys), _FEWEST_ENCLOSED):
            peak = inside * inside / softened
            r_max_squared = softened
        if r_half_squared < 0 and 2 * inside >= found.m_bound * (1 - 1e-12):
            r_half_squared = squared
    found.v_max = np.sqrt(G * np.sqrt(peak))
    found.r_max = np.sqrt(r_max_squared) / scale_factor
    found.r_half = np.sqrt(r_half_squared) / scale_factor


@either_way
def measure(
    team: Helpers, particles: ParticleTable, source: Source, remnant: Remnant, space: Workspace, found: Record
) -> None:
    """Fill in the properties. Without a tracer there is no subhalo, and `n_bound` is 0."""
    n_bound, count, anchor, _ = remnant
    found.n_bound = n_bound if _lead_with_tracer(particles, source, n_bound) else 0
    if found.n_bound == 0:
        return
    _measure_tracers(particles, source, n_bound, found)
    _sum_moments(team, count, space.block, space.moments)
    _derive_from_moments(space.moments, count, particles.hubble, found)
    _radius_keys(team, count, _centre_in_block(particles, anchor, found), space)
    close_up(space.keys, space.lengths, count)
    sort(team, space.keys, n_bound, space.spare_keys)
    _scan_profile(space.keys[:n_bound], particles.softening, particles.scale_factor, found)
