"""The commands, in the order of the help page."""

from typing import Annotated

import typer

from hbt_db.cli import catalogue, compare, export, query, tracing, view
from hbt_db.version import __version__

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


app.command()(view.demo)
app.command()(tracing.trace)
app.command()(compare.convert)
app.command()(catalogue.info)
app.command()(query.sql)
app.command()(query.query)
app.command()(view.plot)
app.command()(view.explore)
app.command("import")(compare.import_finder)
app.command()(compare.match)
app.command()(tracing.measure)
app.command()(export.export)
app.command()(catalogue.label)
app.command()(catalogue.check)
app.command()(tracing.rewind)
app.command()(catalogue.migrate)
