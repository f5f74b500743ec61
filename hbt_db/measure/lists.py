"""A snapshot's particle lists, read a few at a time, and put together again for some of its subhaloes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I64, U64, Array, offsets_of
from hbt_db.compute.jit import bare_kernel
from hbt_db.parallel.scratch import Kept

OUR_LISTS = "SELECT track_id AS subhalo_id, particle_ids FROM bound_particles WHERE snapshot = ?"
IMPORTED_LISTS = "SELECT subhalo_id, particle_ids FROM external_particles WHERE snapshot = ? AND finder = ?"

_LISTS_PER_BATCH = 2048  # as many as DuckDB reads at once


class Lists(NamedTuple):
    """Subhalo subhalo_ids[i] has the particles ids[offsets[i]:offsets[i + 1]], most bound first."""

    subhalo_ids: I64
    ids: U64
    offsets: I64


def stream_lists(connection: DuckDBPyConnection, sql: str, parameters: Sequence[Any]) -> Iterator[Lists]:
    """`sql` gives subhalo_id and particle_ids. The connection must do nothing else meanwhile."""
    connection.execute("SET arrow_large_buffer_size = true")
    for batch in connection.execute(sql, parameters).to_arrow_reader(_LISTS_PER_BATCH):
        lists = batch["particle_ids"]
        offsets = offsets_of(lists.value_lengths().to_numpy())
        yield Lists(batch["subhalo_id"].to_numpy(), lists.flatten().to_numpy(), offsets)


@bare_kernel
def _copy_lists(source: U64, starts: I64, stops: I64, target: U64, places: I64) -> None:
    for i in range(len(starts)):
        for k in range(stops[i] - starts[i]):
            target[np.uint64(places[i] + k)] = source[np.uint64(starts[i] + k)]


@dataclass(frozen=True)
class Listing:
    """Rows in order of subhalo_id. Row i has ids[offsets[i]:offsets[i + 1]]; none if they were not kept."""

    columns: Mapping[str, Array]
    ids: U64
    offsets: I64

    @classmethod
    def gather(cls, columns: Mapping[str, Array], batches: Sequence[Kept[Lists]]) -> "Listing":
        """Pick these rows' lists out of all."""
        wanted = columns["subhalo_id"]
        counts = np.zeros(len(wanted), np.int64)
        picks = []
        for kept in batches if len(wanted) else ():
            batch = kept.load()
            rows = np.searchsorted(wanted, batch.subhalo_ids).clip(max=len(wanted) - 1)
            if len(own := np.flatnonzero(wanted[rows] == batch.subhalo_ids)):
                counts[rows[own]] = np.diff(batch.offsets)[own]
                picks.append((kept, batch.offsets[own], batch.offsets[own + 1], rows[own]))
        offsets = offsets_of(counts)
        ids = np.empty(offsets[-1], np.uint64)
        for kept, starts, stops, rows in picks:
            _copy_lists(kept.load().ids, starts, stops, ids, offsets[rows])
        return cls(columns, ids, offsets)

    @property
    def counts(self) -> I64:
        return np.diff(self.offsets)

    @property
    def owners(self) -> Array:
        """The row that each ID belongs to."""
        return np.repeat(np.arange(len(self.offsets) - 1, dtype=np.int32), self.counts)
