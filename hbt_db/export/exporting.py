"""The export command's work, from its options to its summary."""

import shlex
from collections.abc import Iterable
from dataclasses import asdict
from importlib import import_module
from math import isfinite
from numbers import Integral, Real
from pathlib import Path

from duckdb import DuckDBPyConnection

from hbt_db import __version__
from hbt_db.catalogue.connection import PathLike, reading
from hbt_db.errors import HbtError
from hbt_db.export import plan
from hbt_db.export.destination import Destination, blaming, destination
from hbt_db.export.forests import InconsistentTrees
from hbt_db.export.formats import parquet
from hbt_db.export.memory import bounded
from hbt_db.export.run import describe_run
from hbt_db.export.selection import Selection, select_forests
from hbt_db.export.summary import ExportSummary
from hbt_db.export.trees import write_trees
from hbt_db.export.writer import Job
from hbt_db.progress import ProgressDisplay

_WITH_PARTICLE_IDS = ("lhalotree", "lhalotree-hdf5", "gadget4")
FORMATS = (*_WITH_PARTICLE_IDS, "consistent-trees", "galacticus", "shark", "parquet")


def export(
    catalogue: PathLike,
    format: str,
    output: PathLike,
    *,
    files: int = 1,
    min_root_mass: float | None = None,
    max_root_mass: float | None = None,
    tracks: int | Iterable[int] | None = None,
    track_ids: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> ExportSummary:
    """Write the catalogue's trees, or for "parquet" its tables, into the folder `output`.

    Only whole forests are written: those whose heaviest root has a bound mass within the limits, in
    Msun/h, and that hold one of `tracks`. They are shared evenly among `files`. `track_ids` writes track
    numbers where a format has the most bound particle's ID.
    """
    catalogue, folder = Path(catalogue).expanduser(), Path(output).expanduser()
    _check_format(folder, format, files, track_ids)
    selection = Selection(
        _mass(folder, min_root_mass), _mass(folder, max_root_mass), _track_list(folder, tracks)
    )
    summary = ExportSummary(folder, format)
    with destination(folder, overwrite) as place:
        with reading(catalogue) as connection, blaming(folder), bounded(connection, catalogue, place.scratch):
            if format == "parquet":
                _export_tables(connection, catalogue, selection, place, progress)
            else:
                _export_trees(connection, catalogue, selection, place, progress, files, track_ids, summary)
        if not selection.takes_all and format != "parquet":
            summary.notes.append("These forests are a selection; the parameters still give the whole volume.")
        summary.files = place.publish(
            {
                "version": __version__,
                "catalogue": str(catalogue.resolve()),
                "format": format,
                "selection": asdict(selection),
                "track_ids": track_ids,
                "forests": summary.forests,
                "nodes": summary.nodes,
                "changes": summary.changes,
                "notes": summary.notes,
            }
        )
    return summary


def _export_tables(
    connection: DuckDBPyConnection, catalogue: Path, selection: Selection, place: Destination, progress: bool
) -> None:
    tables = parquet.exported_relations(connection)
    place.claim([parquet.COLUMNS_FILE, *(f"{table}.parquet" for table in tables)])
    if not selection.takes_all:
        select_forests(connection, catalogue, selection)
    with ProgressDisplay("Writing tables", len(tables), shown=progress) as display:
        parquet.write_tables(connection, tables, place.draft, not selection.takes_all, display.advance)


def _export_trees(
    connection: DuckDBPyConnection,
    catalogue: Path,
    selection: Selection,
    place: Destination,
    progress: bool,
    files: int,
    track_ids: bool,
    summary: ExportSummary,
) -> None:
    run = describe_run(connection, catalogue, summary.format)
    select_forests(connection, catalogue, selection)
    summary.forests = plan.count_forests(connection)
    if files > summary.forests:
        raise HbtError(
            f"{catalogue}: {files} files are asked for, but a forest cannot be split and there are only "
            f"{summary.forests}.\nUse fewer --files."
        )
    plan.fill_gaps(connection, run.box_size)
    parts = plan.share_out(connection, files)
    summary.nodes = sum(part.nodes for part in parts)
    summary.changes.update(plan.count_omissions(connection))
    job = Job(catalogue, run, parts, plan.count_by_step(connection), place.draft, track_ids, summary)
    writer = import_module("hbt_db.export.formats." + summary.format.replace("-", "_")).Writer(job)
    try:
        with ProgressDisplay("Writing nodes", summary.nodes, shown=progress) as display:
            write_trees(connection, writer, place, display.advance)
    except InconsistentTrees as error:
        raise HbtError(
            f"{catalogue}: {error}.\nSee what is wrong with: hbt-db check {shlex.quote(str(catalogue))}"
        ) from None


def _check_format(folder: Path, format: str, files: int, track_ids: bool) -> None:
    if format not in FORMATS:
        raise HbtError(f"{folder}: {format!r} is not an export format.\nChoose from {', '.join(FORMATS)}.")
    if not isinstance(files, Integral) or files < 1:
        raise HbtError(f"{folder}: cannot be split into {files!r} files.\nGive a whole number from 1 up.")
    if format == "parquet" and files != 1:
        raise HbtError(f"{folder}: parquet has one file for each table.\nLeave out --files.")
    if track_ids and format not in _WITH_PARTICLE_IDS:
        raise HbtError(
            f"{folder}: --track-ids applies to {', '.join(_WITH_PARTICLE_IDS)}, not {format}.\nLeave it out."
        )


def _mass(folder: Path, limit: float | None) -> float | None:
    if limit is None:
        return None
    if not (isinstance(limit, Real) and isfinite(limit) and limit >= 0):
        raise HbtError(f"{folder}: {limit!r} is not a root mass.\nGive one in Msun/h, such as 1e12.")
    return float(limit)


def _track_list(folder: Path, tracks: int | Iterable[int] | None) -> list[int] | None:
    if tracks is None:
        return None
    listed = list(tracks) if isinstance(tracks, Iterable) else [tracks]
    if not listed or not all(isinstance(track, Integral) for track in listed):
        raise HbtError(f"{folder}: {tracks!r} names no tracks.\nGive one or more values of track_id.")
    return [int(track) for track in listed]
