"""The table `halo_properties`. A property is a function of the scene, which returns its columns."""

import numpy as np

from hbt_db.compute.arrays import F64, Array
from hbt_db.measure.haloes import nfw, retained
from hbt_db.measure.measurement import Columns, Measurement, components
from hbt_db.measure.members import Members
from hbt_db.measure.scene import Scene
from hbt_db.model.constants import SPLINE_REACH, G
from hbt_db.model.periodic import stored_positions
from hbt_db.spatial.overdensity import Spheres, masses_within, radius_of
from hbt_db.spatial.shells import one_or_all

_OVERDENSITIES = (500, 2500)  # over the critical density, ascending
_NO_GROWTH = 1.001  # from M200c, a denser sphere can only shrink
_MIN_FOR_CONCENTRATION = 100  # particles inside R200c
_CORE_SHARE = 0.1  # of the bound particles
_MIN_CORE = 20


def _inside_r200c(scene: Scene) -> Members:
    return scene.within(slice(None), scene.subhaloes["r200c"])


def _comoving_critical_density(scene: Scene) -> float:
    return (scene.epoch.critical_density or np.nan) * scene.epoch.scale_factor**3


def _concentration(scene: Scene) -> Columns:
    spheres, r200c = scene.shared(_inside_r200c), scene.subhaloes["r200c"]
    resolved = spheres.counts >= _MIN_FOR_CONCENTRATION
    _, enclosed = spheres.sum_spheres(np.outer(r200c, nfw.OUTER_EDGES))[:, resolved]
    softened = SPLINE_REACH * scene.matter.softening / r200c[resolved]
    fitted = np.full(len(r200c), np.nan)
    fitted[resolved] = nfw.fit_concentrations(np.diff(enclosed, prepend=0), softened)
    return {"concentration": fitted, "r_s": r200c / fitted}


def _overdensity_masses(scene: Scene) -> Columns:
    """As the trace finds M200c, but starting from that, which ends at the widest such sphere inside it."""
    subhaloes, has_sphere = scene.subhaloes, scene.shared(_inside_r200c).counts > 0
    spheres = Spheres(scene.centres, subhaloes["m200c"], subhaloes["m_bound"] / subhaloes["n_bound"])
    densities = _comoving_critical_density(scene) * np.array(_OVERDENSITIES)
    matter = scene.particles.positions, one_or_all(scene.particles.masses)
    masses = np.full((len(has_sphere), len(densities)), np.nan)
    masses[has_sphere], _ = masses_within(
        *matter, spheres.take(has_sphere), densities, _NO_GROWTH, scene.box, scene.matter.team
    )
    columns: Columns = {}
    for overdensity, density, mass in zip(_OVERDENSITIES, densities, masses.T, strict=True):
        columns |= {f"m{overdensity}c": mass, f"r{overdensity}c": radius_of(mass, density)}
    return columns


def _sphere_moments(scene: Scene) -> tuple[F64, F64, F64]:
    return scene.shared(_inside_r200c).moments(of_velocity=True)


def _bullock_spin(scene: Scene) -> Columns:
    """j / (√2 V R). A subhalo without an R200c stands for a halo of its bound mass and angular momentum."""
    subhaloes, a = scene.subhaloes, scene.epoch.scale_factor
    *_, x_v = scene.shared(_sphere_moments)
    j_sphere = a * np.linalg.norm(x_v[:, [1, 2, 0], [2, 0, 1]] - x_v[:, [2, 0, 1], [1, 2, 0]], axis=1)
    j_bound = np.linalg.norm([subhaloes["jx"], subhaloes["jy"], subhaloes["jz"]], axis=0)
    has_sphere = np.isfinite(subhaloes["r200c"])
    mass = np.where(has_sphere, subhaloes["m200c"], subhaloes["m_bound"])
    physical_radius = a * radius_of(mass, np.float64(200 * _comoving_critical_density(scene)))
    return {"spin_bullock": np.where(has_sphere, j_sphere, j_bound) / np.sqrt(2 * G * mass * physical_radius)}


def _relaxation(scene: Scene) -> Columns:
    """The three measures of Neto et al. (2007)."""
    subhaloes = scene.subhaloes
    centrals = np.searchsorted(scene.ids, subhaloes["central_id"])
    is_inside = (subhaloes["rank"] > 0) & (subhaloes["distance"] <= subhaloes["r200c"][centrals])
    in_satellites = np.bincount(centrals[is_inside], subhaloes["m_bound"][is_inside], len(centrals))
    potential = np.where(subhaloes["potential_energy"] < 0, subhaloes["potential_energy"], np.nan)
    return {
        "offset_200c": np.linalg.norm(scene.shared(_sphere_moments)[0], axis=1) / subhaloes["r200c"],
        "substructure_fraction": in_satellites / subhaloes["m200c"],
        "virial_ratio": -2 * subhaloes["kinetic_energy"] / potential,
    }


def _contamination(scene: Scene) -> Columns:
    subhaloes = scene.subhaloes
    in_r200c = scene.matter.contamination(scene.centres, subhaloes["r200c"])
    of_bound = subhaloes["m_boundary"] / subhaloes["m_bound"]
    return {
        "contamination": np.where(np.isnan(in_r200c), of_bound, in_r200c),
        "contamination_200m": scene.matter.contamination(scene.centres, subhaloes["r200m"]),
    }


def _shape(scene: Scene) -> Columns:
    """The axes are unit vectors, signed so that their largest component is positive."""
    centre_of_mass, _, tensors = scene.bound.moments(of_velocity=False)
    listed = scene.bound.counts > 0
    vectors = np.full_like(tensors, np.nan)
    vectors[listed] = np.linalg.eigh(tensors[listed]).eigenvectors
    vectors *= np.sign(np.take_along_axis(vectors, np.abs(vectors).argmax(axis=1, keepdims=True), axis=1))
    axes = components("major_axis_", vectors[..., 2]) | components("minor_axis_", vectors[..., 0])
    return axes | {"centre_offset": np.linalg.norm(centre_of_mass, axis=1)}


def core_states(scene: Scene) -> tuple[Array, ...]:
    """The place, from the subhalo's centre, and the velocity of its core; NaN without a list.

    They are means over the most bound tenth of the particles, or over 20 if that is more.
    """
    counts = scene.bound.counts
    in_core = np.minimum(np.maximum((_CORE_SHARE * counts).astype(np.int64), _MIN_CORE), counts)
    return scene.bound.take(slice(None), in_core).moments(of_velocity=True)[:2]


def _core(scene: Scene) -> Columns:
    offsets, velocities = scene.shared(core_states)
    positions = stored_positions(scene.centres + offsets, scene.box)
    return components("core_", positions) | components("core_v", velocities)


PROPERTIES = (
    _concentration,
    _overdensity_masses,
    _bullock_spin,
    _relaxation,
    _contamination,
    _shape,
    _core,
    retained.retained_mass,
)


def _halo_rows(scene: Scene) -> Columns:
    return {"track_id": scene.ids} | {
        name: values for each in PROPERTIES for name, values in each(scene).items()
    }


HALO_PROPERTIES = Measurement(
    "halo_properties",
    _halo_rows,
    add_inputs=retained.add_neighbours,
    repeat=retained.FORGOTTEN,
    needs_lists=False,
)
