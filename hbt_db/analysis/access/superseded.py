"""Kept until their last users take compute/id_index and model/periodic."""

from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.analysis.access.snapshots import TracedSnapshot


def wrapped(gaps: NDArray[Any], box_size: float | None) -> NDArray[Any]:
    return gaps - box_size * np.rint(gaps / box_size) if box_size else gaps


class IdIndex:
    """Finds the rows of particle IDs."""

    def __init__(self, ids: NDArray[np.uint64]) -> None:
        self._order = np.argsort(ids)
        self._sorted = ids[self._order]

    def rows(self, ids: NDArray[np.uint64]) -> NDArray[np.int64]:
        """-1 where an ID is absent."""
        rows = np.full(len(ids), -1, np.int64)
        if len(self._sorted):
            order = np.argsort(ids)  # searching in order stays in the cache
            places = np.minimum(np.searchsorted(self._sorted, ids[order]), len(self._sorted) - 1)
            rows[order] = np.where(self._sorted[places] == ids[order], self._order[places], -1)
        return rows


def centres_in_place(
    connection: DuckDBPyConnection, snapshot: int, index: Any, positions: NDArray[Any], slack: float
) -> NDArray[np.bool_]:
    return TracedSnapshot.fetch(connection, "", snapshot).centres_in_place(index, positions, slack)
