"""Matching by position and velocity, for a finder that keeps no particle lists."""

from typing import Any

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection
from scipy.spatial import KDTree

from hbt_db.compute.arrays import Array, follow, or_null
from hbt_db.model.constants import G
from hbt_db.model.cosmology import critical_density
from hbt_db.store.fetching import OURS, box_size_of, stack

_NEIGHBOURS = 8
_ROWS_AT_ONCE = 250_000
# The differences at which two subhaloes cease to correspond: in position and in velocity, as shares of the
# lighter one's virial radius and speed, and in the logarithm of mass, which finders define differently.
_REACH, _SPEED, _LOG_MASS = 0.75, 2.0, np.log(30)

# Radii are physical, at 200 times the critical density.
_SUBHALOES = f"""
SELECT subhalo_id AS id, m_bound, x, y, z, vx, vy, vz,
       cbrt(m_bound / (4 / 3 * pi() * 200 * coalesce(critical_density, {critical_density(100)}))) AS r200c,
       {_REACH} * r200c / scale_factor AS reach, {_SPEED} * sqrt({G} * m_bound / r200c) AS speed
FROM _subhaloes(?) JOIN snapshots USING (snapshot) WHERE snapshot = ? ORDER BY 1
"""


def nearest_of_each(connection: DuckDBPyConnection, label: str, number: int) -> pa.Table:
    """Each side's subhaloes and their choices, as rows of `matches`."""
    ours, theirs = (connection.execute(_SUBHALOES, [name, number]).fetchnumpy() for name in (OURS, label))
    box_size = box_size_of(connection)
    rows = {
        "side": np.repeat(["own", "external"], [len(ours["id"]), len(theirs["id"])]),
        "track_id": or_null(np.concatenate([ours["id"], _nearest(theirs, ours, box_size)])),
        "subhalo_id": or_null(np.concatenate([_nearest(ours, theirs, box_size), theirs["id"]])),
    }
    return pa.table(rows)


def _nearest(here: dict[str, Any], there: dict[str, Any], box_size: float | None) -> Array:
    """For each subhalo, the ID of the one that is least different on the other side, or -1."""
    found = np.full(len(here["id"]), -1)
    tree = KDTree(stack(there, *"xyz"), boxsize=box_size)
    ranks = list(range(1, min(_NEIGHBOURS, tree.n) + 1))
    for start in range(0, len(found) if ranks else 0, _ROWS_AT_ONCE):
        some = {name: values[start : start + _ROWS_AT_ONCE, None] for name, values in here.items()}
        distances, near = tree.query(stack(some, *"xyz"), ranks)
        squared_speeds = sum((some[name] - there[name][near]) ** 2 for name in ("vx", "vy", "vz"))
        differences = (
            (distances / np.minimum(some["reach"], there["reach"][near])) ** 2
            + squared_speeds / np.minimum(some["speed"], there["speed"][near]) ** 2
            + (np.log(some["m_bound"] / there["m_bound"][near]) / _LOG_MASS) ** 2
        )
        best = near[np.arange(len(near)), differences.argmin(axis=1)]
        found[start : start + _ROWS_AT_ONCE] = np.where(differences.min(axis=1) < 1, best, -1)
    return follow(there["id"], found)
