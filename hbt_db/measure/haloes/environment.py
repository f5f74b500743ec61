"""The table `environments`: how dense each host's surroundings are, and how far off a heavier host is."""

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, I64, follow, or_null
from hbt_db.measure.measurement import Columns, Measurement
from hbt_db.measure.scene import Scene
from hbt_db.measure.sites import Sites
from hbt_db.model.cosmology import critical_density
from hbt_db.spatial.shells import Shells
from hbt_db.store.fetching import box_size_of, column

RADII = (1, 2, 4)  # comoving Mpc/h
_FIRST_NEIGHBOURS = 4

_HOSTS = """
SELECT central_track_id, m_fof FROM hosts WHERE snapshot = ? AND central_track_id NOT NULL ORDER BY 1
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


def _fetch_hosts(connection: DuckDBPyConnection, number: int, subhaloes: Sites) -> dict[str, Sites]:
    hosts = connection.execute(_HOSTS, [number]).fetchnumpy()
    tracks = np.asarray(hosts["central_track_id"])
    centrals = subhaloes.take(np.searchsorted(subhaloes.columns["track_id"], tracks))
    distances, nearest = nearest_heavier(centrals.places, np.asarray(hosts["m_fof"]), box_size_of(connection))
    [expands] = column(connection, "SELECT expanding FROM simulation")
    sites = centrals.reaching(RADII[-1] * expands).without_lists(
        distance_to_heavier=distances, heavier_track_id=follow(tracks, nearest)
    )
    return {"hosts": sites}


def _environment_rows(scene: Scene) -> Columns:
    hosts = scene.fetched["hosts"].columns
    rows = scene.rows_of(hosts["subhalo_id"])
    columns = {
        "track_id": hosts["subhalo_id"],
        "host_id": scene.subhaloes["host_id"][rows],
        "distance_to_heavier": hosts["distance_to_heavier"],
        "heavier_track_id": or_null(hosts["heavier_track_id"]),
    }
    radii = [radius for radius in RADII if 2 * radius <= (scene.box or np.inf)]  # none overlaps itself
    if not (scene.simulation.expanding and radii):
        return columns
    centres, count = scene.centres[rows], len(rows)
    shells = Shells(centres, np.tile(np.array(radii, float), count), len(radii) * np.arange(count + 1))
    enclosed = scene.matter.tree.sum_shells(shells, scene.team)[1].reshape(count, len(radii)).cumsum(axis=1)
    mean_density = (scene.simulation.omega_m or np.nan) * critical_density(100.0)
    for radius, masses in zip(radii, enclosed.T, strict=True):
        columns[f"overdensity_{radius}mpc"] = masses / (4 / 3 * np.pi * radius**3 * mean_density) - 1
    return columns | {"contamination": scene.matter.contamination(centres, np.full(count, float(radii[-1])))}


ENVIRONMENTS = Measurement("environments", _environment_rows, fetch=_fetch_hosts, needs_lists=False)
