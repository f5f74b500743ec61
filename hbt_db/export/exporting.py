"""The export command's work, from its options to its summary."""

import shlex
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.export import plan, pruning
from hbt_db.export.destination import Destination, blaming, destination
from hbt_db.export.forests import InconsistentTrees
from hbt_db.export.formats import TREE_WRITERS, hlist, light_cone, parquet
from hbt_db.export.formats.subset import Subset
from hbt_db.export.keys import Keys
from hbt_db.export.memory import bounded
from hbt_db.export.run import Run, choose_masses, describe_run
from hbt_db.export.selection import Selection, select_forests
from hbt_db.export.summary import ExportSummary
from hbt_db.export.trees import write_trees
from hbt_db.export.writer import Job
from hbt_db.progress import ProgressDisplay
from hbt_db.settings.values import parse_value
from hbt_db.settings.words import did_you_mean
from hbt_db.store.choosing import Selection as Snapshots
from hbt_db.store.choosing import traced_snapshots
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.drafting import new_catalogue
from hbt_db.store.memory import MemoryBudget
from hbt_db.version import __version__

_OF_TABLES = ("parquet", "duckdb")
FORMATS = (*TREE_WRITERS, "hlist", "light-cone", *_OF_TABLES)

_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".xz", ".zst")
_COARSE_STEP = 0.25  # of the softening


@dataclass(frozen=True)
class _Request:
    catalogue: Path
    format: str
    selection: Selection
    snapshots: Snapshots
    files: int
    track_ids: bool
    drop_never_central: bool
    orphans: bool
    mass: str
    progress: bool
    cone: dict[str, Any]


def export(
    catalogue: PathLike,
    format: str,
    output: PathLike,
    *,
    files: int = 1,
    min_root_mass: float | None = None,
    max_root_mass: float | None = None,
    tracks: int | Iterable[int] | None = None,
    max_contamination: float | None = None,
    snapshots: Snapshots = None,
    track_ids: bool = False,
    drop_never_central: bool = False,
    orphans: bool = False,
    mass: str = "bound",
    overwrite: bool = False,
    progress: bool = False,
    **cone: Any,
) -> ExportSummary:
    """Write the catalogue's trees, or for "parquet" its tables and views, into the folder `output`.

    Only whole forests are written: those whose heaviest root has a bound mass within the limits, in
    Msun/h, and at most the share `max_contamination` of it in a zoom's boundary particles, and that hold
    one of `tracks`. They are shared evenly among `files`. `track_ids` writes track numbers where a format
    has the most bound particle's ID. `drop_never_central` leaves out the branches that were satellites all
    their lives. "hlist" writes a list of haloes for each snapshot, to which `orphans` adds those of
    mock_haloes. With `mass="retained"`, m_retained stands for the bound mass.
    "duckdb" writes the selection as a catalogue, the file `output`; it and "parquet" take `snapshots` too.
    "light-cone" takes the fields of `light_cone.Cone` as further options.
    """
    folder = Path(output).expanduser()
    request = _Request(
        catalogue=Path(catalogue).expanduser(),
        format=format,
        selection=Selection(
            min_root_mass=_parsed(folder, "min_root_mass", float | None, min_root_mass, low=0),
            max_root_mass=_parsed(folder, "max_root_mass", float | None, max_root_mass, low=0),
            tracks=_track_list(folder, tracks),
            max_contamination=_parsed(
                folder, "max_contamination", float | None, max_contamination, low=0, high=1
            ),
        ),
        snapshots=snapshots,
        files=_parsed(folder, "files", int, files, low=1),
        track_ids=track_ids,
        drop_never_central=drop_never_central,
        orphans=orphans,
        mass=_parsed(folder, "mass", Literal["bound", "retained"], mass),
        progress=progress,
        cone={name: value for name, value in cone.items() if value is not None},
    )
    _refuse_contradictions(folder, request)
    summary = ExportSummary(folder, format)
    if format == "duckdb":
        _export_subset(request, overwrite, summary)
        return summary
    with destination(folder, overwrite) as place:
        with (
            reading(request.catalogue) as connection,
            blaming(folder),
            bounded(connection, request.catalogue, place.scratch, with_lists=format == "parquet"),
        ):
            if format == "parquet":
                _export_tables(connection, request, place, summary)
            elif format == "hlist":
                _export_lists(connection, request, place, summary)
            elif format == "light-cone":
                _export_cone(connection, request, place, summary)
            else:
                _export_trees(connection, request, place, summary)
        summary.files = place.publish(
            {
                "version": __version__,
                "catalogue": str(request.catalogue.resolve()),
                "format": format,
                "selection": asdict(request.selection),
                "snapshots": summary.snapshots,
                "track_ids": track_ids,
                "drop_never_central": drop_never_central,
                "orphans": orphans,
                "mass": request.mass,
                **request.cone,
                "forests": summary.forests,
                "nodes": summary.nodes,
                "changes": summary.changes,
                "notes": summary.notes,
            }
        )
    return summary


