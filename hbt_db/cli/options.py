"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Catalogue = Annotated[Path, Argument(metavar="CAT", help="The catalogue.")]
Snapshots = Annotated[
    str | None, Option(metavar="FIRST:LAST[:STEP]", help="Only these snapshots, both ends included.")
]
Parameters = Annotated[list[str] | None, Argument(metavar="[KEY=VALUE]...", help="Its parameters.")]
Config = Annotated[Path | None, Option(metavar="FILE.toml", help="A file of settings for the run.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="One setting for the run; may be repeated.")
]
