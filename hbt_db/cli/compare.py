"""The commands for other finders."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hbt_db.cli.options import Catalogue, Snapshots

Finder = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="subfind, hbt-plus, consistent-trees or sublink; to convert also table, and to import also "
        "hbt-db. Default: from the files.",
    ),
]


def convert(
    path: Annotated[Path, Argument(help="The finder's folder or tree file, or a CSV or Parquet table.")],
    output: Annotated[Path, Option("--output", "-o", metavar="CAT", help="The new catalogue.")],
    finder: Finder = None,
    column: Annotated[
        list[str] | None,
        Option(
            metavar="OURS=THEIRS",
            help="Which of a table's columns is one of ours, with any unit, as in "
            "'m_bound=Mvir [1e10 Msun/h]'; may be repeated.",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="What the files do not state, in the catalogue's units: box_size, resolved_volume, "
            "omega_m, omega_lambda, omega_baryon, hubble_param, w0, wa, particle_mass, boundary_types, "
            "masses_include_subhaloes, or scale_factors (a file with one for each snapshot from 0); "
            "may be repeated.",
        ),
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace CAT if it exists.")] = False,
) -> None:
    """Make a whole catalogue from another finder's trees, without the snapshots."""
    from hbt_db.compare import converting, summaries

    converting.convert(path, output, finder, column, settings=settings, overwrite=overwrite, progress=True)
    print(summaries.of_conversion(output))


def import_finder(
    catalogue: Catalogue,
    path: Annotated[Path, Argument(help="The finder's output, or another hbt-db catalogue.")],
    finder: Finder = None,
    label: Annotated[
        str | None,
        Option("--as", metavar="LABEL", help="Its name here. Default: the finder's; for hbt-db, the file's."),
    ] = None,
    snapshots: Snapshots = None,
    replace: Annotated[
        bool, Option("--replace", help="First discard all that the label holds, and its matches.")
    ] = False,
) -> None:
    """Import another finder's subhaloes, particle lists and trees. Repeat it to resume or to extend."""
    from hbt_db.compare import importing, summaries

    label = importing.import_finder(
        catalogue, path, finder=finder, label=label, snapshots=snapshots, replace=replace, progress=True
    )
    print(summaries.of_import(catalogue, label))


def match(
    catalogue: Catalogue,
    label: Annotated[
        str | None, Option("--with", metavar="LABEL", help="The imported finder, if there are several.")
    ] = None,
    snapshots: Snapshots = None,
) -> None:
    """Match our subhaloes with an imported finder's: by particles, else by position and velocity."""
    from hbt_db.compare import matching, summaries

    numbers = matching.match(catalogue, label, snapshots=snapshots, progress=True)
    print(summaries.of_match(catalogue, label, numbers))
