"""What can run in the pass. `choosing.py` lists those that `measure` always offers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.threads import Team
from hbt_db.measure.scene import Scene
from hbt_db.measure.sites import Sites

Columns = Mapping[str, Any]  # as `store.insert` takes them


@dataclass(frozen=True)
class Measurement:
    """Work on the particles of one snapshot, which fills that snapshot's rows of one table.

    `compute` runs once for each region, perhaps on a Dask worker, so it never sees the catalogue. What it
    needs beyond the scene comes from `fetch(connection, snapshot, our subhaloes)`, as sites with names of
    their own, and it finds its region's share of them in `scene.fetched`.
    """

    name: str  # also that of its table
    # The key first, then all columns but `snapshot` and `finder`. NaN is stored as NULL.
    compute: Callable[[Scene], Columns]
    fetch: Callable[[DuckDBPyConnection, int, Sites], Mapping[str, Sites]] | None = None
    # Takes the place of deleting the snapshot's rows and inserting the new ones.
    store: Callable[[DuckDBPyConnection, int, pa.Table], None] | None = None
    # Alters its table to suit these rows, before any are stored. It is given the command's ID.
    prepare: Callable[[DuckDBPyConnection, int, pa.Table], None] | None = None
    starts_anew: bool = False  # whether all snapshots are due, whatever was measured under its name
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
