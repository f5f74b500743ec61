"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Catalogue = Annotated[Path, typer.Argument(metavar="CAT", help="The catalogue.", show_default=False)]
Snapshots = Annotated[
    str | None,
    typer.Option(metavar="FIRST:LAST[:STEP]", help="Only these snapshots, both ends included."),
]
Memory = Annotated[
    str | None,
    typer.Option(
        metavar="SIZE", help="Stay under this, such as 4GB; by default what the machine or job allows."
    ),
]
Scratch = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="For what does not fit in memory; by default the catalogue's folder."),
]
