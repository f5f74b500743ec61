"""What the catalogue gives a measurement: rows that have a place in the box, and their particle lists."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I64, U64, Array, Bools, Ragged, offsets_of
from hbt_db.compute.jit import bare_kernel, unsigned
from hbt_db.model.periodic import separation
from hbt_db.parallel.scratch import Kept
from hbt_db.store.fetching import OURS, box_size_of, stack

OUR_LISTS = "SELECT track_id AS subhalo_id, particle_ids FROM bound_particles WHERE snapshot = ?"

_LISTS_PER_BATCH = 2048  # as many as DuckDB reads at once
_REACH_OVER_R_HALF = 12  # nearly always beyond a subhalo's last shell; a region widens itself if not
_REACH_OVER_DISTANCE = 1.25  # for the tide on a satellite

_OUR_SUBHALOES = """
SELECT track_id AS subhalo_id, host_id, rank, n_bound, m_bound, m_boundary, x, y, z, vx, vy, vz,
       r_half, jx, jy, jz, kinetic_energy, potential_energy, m200c, r200c, r200m
FROM (FROM subhaloes WHERE snapshot = $1)
LEFT JOIN (SELECT central_track_id AS track_id, m200c, r200c, r200m FROM hosts WHERE snapshot = $1)
    USING (track_id)
"""
_IMPORTED_SUBHALOES = """
SELECT subhalo_id, host_id, rank, n_bound, x, y, z, r_half FROM external_subhaloes
WHERE snapshot = $1 AND finder = $2
"""
_IMPORTED_LISTS = "SELECT subhalo_id, particle_ids FROM external_particles WHERE snapshot = ? AND finder = ?"
# A subhalo with no central to orbit is its own.
_WITH_CENTRALS = """
SELECT *, coalesce(min(subhalo_id) FILTER (rank = 0 AND host_id >= 0) OVER (PARTITION BY host_id), subhalo_id)
          AS central_id
FROM ({}) ORDER BY subhalo_id
"""

Query = tuple[str, tuple[Any, ...]]  # SQL for subhalo_id and particle_ids, and its parameters


class Sites(NamedTuple):
    """Subhaloes or orphans, in order of `subhalo_id`.

    Each is measured in the region that holds its `place`, and needs the particles within its `reach` of that.
    A satellite has its central's place, so that they stay together. `n_listed` is to judge the memory by.
    """

    columns: dict[str, Array]
    lists: dict[str, Query]

    def take(self, chosen: Bools) -> "Sites":
        return Sites({name: values[chosen] for name, values in self.columns.items()}, self.lists)

    def add_column(self, name: str, subhalo_ids: Array, values: Array) -> None:
        """The other subhaloes get NaN or -1."""
        self.columns[name] = np.full(len(self.columns["reach"]), np.nan if values.dtype.kind == "f" else -1)
        self.columns[name][np.searchsorted(self.columns["subhalo_id"], subhalo_ids)] = values

    def widen(self, radii: Array) -> None:
        """To hold spheres of these radii about the subhaloes' own centres."""
        self.columns["reach"] = np.fmax(self.columns["reach"], self.columns["distance"] + radii)


def fetch_subhaloes(connection: DuckDBPyConnection, number: int, finder: str) -> Sites:
    """With each one's `central_id` and `distance` from that central, and a central with its host's radii."""
    is_ours = finder == OURS
    parameters = (number,) if is_ours else (number, finder)
    sql = _WITH_CENTRALS.format(_OUR_SUBHALOES if is_ours else _IMPORTED_SUBHALOES)
    columns = {
        name: np.ma.filled(values, np.nan if values.dtype.kind == "f" else -1)
        for name, values in connection.execute(sql, parameters).fetchnumpy().items()
    }
    centres = stack(columns, "x", "y", "z")
    places = centres[np.searchsorted(columns["subhalo_id"], columns["central_id"])]
    distance = np.linalg.norm(separation(centres, places, box_size_of(connection)), axis=1)
    reach = _REACH_OVER_DISTANCE * distance + _REACH_OVER_R_HALF * np.nan_to_num(columns["r_half"])
    columns |= {"place": places, "distance": distance, "reach": reach, "n_listed": columns["n_bound"]}
    return Sites(columns, {"bound": (OUR_LISTS if is_ours else _IMPORTED_LISTS, parameters)})


class Lists(NamedTuple):
    """Subhalo subhalo_ids[i] has the particles ids[offsets[i]:offsets[i + 1]], most bound first."""

    subhalo_ids: I64
    ids: U64
    offsets: I64


def stream_lists(connection: DuckDBPyConnection, sql: str, parameters: Sequence[Any]) -> Iterator[Lists]:
    """The connection must do nothing else meanwhile."""
    connection.execute("SET arrow_large_buffer_size = true")
    for batch in connection.execute(sql, parameters).to_arrow_reader(_LISTS_PER_BATCH):
        lists = batch["particle_ids"]
        offsets = offsets_of(lists.value_lengths().to_numpy())
        yield Lists(batch["subhalo_id"].to_numpy(), lists.flatten().to_numpy(), offsets)


@bare_kernel
def _copy_lists(source: U64, starts: I64, counts: I64, target: U64, places: I64) -> None:
    for i in range(len(starts)):
        for k in range(counts[i]):
            target[unsigned(places[i] + k)] = source[unsigned(starts[i] + k)]


def gather_lists(wanted: I64, batches: Sequence[Kept[Lists]]) -> Ragged:
    """The IDs of each of these ascending subhaloes; none where its list was not kept."""
    counts, picks = np.zeros(len(wanted), np.int64), []
    for kept in batches:
        batch = kept.load()
        rows = np.searchsorted(wanted, batch.subhalo_ids).clip(max=len(wanted) - 1)
        if len(own := np.flatnonzero(wanted[rows] == batch.subhalo_ids)):
            counts[rows[own]] = np.diff(batch.offsets)[own]
            picks.append((kept, batch.offsets[own], rows[own]))
    lists = Ragged(np.empty(counts.sum(), np.uint64), offsets_of(counts))
    for kept, starts, rows in picks:
        _copy_lists(kept.load().ids, starts, counts[rows], lists.values, lists.offsets[rows])
    return lists