def _select_keys(connection: DuckDBPyConnection, request: _Request, summary: ExportSummary) -> Keys:
    select_forests(connection, request.catalogue, request.selection)
    numbers = (
        traced_snapshots(connection, request.catalogue, request.snapshots)
        if request.snapshots is not None
        else None
    )
    summary.snapshots = (
        None if numbers is None or numbers == traced_snapshots(connection, request.catalogue) else numbers
    )
    keys = Keys(request.selection.takes_all, summary.snapshots)
    [(summary.forests, summary.nodes)] = connection.execute(
        f"""SELECT count(DISTINCT forest_id), count(*) FROM export_tracks
            JOIN (FROM subhaloes WHERE {keys.condition("subhaloes", ["snapshot"])}) USING (track_id)"""
    ).fetchall()
    return keys


def _export_subset(request: _Request, overwrite: bool, summary: ExportSummary) -> None:
    catalogue, output = request.catalogue, summary.folder
    if output.exists() and catalogue.exists() and output.samefile(catalogue):
        raise HbtError(f"{output}: a subset cannot replace its parent.\nName another file.")
    with (
        reading(catalogue) as parent,
        new_catalogue(output, overwrite) as (child, scratch),
        bounded(parent, catalogue, scratch / "parent", with_lists=True),
        ProgressDisplay("Copying tables", shown=request.progress) as display,
    ):
        MemoryBudget(child).allow_spilling(MemoryBudget(parent).most_bytes)
        keys = _select_keys(parent, request, summary)
        selection = asdict(request.selection) | {"snapshots": keys.snapshots}
        if left_out := Subset(parent, child, keys).write(catalogue, selection, display.advance):
            summary.notes.append(f"Left out, since they do not fit the selection: {', '.join(left_out)}.")
    if not keys.has_all_forests:
        summary.notes.append("These forests are no fair sample of the volume, so its densities are NULL.")
    summary.files = [output]


def _export_tables(
    connection: DuckDBPyConnection, request: _Request, place: Destination, summary: ExportSummary
) -> None:
    relations = parquet.exported_relations(connection)
    place.claim([parquet.COLUMNS_FILE, *(f"{name}.parquet" for name in relations)])
    keys = _select_keys(connection, request, summary)
    with ProgressDisplay("Writing tables", len(relations), shown=request.progress) as display:
        parquet.write_tables(connection, relations, place.draft, keys, display.advance)


def _export_lists(
    connection: DuckDBPyConnection, request: _Request, place: Destination, summary: ExportSummary
) -> None:
    run = _described(connection, request, summary)
    place.claim(hlist.file_names(run))
    select_forests(connection, request.catalogue, request.selection)
    summary.forests = plan.count_forests(connection)
    with ProgressDisplay("Writing lists", len(run.snapshots), shown=request.progress) as display:
        summary.nodes = hlist.write_lists(connection, run, place.draft, request.orphans, display.advance)
    summary.notes += _caveats(request, run, has_single_positions=False)


def _export_cone(
    connection: DuckDBPyConnection, request: _Request, place: Destination, summary: ExportSummary
) -> None:
    cone = light_cone.Cone.from_options(place.folder, request.cone)
    request.cone.update(asdict(cone))
    place.claim([light_cone.FILE])
    summary.nodes = light_cone.write_light_cone(
        connection,
        request.catalogue,
        cone,
        request.selection.max_contamination,
        place.draft,
        request.progress,
    )


def _export_trees(
    connection: DuckDBPyConnection, request: _Request, place: Destination, summary: ExportSummary
) -> None:
    catalogue = request.catalogue
    run = _described(connection, request, summary)
    select_forests(connection, catalogue, request.selection)
    summary.forests = plan.count_forests(connection)
    if request.files > summary.forests:
        raise HbtError(
            f"{catalogue}: {request.files} files are asked for, but a forest cannot be split and there are "
            f"only {summary.forests}.\nUse fewer --files."
        )
    if request.drop_never_central:
        summary.changes.update(pruning.drop_never_central(connection))
    plan.fill_gaps(connection, run.box_size)
    parts = plan.share_out(connection, request.files)
    summary.nodes = sum(part.nodes for part in parts)
    summary.changes.update(plan.count_omissions(connection))
    job = Job(catalogue, run, parts, plan.count_by_step(connection), place.draft, request.track_ids, summary)
    writer = TREE_WRITERS[request.format](job)
    try:
        with ProgressDisplay("Writing nodes", summary.nodes, shown=request.progress) as display:
            display.say(f"Writing {summary.nodes:,} nodes")
            write_trees(connection, writer, place, display.advance)
    except InconsistentTrees as error:
        raise HbtError(
            f"{catalogue}: {error}.\nSee what is wrong with: hbt-db check {shlex.quote(str(catalogue))}"
        ) from None
    summary.notes += _caveats(request, run, writer.has_single_positions)


