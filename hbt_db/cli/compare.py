"""The commands for other finders."""

from pathlib import Path
from typing import Annotated

import typer

from hbt_db.cli.options import Catalogue, Snapshots
from hbt_db.progress import ProgressDisplay


def import_finder(
    catalogue: Catalogue,
    path: Annotated[Path, typer.Argument(help="The finder's output folder, or another hbt-db catalogue.")],
    finder: Annotated[str, typer.Option(metavar="subfind|hbt-plus|hbt-db", help="What wrote it.")],
    label: Annotated[
        str | None,
        typer.Option(
            "--as", metavar="LABEL", help="Its name here. Default: the finder's; for hbt-db, the file's."
        ),
    ] = None,
    snapshots: Snapshots = None,
) -> None:
    """Import another finder's subhaloes, particle lists and trees."""
    from hbt_db.compare import importing, summaries

    with ProgressDisplay("Importing") as display:
        label = importing.import_finder(
            catalogue, path, finder=finder, label=label, snapshots=snapshots, progress=display.over
        )
    print(summaries.of_import(catalogue, label))


def match(
    catalogue: Catalogue,
    label: Annotated[
        str | None, typer.Option("--with", metavar="LABEL", help="The imported finder, if there are several.")
    ] = None,
    snapshots: Snapshots = None,
) -> None:
    """Cross-match our subhaloes with an imported finder's, by shared particles."""
    from hbt_db.compare import matching, summaries

    with ProgressDisplay("Matching") as display:
        numbers = matching.match(catalogue, label, snapshots=snapshots, progress=display.over)
    print(summaries.of_match(catalogue, label, numbers))
