"""What is measured of all matter inside a central's R200c: concentration, denser spheres, and spin."""

from typing import NamedTuple

import numpy as np

from hbt_db.analysis.measuring.lists import over_lists
from hbt_db.analysis.measuring.measurement import Columns
from hbt_db.analysis.measuring.nfw import N_SHELLS, fit_concentrations
from hbt_db.analysis.measuring.scene import Scene
from hbt_db.analysis.measuring.shells import one_or_all
from hbt_db.compute.arrays import F32, F64, I32, I64, Array
from hbt_db.compute.jit import kernel, subroutine
from hbt_db.compute.periodic import nearest_image
from hbt_db.groups.overdensity import radius_of
from hbt_db.model.constants import SPLINE_REACH, G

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


@subroutine
def _shrink(radii: F64, masses: F64, density: float) -> int:
    """Drop the particles beyond the radius at which their mass has this density, until none is left to drop.

    That ends at the widest such sphere, whose particles then come first. Their number is returned.
    """
    count, before = len(radii), -1
    while count != before:
        radius = np.cbrt(masses[:count].sum() / (4 / 3 * np.pi * density))
        before, count = count, 0
        for i in range(before):
            radii[count] = radii[i]
            masses[count] = masses[i]
            count += radii[count] <= radius
    return count


@kernel
def _sum_spheres(
    particles: _Particles, spheres: _Spheres, densities: F64, start: int, stop: int, sums: _Sums
) -> None:
    for s in range(start, stop):
        rows = spheres.rows[spheres.offsets[s] : spheres.offsets[s + 1]]
        if not len(rows):
            continue
        radii, masses = np.empty(len(rows)), np.empty(len(rows))
        moment, momentum, turning, x = np.zeros(3), np.zeros(3), np.zeros(3), np.zeros(3)
        for i, row in enumerate(rows):
            mass = np.float64(particles.masses[min(row, len(particles.masses) - 1)])
            v = particles.velocities[row]
            for axis in range(3):
                x[axis] = nearest_image(
                    particles.positions[row, axis] - spheres.centres[s, axis], particles.box
                )
                moment[axis] += mass * x[axis]
                momentum[axis] += mass * v[axis]
            for axis, after, before in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
                turning[axis] += mass * (x[after] * v[before] - x[before] * v[after])
            radii[i] = np.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2)
            masses[i] = mass
            shell = min(int(N_SHELLS * np.sqrt(radii[i] / spheres.radii[s])), N_SHELLS - 1)
            sums.shell_masses[s, shell] += mass
        total = masses.sum()
        for axis, after, before in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            bulk = (moment[after] * momentum[before] - moment[before] * momentum[after]) / total
            sums.j[s, axis] = (turning[axis] - bulk) / total
        count = len(rows)
        for d in range(len(densities)):
            count = _shrink(radii[:count], masses[:count], densities[d])
            if count > 1:  # the centre's own particle makes no sphere
                sums.dense_masses[s, d] = masses[:count].sum()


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
    over_lists(lambda a, b: _sum_spheres(particles, spheres, densities, a, b, sums), offsets, scene.team)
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