def _described(connection: DuckDBPyConnection, request: _Request, summary: ExportSummary) -> Run:
    run = describe_run(connection, request.catalogue, request.format)
    if lacking := choose_masses(connection, request.catalogue, run, request.mass):
        summary.notes.append(f"The catalogue lacks values of {', '.join(lacking)}, for which 0 is written.")
    return run


def _caveats(request: _Request, run: Run, has_single_positions: bool) -> list[str]:
    notes = []
    if (run.w0, run.wa) != (-1, 0):
        notes.append(
            f"The run's dark energy has w0 = {run.w0:g} and wa = {run.wa:g}, which the parameters do not "
            "state: a model that reads them assumes a cosmological constant, and gets other ages."
        )
    step = float(np.spacing(np.float32(run.box_size)))
    if has_single_positions and step > _COARSE_STEP * run.softening > 0:
        notes.append(
            f"This format rounds positions to as much as {step / run.softening:.2g} softenings; "
            "consistent-trees, galacticus and parquet do not."
        )
    if not request.selection.takes_all:
        notes.append("These forests are a selection; the parameters still give the whole volume.")
    return notes


def _refuse_contradictions(folder: Path, request: _Request) -> None:
    format = request.format
    if format not in FORMATS:
        raise HbtError(
            f"{folder}: {format!r} is not an export format.{did_you_mean(format, FORMATS)}\n"
            f"Choose from {', '.join(FORMATS)}."
        )
    if folder.suffix.lower() in _ARCHIVES and not folder.is_dir():
        raise HbtError(
            f"{folder}: an export is a folder, not an archive.\nName a folder, and pack it afterwards."
        )
    for name in request.cone:
        if format != "light-cone" or name not in light_cone.OPTIONS:
            raise HbtError(f"{folder}: {name} is not an option of {format}.\nLeave it out.")
    takes_all_forests = replace(request.selection, max_contamination=None).takes_all
    if format == "light-cone" and (request.files != 1 or not takes_all_forests):
        raise HbtError(
            f"{folder}: a light cone is one file, and has no forests to choose.\n"
            "Choose its sites with --min-peak-mass and --max-contamination."
        )
    if format in _OF_TABLES and request.files != 1:
        raise HbtError(f"{folder}: {format} does not share a table among files.\nLeave out --files.")
    if format not in _OF_TABLES and request.snapshots is not None:
        raise HbtError(f"{folder}: --snapshots applies to parquet and duckdb, not {format}.\nLeave it out.")
    if format == "hlist" and request.files != 1:
        raise HbtError(f"{folder}: hlist has one file for each snapshot.\nLeave out --files.")
    if format not in TREE_WRITERS and request.drop_never_central:
        raise HbtError(f"{folder}: --drop-never-central applies to trees, not {format}.\nLeave it out.")
    if format not in (*TREE_WRITERS, "hlist") and request.mass != "bound":
        raise HbtError(f"{folder}: --mass applies to trees and hlist, not {format}.\nLeave it out.")
    if format != "hlist" and request.orphans:
        raise HbtError(f"{folder}: --orphans applies to hlist, not {format}.\nLeave it out.")
    with_ids = [name for name, writer in TREE_WRITERS.items() if writer.has_particle_ids]
    if request.track_ids and format not in with_ids:
        raise HbtError(
            f"{folder}: --track-ids applies to {', '.join(with_ids)}, not {format}.\nLeave it out."
        )


def _parsed(folder: Path, name: str, kind: Any, value: Any, **bounds: Any) -> Any:
    try:
        return parse_value(kind, value, **bounds)
    except ValueError as wanted:
        raise HbtError(f"{folder}: {name} cannot be {value!r}.\nGive {wanted}.") from None


def _track_list(folder: Path, tracks: int | Iterable[int] | None) -> list[int] | None:
    listed = _parsed(folder, "tracks", tuple[int, ...] | None, tracks)
    if listed == ():
        raise HbtError(f"{folder}: {tracks!r} names no tracks.\nGive one or more values of track_id.")
    return listed and list(listed)
