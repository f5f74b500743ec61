"""What is measured of a subhalo's bound particles, while the block still holds them."""

import numpy as np

from hbt_db.compute.arrays import F64, Record, record
from hbt_db.compute.chunks import CHUNK, Helpers, count_chunks, in_chunks, total_length
from hbt_db.compute.jit import bare_kernel, either_way, inline, span, unsigned
from hbt_db.compute.lanes import LANES, read, spread, total, where
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.sorting import LOW_HALF, float_key, key_float, sort
from hbt_db.engine.particle_table import ParticleTable, value_at
from hbt_db.engine.state import N_TRACERS, N_VOTERS
from hbt_db.engine.unbinding.block import MOTION, Source, Vector, remains, row_of
from hbt_db.engine.unbinding.frames import follow_centre_of_mass, sum_of_chunks
from hbt_db.engine.unbinding.unbind import Remnant
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.model.constants import BLACK_HOLES, G
from hbt_db.spatial.gravity.layout import MASS, POTENTIAL, VX, VY, VZ, X, Y, Z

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
def _accept(particles: ParticleTable, source: Source, n_bound: int, min_bound: int) -> bool:
    """Whether it has a tracer, and enough particles that are neither a boundary's nor the cells of a mesh.

    The most bound tracer is then put first, since it marks the centre.
    """
    members, n_counted, k = source.members, 0, 0
    while k < n_bound and n_counted < min_bound:
        n_counted += particles.is_counted[value_at(particles.types, row_of(source, k))]
        k += 1
    for first in range(n_bound if n_counted == min_bound else 0):
        if _is_collisionless(particles, row_of(source, first)):
            for k in range(first, 0, -1):
                members[k], members[k - 1] = members[k - 1], members[k]
            return True
    return False


@bare_kernel
def _measure_tracers(particles: ParticleTable, source: Source, n_bound: int, found: Record) -> None:
    leader = source.rows[source.members[0]]
    found.most_bound_id = particles.ids[leader]
    for axis in range(3):
        found.position[axis] = particles.positions[leader, axis]
        found.tracer_position[axis] = found.tracer_velocity[axis] = 0
    found.voters[:] = 0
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
def _radius_keys(
    start: int, stop: int, particles: ParticleTable, anchor: Vector, found: Record, space: Workspace
) -> None:
    """List keys that sort the bound particles by radius, each with its mass in the low half."""
    block, a, box = space.block, particles.scale_factor, particles.box
    x = np.float32(a * nearest_image(found.position[0] - anchor[0], box))
    y = np.float32(a * nearest_image(found.position[1] - anchor[1], box))
    z = np.float32(a * nearest_image(found.position[2] - anchor[2], box))
    n, end, k = total_length(space.n_left, start), total_length(space.n_left, stop), unsigned(start)
    while n < end:
        dx, dy, dz = block[X, k] - x, block[Y, k] - y, block[Z, k] - z
        space.keys[unsigned(n)] = _pair(dx * dx + dy * dy + dz * dz, block[MASS, k])
        n += remains(block, k)
        k += unsigned(1)


@inline
def _pair(first: float, second: float) -> int:
    """A key that sorts by the first, and carries the second."""
    return float_key(first) | unsigned(np.float32(second).view(np.uint32))


@inline
def _second(key: int) -> float:
    return np.float64(np.uint32(key & LOW_HALF).view(np.float32))


