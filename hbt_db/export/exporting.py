"""The export command's work, from its options to its summary."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from hbt_db.errors import HbtError
from hbt_db.export.destination import RECORD, drafting
from hbt_db.export.formats import consistent_trees, galacticus, hlist, lhalotree, parquet, shark, subset
from hbt_db.export.job import Job, parse_options
from hbt_db.export.light_cone import write_light_cone
from hbt_db.export.summary import ExportSummary
from hbt_db.export.trees import write_trees
from hbt_db.progress import ProgressDisplay
from hbt_db.store.connection import PathLike, new_catalogue, reading
from hbt_db.version import __version__

_TREES = ["nodes.parquet", "snapshot_numbers.txt"]
_HDF5, _SAGE = "trees.*[0-9].hdf5", ["sage.par", "simulation.a_list", *_TREES]
# Each format's writer, and the names of its files. Those of Parquet depend on the catalogue.
_INTO_FOLDERS: dict[str, tuple[Callable[[Job], None], list[str]]] = {
    "lhalotree": (partial(write_trees, lhalotree.write_binary), ["trees.*[0-9]", "simulation.param", *_SAGE]),
    "lhalotree-hdf5": (partial(write_trees, lhalotree.write_hdf5), [_HDF5, *_SAGE]),
    "gadget4": (partial(write_trees, lhalotree.write_gadget4), [_HDF5, *_SAGE]),
    "consistent-trees": (
        partial(write_trees, consistent_trees.write),
        ["tree_*_*_*.dat", "locations.dat", "forests.list", *_SAGE],
    ),
    "galacticus": (partial(write_trees, galacticus.write), [_HDF5, "galacticus.xml", *_TREES]),
    "shark": (partial(write_trees, shark.write), [_HDF5, "shark.cfg", "redshifts.txt", *_TREES]),
    "hlist": (hlist.write, ["hlist_*.list"]),
    "light-cone": (write_light_cone, ["light_cone.parquet"]),
    "parquet": (parquet.write, ["columns.csv"]),
}
_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".xz", ".zst")
_RECORDED = ("snapshots", "forests", "nodes", "changes", "notes")


def export(catalogue: PathLike, format: str, output: PathLike, **given: Any) -> ExportSummary:
    """Write the catalogue into the folder `output`, or for "duckdb" that file. See `Options` for the rest."""
    catalogue, output = Path(catalogue).expanduser(), Path(output).expanduser()
    options, summary = parse_options(output, format, given), ExportSummary(output, format)
    display = ProgressDisplay("Exporting", shown=options.progress)
    if output.suffix.lower() in _ARCHIVES and not output.is_dir():
        raise HbtError(f"{output}: an export is not an archive.\nGive it another name, and pack it later.")
    if format == "duckdb":
        with reading(catalogue) as parent, new_catalogue(output, options.overwrite) as (child, work), display:
            if output.exists() and output.samefile(catalogue):
                raise HbtError(f"{output}: a subset cannot replace its parent.\nName another file.")
            subset.write(Job(parent, catalogue, options, work / "draft", summary, display), child)
        summary.files = [output]
        return summary

    write, patterns = _INTO_FOLDERS[format]
    with drafting(output, patterns, options.overwrite) as draft:
        with reading(catalogue) as connection, display:
            write(Job(connection, catalogue, options, draft, summary, display))
        names = sorted(file.name for file in draft.iterdir())
        record = {
            "version": __version__,
            "catalogue": str(catalogue.resolve()),
            "format": format,
            **options.of(format),
            "selection": options.selection,
            **{name: getattr(summary, name) for name in _RECORDED},
            "files": names,
        }
        (draft / RECORD).write_text(json.dumps(record, indent=2) + "\n")
    summary.files = [output / name for name in (*names, RECORD)]
    return summary
