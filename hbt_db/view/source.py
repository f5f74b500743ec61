"""The open catalogue that a plot or the explorer draws from, and the parameters that plots share."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.query.parameters import nearest_snapshot
from hbt_db.query.running import plan_query
from hbt_db.store import coverage
from hbt_db.store.choosing import one_snapshot, require_subhalo
from hbt_db.store.fetching import OURS, column
from hbt_db.store.memory import MemoryBudget
from hbt_db.view.browsing import named
from hbt_db.view.options import REDSHIFT_DOC

Table = dict[str, NDArray[Any]]

Snapshot = Annotated[int | None, "snapshot to show; by default the last that has what the plot needs"]
Redshift = Annotated[float | None, REDSHIFT_DOC]
Finders = Annotated[str | None, "hbt-db or labels of imported finders, with commas; by default all"]
Plane = Annotated[Literal["xy", "xz", "yz", "yx", "zx", "zy"], "the two axes to draw"]
Run = Annotated[Any, "where the snapshots are, if they have moved or were in memory"]
StrippedTrack = Annotated[int | None, "track to show; by default the satellite that has lost most mass"]


class NothingToDraw(Exception):
    """The plot stays empty, but for this message."""


@dataclass(frozen=True)
class Source:
    path: Path
    connection: DuckDBPyConnection

    def table(self, sql: str, parameters: Sequence[Any] = ()) -> Table:
        return _without_masks(self.connection.execute(sql, parameters).fetchnumpy())

    def column(self, sql: str, parameters: Sequence[Any] = ()) -> list[Any]:
        return column(self.connection, sql, parameters)

    def answer(self, query: str, given: dict[str, Any], lack: str = "") -> tuple[Table, dict[str, Any]]:
        """A named query's rows, and every parameter as it was settled. `lack` is the message for no rows."""
        planned = plan_query(self.connection, self.path, query, given)
        rows = _without_masks(planned.rows.fetchnumpy())
        if lack and not any(map(len, rows.values())):
            raise NothingToDraw(lack)
        return rows, planned.parameters

    def track(self, track_id: int | None, snapshot: int, order: str, among: str = "subhaloes") -> int:
        """The track named, or else the snapshot's first in this order."""
        if track_id is not None:
            require_subhalo(self.connection, self.path, track_id, None)
            return track_id
        first = f"SELECT track_id FROM {among} WHERE snapshot = ? ORDER BY {order}, track_id LIMIT 1"
        if not (found := self.column(first, [snapshot])):
            raise NothingToDraw("No such subhaloes")
        return int(found[0])

    def keep_little(self) -> None:
        """A track's rows are scattered over the file, and DuckDB would keep all that it reads on the way."""
        [tracks] = self.column("SELECT count(*) FROM tracks")
        MemoryBudget(self.connection).allow_sorting(tracks)

    def snapshot(self, snapshot: int | None = None, redshift: float | None = None) -> int:
        """The snapshot named, or the one nearest to the redshift, or the last."""
        if redshift is None:
            return one_snapshot(self.connection, self.path, snapshot)
        if snapshot is not None:
            raise HbtError("Both snapshot and redshift were given.\nGive one of them.")
        return nearest_snapshot(self.connection, self.path, redshift)

    def measured_snapshot(self, table: str, snapshot: Snapshot = None, redshift: Redshift = None) -> int:
        """Likewise, but by default the last in which the table is measured. Any other is refused."""
        if snapshot is None and redshift is None:
            snapshot = max(coverage.covered(self.connection, table), default=None)
        number = self.snapshot(snapshot, redshift)
        coverage.require(self.connection, self.path, table, number)
        return number

    def finders(self, names: str | None, snapshot: int) -> list[str]:
        """Those named, with commas; by default ours and all that were imported for the snapshot."""
        imported = "SELECT finder FROM external_snapshots WHERE snapshot = ? ORDER BY 1"
        known = [OURS, *self.column(imported, [snapshot])]
        if names is None:
            return known
        chosen = [names] if names in known else [name.strip() for name in str(names).split(",")]
        return [
            named(f"finder of snapshot {snapshot} called", {n: n for n in known}, name) for name in chosen
        ]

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


def _without_masks(columns: dict[str, Any]) -> Table:
    """NULL numbers become NaN, which Matplotlib leaves out."""
    return {
        name: np.ma.filled(values.astype(float), np.nan)
        if np.ma.is_masked(values) and values.dtype.kind in "iuf"
        else np.asarray(values)
        for name, values in columns.items()
    }
