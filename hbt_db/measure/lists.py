"""A snapshot's particle lists, read a few at a time."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I64, U64, offsets_of, ranges

OUR_LISTS = "SELECT track_id AS subhalo_id, particle_ids FROM bound_particles WHERE snapshot = ?"
IMPORTED_LISTS = "SELECT subhalo_id, particle_ids FROM external_particles WHERE snapshot = ? AND finder = ?"

_LISTS_PER_BATCH = 2048  # as many as DuckDB reads at once


class Lists(NamedTuple):
    """Subhalo subhalo_ids[i] has the particles ids[offsets[i]:offsets[i + 1]], most bound first."""

    subhalo_ids: I64
    ids: U64
    offsets: I64

    def take(self, chosen: I64) -> "Lists":
        counts = np.diff(self.offsets)[chosen]
        ids = self.ids[ranges(self.offsets[chosen], counts)]
        return Lists(self.subhalo_ids[chosen], ids, offsets_of(counts))


def stream_lists(connection: DuckDBPyConnection, sql: str, parameters: Sequence[Any]) -> Iterator[Lists]:
    """`sql` gives subhalo_id and particle_ids. The connection must do nothing else meanwhile."""
    connection.execute("SET arrow_large_buffer_size = true")
    for batch in connection.execute(sql, parameters).to_arrow_reader(_LISTS_PER_BATCH):
        lists = batch["particle_ids"]
        offsets = offsets_of(lists.value_lengths().to_numpy())
        yield Lists(batch["subhalo_id"].to_numpy(), lists.flatten().to_numpy(), offsets)
