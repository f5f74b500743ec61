"""What is measured of all matter inside a central's R200c: concentration, denser spheres, and spin."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, I64, Array
from hbt_db.compute.jit import bare_kernel, inline, unsigned
from hbt_db.compute.lists import over_lists
from hbt_db.measure.haloes.nfw import N_SHELLS, fit_concentrations
from hbt_db.measure.measurement import Columns
from hbt_db.measure.scene import Scene
from hbt_db.model.constants import SPLINE_REACH, G
from hbt_db.spatial.overdensity import radius_of
from hbt_db.spatial.shells import Vector, offset_from, one_or_all

OVERDENSITIES = (500, 2500)  # over the critical density, ascending
MIN_FOR_CONCENTRATION = 100  # particles inside R200c


class _Particles(NamedTuple):
    positions: Array
    velocities: F32
    masses: F32  # one element if all are equal
    box: float


class _Spheres(NamedTuple):
    """By subhalo. One without an R200c has no rows."""

    centres: F64
    radii: F64
    rows: I32
    offsets: I64


class _Sums(NamedTuple):
    """By subhalo."""

    counts: I64
    shell_masses: F64  # in the shells that nfw.py fits
    dense_masses: F64  # at each of OVERDENSITIES
    j: F64  # specific angular momentum about the centre, in comoving Mpc/h km/s


@inline
def _shrink(radii: F64, masses: F64, total: float, density: float) -> tuple[int, float]:
    """Drop the particles beyond the radius at which their mass has this density, until none is left to drop.

    That ends at the widest such sphere, whose particles then come first. Returns their number and mass.
    """
    count, before = len(radii), -1
    while count != before:
        radius = np.cbrt(total / (4 / 3 * np.pi * density))
        before = count
        count, total = 0, 0.0
        for i in range(before):
            is_inside = radii[i] <= radius
            total += masses[i] * is_inside
            radii[np.uint64(count)] = radii[i]
            masses[np.uint64(count)] = masses[i]
            count += is_inside
    return count, total


@inline
def _add_scaled(total: Vector, factor: float, v: Vector) -> Vector:
    return total[0] + factor * v[0], total[1] + factor * v[1], total[2] + factor * v[2]


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@bare_kernel
def _sum_spheres(
    particles: _Particles, spheres: _Spheres, densities: F64, start: int, stop: int, room: F64, sums: _Sums
) -> None:
    positions, velocities = particles.positions, particles.velocities
    radii, masses = room[0], room[1]
    for s in range(start, stop):
        count = spheres.offsets[s + 1] - spheres.offsets[s]
        moment = momentum = turning = (0.0, 0.0, 0.0)
        total = 0.0
        for i in range(count):
            row = unsigned(spheres.rows[spheres.offsets[s] + i])
            x = offset_from(positions, row, spheres.centres, s, particles.box)
            v = np.float64(velocities[row, 0]), np.float64(velocities[row, 1]), np.float64(velocities[row, 2])
            radii[i] = np.sqrt(x[0] * x[0] + x[1] * x[1] + x[2] * x[2])
            masses[i] = particles.masses[row if len(particles.masses) > 1 else np.uint64(0)]
            total += masses[i]
            moment = _add_scaled(moment, masses[i], x)
            momentum = _add_scaled(momentum, masses[i], v)
            turning = _add_scaled(turning, masses[i], _cross(x, v))
            shell = min(int(N_SHELLS * np.sqrt(radii[i] / spheres.radii[s])), N_SHELLS - 1)
            sums.shell_masses[s, shell] += masses[i]
        turning = _add_scaled(turning, -1 / total, _cross(moment, momentum))  # in the sphere's own frame
        for axis in range(3):
            sums.j[s, axis] = turning[axis] / total
        for d in range(len(densities)):
            count, total = _shrink(radii[:count], masses[:count], total, densities[d])
            if count > 1:  # the centre's own particle makes no sphere
                sums.dense_masses[s, d] = total


def _comoving_critical_density(scene: Scene) -> float:
    return (scene.epoch.critical_density or np.nan) * scene.epoch.scale_factor**3


def _sphere_sums(scene: Scene) -> _Sums:
    radii = scene.subhaloes["r200c"].astype(np.float64)
    rows, offsets = scene.matter.tree.rows_within(scene.centres, radii, scene.team)
    spheres = _Spheres(scene.centres, radii, rows, offsets)
    found = scene.particles
    particles = _Particles(found.positions, found.velocities, one_or_all(found.masses), scene.box)
    densities = _comoving_critical_density(scene) * np.array(OVERDENSITIES)
    sums = _Sums(
        counts=np.diff(offsets),
        shell_masses=np.zeros((len(radii), N_SHELLS)),
        dense_masses=np.full((len(radii), len(densities)), np.nan),
        j=np.full((len(radii), 3), np.nan),
    )

    def add(start: int, stop: int) -> None:
        room = np.empty((2, sums.counts[start:stop].max()))
        _sum_spheres(particles, spheres, densities, start, stop, room, sums)

    over_lists(add, offsets, scene.team)
    return sums


def concentration(scene: Scene) -> Columns:
    sums, r200c = scene.shared(_sphere_sums), scene.subhaloes["r200c"]
    resolved = sums.counts >= MIN_FOR_CONCENTRATION
    softened = SPLINE_REACH * scene.matter.softening / r200c[resolved]
    fitted = np.full(len(r200c), np.nan)
    fitted[resolved] = fit_concentrations(sums.shell_masses[resolved], softened)
    return {"concentration": fitted, "r_s": r200c / fitted}


def overdensity_masses(scene: Scene) -> Columns:
    columns = {}
    for overdensity, masses in zip(OVERDENSITIES, scene.shared(_sphere_sums).dense_masses.T, strict=True):
        density = np.float64(overdensity * _comoving_critical_density(scene))
        columns[f"m{overdensity}c"] = masses
        columns[f"r{overdensity}c"] = radius_of(masses, density)
    return columns


def bullock_spin(scene: Scene) -> Columns:
    """j / (√2 V R). A subhalo without an R200c stands for a halo of its bound mass and angular momentum."""
    subhaloes, a = scene.subhaloes, scene.epoch.scale_factor
    has_sphere = np.isfinite(subhaloes["r200c"])
    j_sphere = a * np.linalg.norm(scene.shared(_sphere_sums).j, axis=1)
    j_bound = np.linalg.norm([subhaloes["jx"], subhaloes["jy"], subhaloes["jz"]], axis=0)
    mass = np.where(has_sphere, subhaloes["m200c"], subhaloes["m_bound"])
    physical_radius = a * radius_of(mass, np.float64(200 * _comoving_critical_density(scene)))
    return {"spin_bullock": np.where(has_sphere, j_sphere, j_bound) / np.sqrt(2 * G * mass * physical_radius)}
