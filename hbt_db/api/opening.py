"""The ways to a catalogue: opening one, tracing a run, and converting another finder's trees."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, overload

from hbt_db.api.catalogue import Catalogue
from hbt_db.query.statements import is_pattern
from hbt_db.store.choosing import Selection
from hbt_db.store.connection import PathLike

if TYPE_CHECKING:
    from hbt_db.model.snapshot import Snapshot
    from hbt_db.query.suite import Suite


@overload
def open(path: list[Any] | tuple[Any, ...]) -> "Suite": ...


@overload
def open(path: PathLike) -> Catalogue: ...


def open(path: PathLike | Iterable[PathLike]) -> "Catalogue | Suite":
    """Open an existing catalogue, for reading and for adding to, or a suite of them. No lock is held.

    Args:
        path: A file that `trace` or `convert` made, in this release or an older one. A list of files, or a
            pattern such as `"runs/*.duckdb"`, gives a `Suite`.

    Raises:
        HbtError: If the file is missing, or is not a catalogue.
    """
    if isinstance(path, str | os.PathLike) and not is_pattern(path):
        return Catalogue(path)
    from hbt_db.query.suite import Suite

    return Suite([path] if isinstance(path, str | os.PathLike) else path)


def trace(
    run: "PathLike | Iterable[Snapshot]",
    output: PathLike,
    *,
    snapshots: Selection = None,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | Iterable[str] | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scratch: PathLike | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
    follow: bool = False,
) -> Catalogue:
    """Trace a simulation into a catalogue. If the catalogue exists, resume or extend it.

    Args:
        run: The simulation's folder, or `Snapshot` objects in order of time.
        output: The catalogue's file.
        snapshots: "FIRST:LAST[:STEP]" or numbers; by default all.
        preset: "paper" for the algorithm of 2012 as it was written.
        config: A TOML file of settings, which override the preset.
        settings: A dict, or texts like "min_bound=32", which override the file.
        threads: All cores by default; on Dask, per worker.
        memory: Stay under this, such as "4GB"; by default what the machine or the batch job allows.
        scratch: A folder for what does not fit in memory; by default the catalogue's.
        scheduler: The address of a Dask cluster to run on.
        workers: Run on a local Dask cluster of this many processes.
        client: A Dask client to run on.
        progress: Show a progress bar.
        follow: Trace each snapshot as a running simulation finishes writing it, until the run ends.

    Returns:
        The catalogue.
    """
    arguments = dict(locals())
    from hbt_db.tracing.trace import trace

    return Catalogue(trace(**arguments))


def convert(
    path_or_table: Any,
    output: PathLike,
    finder: str | None = None,
    columns: Mapping[str, Any] | None = None,
    *,
    settings: Mapping[str, Any] | Iterable[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Catalogue:
    """Make a whole catalogue from another finder's trees, without the snapshots.

    Args:
        path_or_table: The finder's folder or tree file; or a table with a row for each halo, as a CSV or
            Parquet file, a data frame or a dict of arrays.
        output: The new catalogue's file.
        finder: "consistent-trees", "subfind", "sublink", "hbt-plus" or "table"; by default recognised.
        columns: For a table, its name for each of our columns, with any unit, such as
            `{"source_id": "id", "m_bound": "Mvir [1e10 Msun/h]"}`.
        settings: What the files do not state, such as `{"box_size": 62.5, "hubble_param": 0.73}`.
            `hbt-db convert --help` lists them all.
        overwrite: Replace `output` if it exists.
        progress: Show a progress bar.

    Returns:
        The catalogue.
    """
    from hbt_db.compare.converting import convert as convert_trees

    options: dict[str, Any] = {"settings": settings, "overwrite": overwrite, "progress": progress}
    return Catalogue(convert_trees(path_or_table, output, finder, columns, **options))
