"""The export command's work, from its options to its summary."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.export import light_cone, plan, pruning
from hbt_db.export.destination import Destination, blaming, destination
from hbt_db.export.forests import InconsistentTrees
from hbt_db.export.formats import TREE_WRITERS, hlist, parquet
from hbt_db.export.formats.subset import Subset
from hbt_db.export.keys import Keys
from hbt_db.export.memory import bounded
from hbt_db.export.options import Options, parse_options
from hbt_db.export.run import Run, choose_masses, describe_run
from hbt_db.export.selection import select_forests
from hbt_db.export.summary import ExportSummary
from hbt_db.export.trees import write_trees
from hbt_db.export.writer import Job
from hbt_db.progress import ProgressDisplay
from hbt_db.store.choosing import traced_snapshots
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.drafting import new_catalogue
from hbt_db.store.memory import MemoryBudget
from hbt_db.version import __version__

_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".xz", ".zst")
_COARSE_STEP = 0.25  # of the softening
_RECORDED = ("snapshots", "forests", "nodes", "changes", "notes")


class _Export(NamedTuple):
    connection: DuckDBPyConnection
    catalogue: Path
    options: Options
    place: Destination
    summary: ExportSummary


def export(catalogue: PathLike, format: str, output: PathLike, **given: Any) -> ExportSummary:
    """Write the catalogue into the folder `output`, or for "duckdb" that file. See `Options` for the rest."""
    catalogue, output = Path(catalogue).expanduser(), Path(output).expanduser()
    options = parse_options(output, format, given)
    if output.suffix.lower() in _ARCHIVES and not output.is_dir():
        raise HbtError(
            f"{output}: an export is a folder, not an archive.\nName a folder, and pack it afterwards."
        )
    summary = ExportSummary(output, format)
    if format == "duckdb":
        _export_subset(catalogue, options, summary)
        return summary
    write = {"parquet": _write_tables, "hlist": _write_lists, "light-cone": _write_cone}.get(
        format, _write_trees
    )
    with destination(output, options.overwrite) as place:
        with (
            reading(catalogue) as connection,
            blaming(output),
            bounded(connection, catalogue, place.scratch, format),
        ):
            write(_Export(connection, catalogue, options, place, summary))
        summary.files = place.publish(
            {
                "version": __version__,
                "catalogue": str(catalogue.resolve()),
                "format": format,
                **options.of(format),
                "selection": asdict(options.selection),
                **{name: getattr(summary, name) for name in _RECORDED},
            }
        )
    return summary


def _select_keys(
    connection: DuckDBPyConnection, catalogue: Path, options: Options, summary: ExportSummary
) -> Keys:
    select_forests(connection, catalogue, options.selection)
    numbers = (
        traced_snapshots(connection, catalogue, options.snapshots) if options.snapshots is not None else None
    )
    summary.snapshots = (
        None if numbers is None or numbers == traced_snapshots(connection, catalogue) else numbers
    )
    keys = Keys(options.selection.takes_all, summary.snapshots)
    [(summary.forests, summary.nodes)] = connection.execute(
        f"""SELECT count(DISTINCT forest_id), count(*) FROM export_tracks
            JOIN (FROM subhaloes WHERE {keys.condition("subhaloes", ["snapshot"])}) USING (track_id)"""
    ).fetchall()
    return keys


def _export_subset(catalogue: Path, options: Options, summary: ExportSummary) -> None:
    output = summary.folder
    if output.exists() and catalogue.exists() and output.samefile(catalogue):
        raise HbtError(f"{output}: a subset cannot replace its parent.\nName another file.")
    with (
        reading(catalogue) as parent,
        new_catalogue(output, options.overwrite) as (child, scratch),
        bounded(parent, catalogue, scratch / "parent", "duckdb"),
        ProgressDisplay("Copying tables", shown=options.progress) as display,
    ):
        MemoryBudget(child).allow_spilling(MemoryBudget(parent).most_bytes)
        keys = _select_keys(parent, catalogue, options, summary)
        selection = asdict(options.selection) | {"snapshots": keys.snapshots}
        if left_out := Subset(parent, child, keys).write(catalogue, selection, display.advance):
            summary.notes.append(f"Left out, since they do not fit the selection: {', '.join(left_out)}.")
    if not keys.has_all_forests:
        summary.notes.append("These forests are no fair sample of the volume, so its densities are NULL.")
    summary.files = [output]


def _write_tables(job: _Export) -> None:
    connection, catalogue, options, place, summary = job
    relations = parquet.exported_relations(connection)
    place.claim([parquet.COLUMNS_FILE, *(f"{name}.parquet" for name in relations)])
    keys = _select_keys(connection, catalogue, options, summary)
    with ProgressDisplay("Writing tables", len(relations), shown=options.progress) as display:
        parquet.write_tables(connection, relations, place.draft, keys, display.advance)


def _write_lists(job: _Export) -> None:
    connection, _, options, place, summary = job
    run = _select_haloes(job)
    place.claim(hlist.file_names(run))
    with ProgressDisplay("Writing lists", len(run.snapshots), shown=options.progress) as display:
        summary.nodes = hlist.write_lists(connection, run, place.draft, options.orphans, display.advance)


def _write_cone(job: _Export) -> None:
    connection, catalogue, options, place, summary = job
    place.claim([light_cone.FILE])
    summary.nodes = light_cone.write_light_cone(connection, catalogue, options, place.draft)


def _write_trees(job: _Export) -> None:
    connection, catalogue, options, place, summary = job
    run = _select_haloes(job)
    if options.files > summary.forests:
        raise HbtError(
            f"{catalogue}: {options.files} files are asked for, but a forest cannot be split and there are "
            f"only {summary.forests}.\nUse fewer --files."
        )
    if options.drop_never_central:
        summary.changes.update(pruning.drop_never_central(connection))
    plan.fill_gaps(connection, run.box_size)
    parts = plan.share_out(connection, options.files)
    summary.nodes = sum(part.nodes for part in parts)
    summary.changes.update(plan.count_omissions(connection))
    counts = plan.count_by_step(connection)
    writer = TREE_WRITERS[summary.format](
        Job(catalogue, run, parts, counts, place.draft, options.track_ids, summary)
    )
    try:
        with ProgressDisplay("Writing nodes", summary.nodes, shown=options.progress) as display:
            display.say(f"Writing {summary.nodes:,} nodes")
            write_trees(connection, writer, place, display.advance)
    except InconsistentTrees as error:
        raise HbtError(
            f"{catalogue}: {error}.\nSee what is wrong with: hbt-db check {shlex.quote(str(catalogue))}"
        ) from None
    step = float(np.spacing(np.float32(run.box_size)))
    if writer.has_single_positions and step > _COARSE_STEP * run.softening > 0:
        summary.notes.append(
            f"This format rounds positions to as much as {step / run.softening:.2g} softenings; "
            "consistent-trees, galacticus and parquet do not."
        )


def _select_haloes(job: _Export) -> Run:
    """Choose the forests and their masses, and note what a model that reads them should know."""
    connection, catalogue, options, _, summary = job
    run = describe_run(connection, catalogue, summary.format)
    if lacking := choose_masses(connection, catalogue, run, options.mass):
        summary.notes.append(f"The catalogue lacks values of {', '.join(lacking)}, for which 0 is written.")
    if (run.w0, run.wa) != (-1, 0):
        summary.notes.append(
            f"The run's dark energy has w0 = {run.w0:g} and wa = {run.wa:g}, which the parameters do not "
            "state: a model that reads them assumes a cosmological constant, and gets other ages."
        )
    select_forests(connection, catalogue, options.selection)
    summary.forests = plan.count_forests(connection)
    if not options.selection.takes_all:
        summary.notes.append("These forests are a selection; the parameters still give the whole volume.")
    return run
