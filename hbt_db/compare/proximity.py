"""Matching by position and velocity, for a finder that keeps no particle lists."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray
from scipy.spatial import KDTree

from hbt_db.compute.arrays import or_null
from hbt_db.model.constants import G
from hbt_db.model.cosmology import critical_density
from hbt_db.store.fetching import OURS, box_size_of, stack
from hbt_db.store.insert import insert

_NEIGHBOURS = 8
_ROWS_AT_ONCE = 250_000
# The differences at which two subhaloes cease to correspond: in position and in velocity, as shares of the
# lighter one's virial radius and speed, and in the logarithm of mass, which finders define differently.
_REACH, _SPEED, _LOG_MASS = 0.75, 2.0, np.log(30)


@dataclass(frozen=True)
class _Side:
    ids: NDArray[np.int64]
    masses: NDArray[np.float64]
    positions: NDArray[np.float64]
    velocities: NDArray[np.float64]
    radii: NDArray[np.float64]  # comoving, at 200 times the critical density
    speeds: NDArray[np.float64]


def match_by_proximity(connection: DuckDBPyConnection, label: str, number: int) -> None:
    ours, theirs = (_fetch(connection, finder, number) for finder in (OURS, label))
    box_size = box_size_of(connection)
    forth, back = _nearest(ours, theirs, box_size), _nearest(theirs, ours, box_size)
    for side, names, (here, there), (found, returned) in (
        ("own", ("track_id", "subhalo_id"), (ours, theirs), (forth, back)),
        ("external", ("subhalo_id", "track_id"), (theirs, ours), (back, forth)),
    ):
        count = len(found)
        is_mutual = np.append(returned, -1)[found] == np.arange(count)
        columns: dict[str, Any] = {
            "finder": np.full(count, label),
            "snapshot": np.full(count, number),
            "side": np.full(count, side),
            names[0]: here.ids,
            names[1]: or_null(np.append(there.ids, -1)[found]),
            "category": np.select([found < 0, is_mutual], ["unmatched", "bilateral"], "unilateral"),
        }
        insert(connection, "matches", columns)


def _fetch(connection: DuckDBPyConnection, finder: str, number: int) -> _Side:
    [(a, density)] = connection.execute(
        "SELECT scale_factor, critical_density FROM snapshots WHERE snapshot = ?", [number]
    ).fetchall()
    rows = connection.execute(
        "SELECT subhalo_id, m_bound, x, y, z, vx, vy, vz FROM _subhaloes(?) WHERE snapshot = ? ORDER BY 1",
        [finder, number],
    ).fetchnumpy()
    masses = np.asarray(rows["m_bound"])
    physical = np.cbrt(masses / (4 / 3 * np.pi * 200 * (density or critical_density(100))))
    speeds = np.sqrt(G * masses / physical)
    return _Side(
        np.asarray(rows["subhalo_id"]),
        masses,
        stack(rows, *"xyz"),
        stack(rows, "vx", "vy", "vz"),
        physical / a,
        speeds,
    )


def _nearest(here: _Side, there: _Side, box_size: float | None) -> NDArray[np.int64]:
    """For each subhalo, the row of the one that is least different on the other side, or -1."""
    found = np.full(len(here.ids), -1)
    if not len(there.ids):
        return found
    tree = KDTree(there.positions, boxsize=box_size)
    ranks = range(1, min(_NEIGHBOURS, len(there.ids)) + 1)
    for start in range(0, len(found), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        distances, near = tree.query(here.positions[rows], list(ranks))
        speeds = np.linalg.norm(here.velocities[rows, None] - there.velocities[near], axis=2)
        differences = (
            (distances / (_REACH * np.minimum(here.radii[rows, None], there.radii[near]))) ** 2
            + (speeds / (_SPEED * np.minimum(here.speeds[rows, None], there.speeds[near]))) ** 2
            + (np.log(here.masses[rows, None] / there.masses[near]) / _LOG_MASS) ** 2
        )
        best = np.take_along_axis(near, differences.argmin(axis=1)[:, None], axis=1)[:, 0]
        found[rows] = np.where(differences.min(axis=1) < 1, best, -1)
    return found
