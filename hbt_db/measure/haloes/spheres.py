"""What is measured of all matter inside a central's R200c: its concentration, spin and the like."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I64, Array, Ragged
from hbt_db.compute.jit import bare_kernel, inline, unsigned
from hbt_db.compute.lists import over_lists
from hbt_db.measure.haloes.nfw import N_SHELLS, fit_concentrations
from hbt_db.measure.measurement import Columns
from hbt_db.measure.scene import Scene
from hbt_db.model.constants import SPLINE_REACH, G
from hbt_db.spatial.overdensity import Spheres, masses_within, radius_of
from hbt_db.spatial.shells import Vector, offset_from, one_or_all

OVERDENSITIES = (500, 2500)  # over the critical density, ascending
MIN_FOR_CONCENTRATION = 100  # particles inside R200c
_NO_GROWTH = 1.001  # from M200c, a denser sphere can only shrink


class _Sums(NamedTuple):
    """By subhalo."""

    counts: I64
    shell_masses: F64  # in the shells that nfw.py fits
    centre_of_mass: F64  # from the centre
    j: F64  # specific angular momentum about the centre, in comoving Mpc/h km/s


@inline
def _add_scaled(total: Vector, factor: float, v: Vector) -> Vector:
    return total[0] + factor * v[0], total[1] + factor * v[1], total[2] + factor * v[2]


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@bare_kernel
def _sum_spheres(
    particles: tuple[Array, F32, F32],
    near: Ragged,
    centres: F64,
    radii: F64,
    box: float,
    own: I64,
    sums: _Sums,
) -> None:
    positions, velocities, masses = particles
    for s in own:
        moment = momentum = turning = (0.0, 0.0, 0.0)
        total = 0.0
        for i in range(near.offsets[s], near.offsets[s + 1]):
            row = unsigned(near.values[i])
            x = offset_from(positions, row, centres, s, box)
            v = np.float64(velocities[row, 0]), np.float64(velocities[row, 1]), np.float64(velocities[row, 2])
            mass = np.float64(masses[row if len(masses) > 1 else np.uint64(0)])
            total += mass
            moment = _add_scaled(moment, mass, x)
            momentum = _add_scaled(momentum, mass, v)
            turning = _add_scaled(turning, mass, _cross(x, v))
            radius = np.sqrt(x[0] * x[0] + x[1] * x[1] + x[2] * x[2])
            sums.shell_masses[s, min(int(N_SHELLS * np.sqrt(radius / radii[s])), N_SHELLS - 1)] += mass
        turning = _add_scaled(turning, -1 / total, _cross(moment, momentum))  # in the sphere's own frame
        for axis in range(3):
            sums.centre_of_mass[s, axis] = moment[axis] / total
            sums.j[s, axis] = turning[axis] / total


def _comoving_critical_density(scene: Scene) -> float:
    return (scene.epoch.critical_density or np.nan) * scene.epoch.scale_factor**3


def _sphere_sums(scene: Scene) -> _Sums:
    radii = scene.subhaloes["r200c"].astype(np.float64)
    near = scene.matter.tree.rows_within(scene.centres, radii, scene.team)
    particles = scene.particles.positions, scene.particles.velocities, one_or_all(scene.particles.masses)
    counts, n = np.diff(near.offsets), len(radii)
    sums = _Sums(counts, np.zeros((n, N_SHELLS)), np.empty((n, 3)), np.empty((n, 3)))

    def add(start: int, stop: int) -> None:
        _sum_spheres(particles, near, scene.centres, radii, scene.box, np.arange(start, stop), sums)

    over_lists(add, near.offsets, scene.team)
    return sums


def concentration(scene: Scene) -> Columns:
    sums, r200c = scene.shared(_sphere_sums), scene.subhaloes["r200c"]
    resolved = sums.counts >= MIN_FOR_CONCENTRATION
    softened = SPLINE_REACH * scene.matter.softening / r200c[resolved]
    fitted = np.full(len(r200c), np.nan)
    fitted[resolved] = fit_concentrations(sums.shell_masses[resolved], softened)
    return {"concentration": fitted, "r_s": r200c / fitted}


def overdensity_masses(scene: Scene) -> Columns:
    """As the trace finds M200c, but starting from that, which ends at the widest such sphere inside it."""
    subhaloes, particles = scene.subhaloes, scene.particles
    has_sphere = scene.shared(_sphere_sums).counts > 0
    spheres = Spheres(scene.centres, subhaloes["m200c"], subhaloes["m_bound"] / subhaloes["n_bound"])
    densities = _comoving_critical_density(scene) * np.array(OVERDENSITIES)
    masses = np.full((len(has_sphere), len(densities)), np.nan)
    masses[has_sphere], _ = masses_within(
        particles.positions,
        one_or_all(particles.masses),
        spheres.take(has_sphere),
        densities,
        _NO_GROWTH,
        scene.box,
        scene.team,
    )
    columns: dict[str, F64] = {}
    for overdensity, density, mass in zip(OVERDENSITIES, densities, masses.T, strict=True):
        columns |= {f"m{overdensity}c": mass, f"r{overdensity}c": radius_of(mass, density)}
    return columns


def relaxation(scene: Scene) -> Columns:
    """The two measures of Neto et al. (2007) that are taken inside R200c."""
    subhaloes = scene.subhaloes
    centrals = scene.rows_of(subhaloes["central_id"])
    is_inside = (subhaloes["rank"] > 0) & (subhaloes["distance"] <= subhaloes["r200c"][centrals])
    in_satellites = np.bincount(centrals[is_inside], subhaloes["m_bound"][is_inside], len(centrals))
    offsets = np.linalg.norm(scene.shared(_sphere_sums).centre_of_mass, axis=1)
    return {
        "offset_200c": offsets / subhaloes["r200c"],
        "substructure_fraction": in_satellites / subhaloes["m200c"],
    }


def contamination(scene: Scene) -> Columns:
    subhaloes = scene.subhaloes
    in_r200c = scene.matter.contamination(scene.centres, subhaloes["r200c"])
    return {
        "contamination": np.where(
            np.isnan(in_r200c), subhaloes["m_boundary"] / subhaloes["m_bound"], in_r200c
        ),
        "contamination_200m": scene.matter.contamination(scene.centres, subhaloes["r200m"]),
    }


def bullock_spin(scene: Scene) -> Columns:
    """j / (√2 V R). A subhalo without an R200c stands for a halo of its bound mass and angular momentum."""
    subhaloes, a = scene.subhaloes, scene.epoch.scale_factor
    has_sphere = np.isfinite(subhaloes["r200c"])
    j_sphere = a * np.linalg.norm(scene.shared(_sphere_sums).j, axis=1)
    j_bound = np.linalg.norm([subhaloes["jx"], subhaloes["jy"], subhaloes["jz"]], axis=0)
    mass = np.where(has_sphere, subhaloes["m200c"], subhaloes["m_bound"])
    physical_radius = a * radius_of(mass, np.float64(200 * _comoving_critical_density(scene)))
    return {"spin_bullock": np.where(has_sphere, j_sphere, j_bound) / np.sqrt(2 * G * mass * physical_radius)}
