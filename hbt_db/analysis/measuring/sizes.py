"""The tables `profiles` and `sizes`, for our subhaloes and imported ones."""

import numpy as np

from hbt_db.analysis.measuring.measurement import Columns, Measurement
from hbt_db.analysis.measuring.radii import Members, Profiles, density_profiles, equality_radii, tides
from hbt_db.analysis.measuring.scene import Scene


def _members(scene: Scene) -> Members:
    rows, offsets = scene.members
    particles = scene.particles
    positions = particles.positions[rows].astype(float)
    return Members(scene.centres, offsets, positions, particles.masses[rows], scene.box)


def _profiles(scene: Scene) -> Profiles:
    return density_profiles(scene.matter.tree, scene.shared(_members), scene.matter.softening, scene.team)


def profile_rows(scene: Scene) -> Columns:
    if not len(scene.centres):
        return {}
    profiles = scene.shared(_profiles)
    return {
        "subhalo_id": np.repeat(scene.subhaloes["subhalo_id"], np.diff(profiles.offsets)),
        "bin": profiles.bin,
        "r_inner": profiles.r_inner,
        "r_outer": profiles.r_outer,
        "n_bound": profiles.n_bound,
        "n_background": profiles.n_background,
        "density_bound": profiles.m_bound / profiles.volume,
        "density_background": profiles.m_background / profiles.volume,
    }


def size_rows(scene: Scene) -> Columns:
    subhalo_id, central_id = scene.subhaloes["subhalo_id"], scene.subhaloes["central_id"]
    satellites = subhalo_id != central_id
    if not satellites.any():
        return {}
    profiles = scene.shared(_profiles)
    centrals = np.searchsorted(subhalo_id, central_id)
    sizes = {
        "subhalo_id": subhalo_id,
        **vars(tides(scene.matter.tree, scene.shared(_members), centrals, scene.team)),
        "r_eq": equality_radii(profiles, 1),
        "r_eq_002": equality_radii(profiles, 0.02),
    }
    return {name: values[satellites] for name, values in sizes.items()}


PROFILES = Measurement("profiles", profile_rows, every_finder=True)
SIZES = Measurement("sizes", size_rows, every_finder=True)
