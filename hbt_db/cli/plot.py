"""The plot command."""

from pathlib import Path
from typing import Annotated

import typer

from hbt_db.cli.options import Catalogue
from hbt_db.errors import HbtError


def plot(
    catalogue: Catalogue,
    kind: Annotated[str | None, typer.Argument(help="The plot; leave it out to list them.")] = None,
    parameters: Annotated[
        list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="Its parameters.")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A .png, .pdf or .svg file.")] = None,
) -> None:
    """Draw a mass function, a history, a host or another standard plot."""
    from hbt_db.settings.words import split_assignments
    from hbt_db.view import plots
    from hbt_db.view.options import describe_options

    if kind is None:
        for name, function in plots.KINDS.items():
            print(
                name, function.__doc__, *describe_options(plots.parameters_of(name)), sep="\n    ", end="\n\n"
            )
        return
    if output is None:
        raise HbtError("No file was named for the picture.\nAdd -o FILE, ending in .png, .pdf or .svg.")
    plots.save(catalogue, kind, output, split_assignments(parameters or []))
    print(f"Wrote {output}")
