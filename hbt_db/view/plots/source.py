"""The open catalogue that a plot draws from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.query.parameters import nearest_snapshot
from hbt_db.store.choosing import one_snapshot
from hbt_db.store.connection import PathLike
from hbt_db.store.fetching import OURS, column

Table = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Source:
    path: PathLike
    connection: DuckDBPyConnection

    def table(self, sql: str, parameters: Sequence[Any] = ()) -> Table:
        return without_masks(self.connection.execute(sql, parameters).fetchnumpy())

    def column(self, sql: str, parameters: Sequence[Any] = ()) -> list[Any]:
        return column(self.connection, sql, parameters)

    def snapshot(self, snapshot: int | None, redshift: float | None, default: int | None = None) -> int:
        """The snapshot named, or the one nearest to the redshift, or the default, or the last."""
        if redshift is None:
            return one_snapshot(self.connection, self.path, default if snapshot is None else snapshot)
        if snapshot is not None:
            raise HbtError("Both snapshot and redshift were given.\nGive one of them.")
        return nearest_snapshot(self.connection, self.path, redshift)

    def finders(self, names: str | None, snapshot: int) -> list[str]:
        """Those named, with commas; by default ours and all that were imported for the snapshot."""
        imported = self.column(
            f"SELECT finder FROM external_snapshots WHERE snapshot = {snapshot} ORDER BY 1"
        )
        known = [OURS, *imported]
        if names is None:
            return known
        chosen = [names] if names in known else [name.strip() for name in str(names).split(",")]
        if unknown := [name for name in chosen if name not in known]:
            raise HbtError(
                f"{self.path}: snapshot {snapshot} has no finder {unknown[0]!r}.\n"
                f"Choose among: {', '.join(known)}."
            )
        return chosen

    @property
    def expanding(self) -> bool:
        return any(self.column("SELECT expanding FROM simulation"))

    @property
    def clock(self) -> tuple[str, str]:
        """The column of `snapshots` that serves as a time axis, and its label."""
        return ("scale_factor", "Scale factor") if self.expanding else ("time", "Time [Gyr]")

    def when(self, snapshot: int) -> str:
        name = "redshift" if self.expanding else "time"
        [value] = self.column(f"SELECT {name} FROM snapshots WHERE snapshot = {snapshot}")
        return f"$z = {round(value, 2) + 0:.2f}$" if self.expanding else f"$t = {value:.2f}$ Gyr"


def without_masks(columns: dict[str, Any]) -> Table:
    """NULL numbers become NaN, which Matplotlib leaves out."""
    return {
        name: np.ma.filled(values.astype(float), np.nan)
        if np.ma.is_masked(values) and values.dtype.kind in "iuf"
        else np.asarray(values)
        for name, values in columns.items()
    }