@in_chunks
def _weigh_shells(start: int, stop: int, space: Workspace) -> None:
    mass = 0.0
    for k in span(start, stop):
        mass += _second(space.keys[k])
    space.sums[start // CHUNK, MASS, MASS] = mass


@in_chunks
def _scan_shells(start: int, stop: int, n_bound: int, softening: float, space: Workspace) -> None:
    """Count the particles inside the half-mass radius, and pair the peak of (M / M_bound r)² with its r²."""
    inside = sum_of_chunks(space.sums, start, MASS, MASS)
    per_mass = 1 / sum_of_chunks(space.sums, n_bound, MASS, MASS)
    peak, n_inside_half = _pair(0.0, 0.0), 0
    for k in range(start, stop):
        key = space.keys[unsigned(k)]
        inside += _second(key)
        share, squared = inside * per_mass, max(np.float64(key_float(key)), softening * softening)
        n_inside_half += share < 0.5 - 1e-12
        if squared > 0 and k + 1 >= min(n_bound, _FEWEST_ENCLOSED):
            peak = max(peak, _pair(share * share / squared, squared))
    space.lengths[start // CHUNK], space.spare_keys[start // CHUNK] = n_inside_half, peak


@bare_kernel
def _derive_from_shells(scale_factor: float, space: Workspace, found: Record) -> None:
    found.m_bound = sum_of_chunks(space.sums, found.n_bound, MASS, MASS)
    peak = space.spare_keys[0]
    for chunk in range(count_chunks(found.n_bound)):
        peak = max(peak, space.spare_keys[chunk])
    found.v_max = np.sqrt(G * found.m_bound * np.sqrt(key_float(peak)))
    found.r_max = np.sqrt(_second(peak)) / scale_factor
    found.r_half = np.sqrt(key_float(space.keys[total_length(space.lengths, found.n_bound)])) / scale_factor


@in_chunks
def _sum_moments(start: int, stop: int, space: Workspace) -> None:
    """Weighted by mass: the depth of the potential, and each product of two rows in the frame."""
    block, frame, sums = space.block, space.frame, space.sums[start // CHUNK]
    moment = spread(0.0)
    for k in range(start, stop, LANES):
        potential = read(block, POTENTIAL, k)
        moment = moment + read(block, MASS, k) * where(potential > 0.0, G * potential, 0.0)
    sums[MASS, POTENTIAL] = total(moment)
    for place, a in enumerate(MOTION):
        for other in range(place + 1):
            b, moment = MOTION[other], spread(0.0)
            for k in range(start, stop, LANES):
                moment = moment + read(block, MASS, k) * (read(block, a, k) - frame[a]) * (
                    read(block, b, k) - frame[b]
                )
            sums[a, b] = sums[b, a] = total(moment)


@inline
def _eigenvalues(matrix: F64) -> Vector:
    """Of a symmetric 3 × 3 matrix, largest first, by the trigonometric solution of its cubic."""
    xy, xz, yz = matrix[X, Y], matrix[X, Z], matrix[Y, Z]
    mean = (matrix[X, X] + matrix[Y, Y] + matrix[Z, Z]) / 3
    xx, yy, zz = matrix[X, X] - mean, matrix[Y, Y] - mean, matrix[Z, Z] - mean
    width = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    if width == 0:
        return mean, mean, mean
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = np.arccos(min(max(determinant / (2 * width**3), -1.0), 1.0)) / 3
    largest = mean + 2 * width * np.cos(angle)
    smallest = mean + 2 * width * np.cos(angle + 2 * np.pi / 3)
    return largest, 3 * mean - largest - smallest, smallest


@bare_kernel
def _derive_from_moments(count: int, hubble: float, space: Workspace, found: Record) -> None:
    means = space.sums[0]
    for a in MOTION:
        for b in MOTION:
            means[a, b] = sum_of_chunks(space.sums, count, a, b) / found.m_bound
    j_squared = 0.0
    for axis in range(3):
        second, third = (axis + 1) % 3, (axis + 2) % 3
        j = found.j[axis] = means[X + second, VX + third] - means[X + third, VX + second]
        j_squared += j * j
        found.velocity[axis] = space.frame[VX + axis] - hubble * space.frame[X + axis]
    kinetic = found.kinetic_energy = 0.5 * (means[VX, VX] + means[VY, VY] + means[VZ, VZ])
    potential = found.potential_energy = (
        -0.5 * sum_of_chunks(space.sums, count, MASS, POTENTIAL) / found.m_bound
    )
    found.sigma_v = np.sqrt(2 / 3 * kinetic)
    found.spin = np.sqrt(j_squared * abs(kinetic + potential)) / (G * found.m_bound)
    major, middle, minor = _eigenvalues(means)
    found.b_to_a = np.sqrt(max(middle, 0.0) / major) if major > 0 else np.nan
    found.c_to_a = np.sqrt(max(minor, 0.0) / major) if major > 0 else np.nan


@either_way
def measure(
    team: Helpers,
    particles: ParticleTable,
    source: Source,
    remnant: Remnant,
    min_bound: int,
    space: Workspace,
    found: Record,
) -> None:
    """Fill in the properties, unless it has no tracer or too few particles that count."""
    n_bound, count, anchor, _ = remnant
    if not _accept(particles, source, n_bound, min_bound):
        return
    found.n_bound = n_bound
    _measure_tracers(particles, source, n_bound, found)
    _radius_keys(team, count, particles, anchor, found, space)
    sort(team, space.keys, n_bound, space.spare_keys)
    _weigh_shells(team, n_bound, space)
    _scan_shells(team, n_bound, n_bound, particles.softening, space)
    _derive_from_shells(particles.scale_factor, space, found)
    follow_centre_of_mass(team, count, space)
    _sum_moments(team, count, space)
    _derive_from_moments(count, particles.hubble, space, found)
