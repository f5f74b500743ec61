"""The tables `profiles` and `sizes`, for our subhaloes and imported ones."""

import numpy as np

from hbt_db.compute.arrays import Array
from hbt_db.measure.haloes.radii import SLOPE_RATIO, Profiles, density_profiles, equality_radii, tides
from hbt_db.measure.measurement import Columns, Measurement
from hbt_db.measure.scene import Scene

MOST_TIDAL_REACH = 0.3  # of the distance from the central; the formula takes the tide as linear


def _profiles(scene: Scene) -> Profiles:
    return density_profiles(scene.matter.tree, scene.bound, scene.matter.softening, scene.team)


def profile_rows(scene: Scene) -> Columns:
    if not len(scene.centres):
        return {}
    profiles = scene.shared(_profiles)
    volume = profiles.volume
    return {
        "subhalo_id": np.repeat(scene.subhaloes["subhalo_id"], np.diff(profiles.offsets)),
        "bin": profiles.bin,
        "r_inner": profiles.r_inner,
        "r_outer": profiles.r_outer,
        "n_bound": profiles.n_bound,
        "n_background": profiles.n_background,
        "density_bound": profiles.m_bound / volume,
        "density_background": profiles.m_background / volume,
    }


def size_rows(scene: Scene) -> Columns:
    subhalo_id, central_id = scene.subhaloes["subhalo_id"], scene.subhaloes["central_id"]
    satellites = np.flatnonzero(subhalo_id != central_id)
    if not len(satellites):
        return {}
    origins = scene.centres[scene.rows_of(central_id[satellites])]
    tide = tides(scene.matter.tree, scene.bound.take(satellites), origins, scene.team)
    profiles = scene.shared(_profiles)
    r_eq, r_eq_002 = (equality_radii(profiles, ratio)[satellites] for ratio in (1, 0.02))
    extent = profiles.extent[satellites]
    return {
        "subhalo_id": subhalo_id[satellites],
        **vars(tide),
        "r_eq": r_eq,
        "r_eq_002": r_eq_002,
        "r_tidal_is_limit": _exceeds(tide.r_tidal, MOST_TIDAL_REACH * tide.distance),
        "r_eq_is_limit": _exceeds(r_eq, extent),
        "r_eq_002_is_limit": _exceeds(r_eq_002, extent),
        "contamination": scene.matter.contamination(origins, SLOPE_RATIO * tide.distance),
    }


def _exceeds(radii: Array, limits: Array) -> Array:
    return np.ma.masked_array(radii >= limits, np.isnan(radii))


PROFILES = Measurement("profiles", profile_rows, every_finder=True)
SIZES = Measurement("sizes", size_rows, every_finder=True)
