"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Catalogue = Annotated[Path, typer.Argument(metavar="CAT", help="The catalogue.", show_default=False)]
Snapshots = Annotated[
    str | None,
    typer.Option(metavar="FIRST:LAST[:STEP]", help="Only these snapshots, both ends included."),
]
