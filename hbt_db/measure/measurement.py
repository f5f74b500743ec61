"""What can run in the pass. `built_in.py` lists those that `measure` always offers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from duckdb import DuckDBPyConnection

from hbt_db.compute.threads import Team

if TYPE_CHECKING:
    from hbt_db.measure.scene import Scene

Columns = Mapping[str, Any]  # as `catalogue.insert` takes them


@dataclass(frozen=True)
class Measurement:
    """Work on the particles of one snapshot, which fills that snapshot's rows of one table.

    `compute` may run on a Dask worker, so it never sees the catalogue. What it needs beyond the scene
    comes from `fetch(connection, snapshot)`, whose result it finds in `scene.fetched[name]`.
    """

    name: str  # also that of its table
    compute: Callable[["Scene"], Columns]  # all columns but `snapshot` and `finder`; NaN is stored as NULL
    fetch: Callable[[DuckDBPyConnection, int], Any] | None = None
    # Takes the place of deleting the snapshot's rows and inserting the new ones.
    store: Callable[[DuckDBPyConnection, int, Columns], None] | None = None
    # Makes a new place for its values. It commits with the first of them, and all snapshots are then due.
    prepare: Callable[[DuckDBPyConnection, int], None] | None = None  # is given the command's ID
    repeat: str | None = None  # SQL for the snapshots that are worth measuring again
    fields: tuple[str, ...] = ()  # further fields of the snapshot, read where the run has them
    needs_lists: bool = True  # if so, it skips the snapshots whose particle lists were not kept
    every_finder: bool = False  # whether imported subhaloes are measured too


@dataclass(frozen=True)
class Derivation:
    """A last step, which makes tables anew from other tables. It runs inside one transaction."""

    names: tuple[str, ...]  # its tables; asking for one fills them all
    derive: Callable[[DuckDBPyConnection, Team], None]
    needs: tuple[str, ...] = ()  # the measurements that come with it
