"""The commands, in the order of the help page."""

from importlib import import_module
from importlib.util import find_spec
from typing import Annotated

import typer

from hbt_db import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"hbt-db {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find subhaloes and merger trees by Hierarchical Bound-Tracing, and keep them in DuckDB."""


for name, module, function in [
    ("demo", "demo", "demo"),
    ("trace", "trace", "trace"),
    ("info", "catalogue", "info"),
    ("sql", "catalogue", "sql"),
    ("query", "catalogue", "query"),
    ("plot", "analysis", "plot"),
    ("import", "analysis", "import_finder"),
    ("match", "analysis", "match"),
    ("measure", "analysis", "measure"),
    ("export", "export", "export"),
    ("check", "catalogue", "check"),
    ("migrate", "catalogue", "migrate"),
]:
    if find_spec(f"hbt_db.cli.{module}") and hasattr(
        found := import_module(f"hbt_db.cli.{module}"), function
    ):
        app.command(name)(getattr(found, function))
