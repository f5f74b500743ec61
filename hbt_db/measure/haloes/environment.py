"""The table `environments`: how dense each host's surroundings are, and how far off a heavier host is."""

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, I64, follow, or_null
from hbt_db.measure.measurement import Columns, Measurement
from hbt_db.measure.scene import Scene
from hbt_db.measure.sites import Sites
from hbt_db.model.cosmology import critical_density
from hbt_db.store.fetching import box_size_of, column, stack

RADII = (1, 2, 4)  # comoving Mpc/h
_FIRST_NEIGHBOURS = 4

_HOSTS = """
SELECT track_id, m_fof, s.x, s.y, s.z FROM hosts AS h JOIN subhaloes AS s ON track_id = central_track_id
WHERE h.snapshot = $1 AND s.snapshot = $1 ORDER BY track_id
"""


def nearest_heavier(centres: F64, masses: F64, box_size: float | None) -> tuple[F64, I64]:
    """The distance to each one's nearest heavier neighbour, and its row; NaN and -1 if there is none."""
    from scipy.spatial import cKDTree  # slow to import

    order = np.argsort(-masses, kind="stable")
    n_heavier = np.searchsorted(-masses[order], -masses)
    distances, nearest = np.full(len(masses), np.nan), np.full(len(masses), -1)
    # Each is looked up among at most twice as many as outweigh it, so a few neighbours nearly always do.
    for level in range(len(masses).bit_length()):
        pending = np.flatnonzero(n_heavier >> level == 1)
        tree = cKDTree(centres[order[: 2 << level]], boxsize=box_size, balanced_tree=False)
        count = _FIRST_NEIGHBOURS
        while len(pending):
            gaps, places = tree.query(centres[pending], count)
            is_heavier = places < n_heavier[pending, None]
            done = np.flatnonzero(is_heavier.any(axis=1))
            first = is_heavier[done].argmax(axis=1)
            distances[pending[done]], nearest[pending[done]] = gaps[done, first], order[places[done, first]]
            pending, count = np.delete(pending, done), 4 * count
    return distances, nearest


def _add_hosts(connection: DuckDBPyConnection, number: int, subhaloes: Sites) -> None:
    hosts = connection.execute(_HOSTS, [number]).fetchnumpy()
    tracks, masses = np.asarray(hosts["track_id"]), np.asarray(hosts["m_fof"])
    distances, nearest = nearest_heavier(stack(hosts, "x", "y", "z"), masses, box_size_of(connection))
    subhaloes.add_column("m_fof", tracks, masses)
    subhaloes.add_column("distance_to_heavier", tracks, distances)
    subhaloes.add_column("heavier_track_id", tracks, follow(tracks, nearest))
    if any(column(connection, "SELECT expanding FROM simulation")):
        subhaloes.widen(np.where(subhaloes.columns["m_fof"] >= 0, RADII[-1], 0))


def _environment_rows(scene: Scene) -> Columns:
    subhaloes, is_central = scene.subhaloes, scene.subhaloes["m_fof"] >= 0
    columns = {
        "track_id": scene.ids[is_central],
        "host_id": subhaloes["host_id"][is_central],
        "distance_to_heavier": subhaloes["distance_to_heavier"][is_central],
        "heavier_track_id": or_null(subhaloes["heavier_track_id"][is_central]),
    }
    radii = [radius for radius in RADII if 2 * radius <= (scene.box or np.inf)]  # none overlaps itself
    if not (scene.simulation.expanding and radii):
        return columns
    centres = scene.centres[is_central]
    spheres = np.tile(np.array(radii, float), (len(centres), 1))
    mean_density = (scene.simulation.omega_m or np.nan) * critical_density(100.0)
    for radius, masses in zip(radii, scene.matter.tree.sum_spheres(centres, spheres)[1].T, strict=True):
        columns[f"overdensity_{radius}mpc"] = masses / (4 / 3 * np.pi * radius**3 * mean_density) - 1
    return columns | {"contamination": scene.matter.contamination(centres, spheres[:, -1])}


ENVIRONMENTS = Measurement("environments", _environment_rows, add_inputs=_add_hosts, needs_lists=False)
