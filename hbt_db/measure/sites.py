"""What the catalogue gives a measurement: rows that have a place in the box, and their particle lists."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, I64, Array
from hbt_db.measure.lists import IMPORTED_LISTS, OUR_LISTS
from hbt_db.model.periodic import separation
from hbt_db.store.fetching import OURS, box_size_of, stack

_REACH_OVER_R_HALF = 12  # nearly always beyond a subhalo's last shell; a region widens itself if not
_REACH_OVER_DISTANCE = 1.25  # for the tide on a satellite

_OUR_SUBHALOES = """
SELECT track_id AS subhalo_id, track_id, host_id, rank, n_bound, m_bound, m_boundary, x, y, z, vx, vy, vz,
       r_half, jx, jy, jz, kinetic_energy, potential_energy, m200c, r200c, r200m
FROM (FROM subhaloes WHERE snapshot = $1)
LEFT JOIN (SELECT central_track_id AS track_id, m200c, r200c, r200m FROM hosts WHERE snapshot = $1)
    USING (track_id)
"""
_IMPORTED_SUBHALOES = """
SELECT subhalo_id, host_id, rank, n_bound, x, y, z, r_half FROM external_subhaloes
WHERE snapshot = $1 AND finder = $2
"""


@dataclass(frozen=True)
class Sites:
    """Each row is measured in the region that holds its place, and needs the particles within its reach."""

    columns: Mapping[str, Array]  # in order of subhalo_id
    places: F64  # a satellite has its central's, so that they stay together
    reach: F64
    list_sizes: Array  # roughly, to judge the memory by
    lists: tuple[str, Sequence[Any]] | None = None  # SQL for subhalo_id and particle_ids, and its parameters

    def take(self, rows: I64) -> "Sites":
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Sites(columns, self.places[rows], self.reach[rows], self.list_sizes[rows], self.lists)

    def without_lists(self, **columns: Array) -> "Sites":
        """The same subhaloes with other columns."""
        own = {"subhalo_id": self.columns["subhalo_id"], **columns}
        return replace(self, columns=own, list_sizes=np.zeros_like(self.list_sizes), lists=None)

    def reaching(self, radii: Array | float) -> "Sites":
        """With spheres of these radii about the subhaloes' own centres."""
        return replace(self, reach=self.columns["distance"] + radii)


def fetch_subhaloes(connection: DuckDBPyConnection, finder: str, number: int) -> Sites:
    """With each one's central_id, and its distance from that central."""
    ours = finder == OURS
    parameters = [number] if ours else [number, finder]
    table = connection.execute(_OUR_SUBHALOES if ours else _IMPORTED_SUBHALOES, parameters).fetchnumpy()
    order = np.argsort(table["subhalo_id"])
    columns = {name: _null_filled(values)[order] for name, values in table.items()}
    centres, centrals = stack(columns, "x", "y", "z"), _rows_of_centrals(columns)
    distance = np.linalg.norm(separation(centres, centres[centrals], box_size_of(connection)), axis=1)
    return Sites(
        columns | {"central_id": columns["subhalo_id"][centrals], "distance": distance},
        places=centres[centrals],
        reach=_REACH_OVER_DISTANCE * distance + _REACH_OVER_R_HALF * np.nan_to_num(columns["r_half"]),
        list_sizes=columns["n_bound"],
        lists=(OUR_LISTS if ours else IMPORTED_LISTS, parameters),
    )


def _null_filled(values: Array) -> Array:
    return np.ma.filled(values, np.nan if values.dtype.kind == "f" else -1)


def _rows_of_centrals(subhaloes: Mapping[str, Array]) -> I64:
    """A subhalo with no central to orbit is its own."""
    hosts = subhaloes["host_id"]
    centrals = np.flatnonzero((subhaloes["rank"] == 0) & (hosts >= 0))
    central_hosts, first = np.unique(hosts[centrals], return_index=True)
    has_central = np.isin(hosts, central_hosts)
    rows = np.arange(len(hosts))
    rows[has_central] = centrals[first][np.searchsorted(central_hosts, hosts[has_central])]
    return rows
