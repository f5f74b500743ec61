"""The commands that make something to look at."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hbt_db.cli.compare import import_finder, match
from hbt_db.cli.options import Catalogue, Parameters
from hbt_db.errors import HbtError
from hbt_db.resources import EXAMPLE_RUN


def plot(
    catalogue: Catalogue,
    kind: Annotated[str | None, Argument(help="The plot; leave it out to list them.")] = None,
    parameters: Parameters = None,
    output: Annotated[Path | None, Option("--output", "-o", help="A .png, .pdf or .svg file.")] = None,
) -> None:
    """Draw a mass function, a history, a host or another standard plot."""
    from hbt_db.settings.words import split_assignments
    from hbt_db.view import plots
    from hbt_db.view.options import describe_options

    if kind is None:
        for name, function in plots.KINDS.items():
            options = describe_options(plots.parameters_of(name))
            print(name, function.__doc__, *options, sep="\n    ", end="\n\n")
        return
    if output is None:
        raise HbtError("No file was named for the picture.\nAdd -o FILE, ending in .png, .pdf or .svg.")
    plots.save(catalogue, kind, output, split_assignments(parameters or []))
    print(f"Wrote {output}")


def explore(
    catalogue: Catalogue,
    output: Annotated[Path, Option("--output", "-o", metavar="PAGE.html", help="The page to write.")],
    parameters: Parameters = None,
) -> None:
    """Write an interactive merger-tree explorer, as one HTML file that needs no network.

    track_id=N opens that tree, not the heaviest halo's. colour= takes role, fate or a column, such as v_max.
    """
    from hbt_db.settings.words import split_assignments
    from hbt_db.view import explorer

    values = split_assignments(parameters or [])
    for key in values.keys() - {"track_id", "colour"}:
        raise HbtError(f"explore has no parameter {key!r}.\nGive track_id=N or colour=COLUMN.")
    made = explorer.explore(catalogue, values.get("track_id"), colour=values.get("colour"))
    made.save(page := output.expanduser())
    print(f"Wrote {made} ({page.stat().st_size / 1e6:.1f} MB).\nOpen it: {page.resolve().as_uri()}")


def demo(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="For the results.")] = Path("demo"),
) -> None:
    """Trace a small example run, compare it with SUBFIND, and write a report with a tree explorer."""
    from hbt_db.measure.running import measure
    from hbt_db.measure.user.functions import Property
    from hbt_db.tracing.trace import trace
    from hbt_db.view.report import write_report
    from hbt_db.view.report.own_property import m_30kpc

    catalogue = trace(EXAMPLE_RUN, folder / "demo.duckdb", progress=True)
    import_finder(catalogue, EXAMPLE_RUN, "subfind")
    match(catalogue, "subfind")
    own_property = Property("m_30kpc", m_30kpc, unit="Msun/h")
    measure(catalogue, run=EXAMPLE_RUN, properties=[own_property], replace=True, progress=True)
    report = catalogue.with_name("report.html")
    write_report(folder / catalogue.name, report)  # as it was typed, for the report's commands
    print(f"\nThe catalogue is {catalogue}.\nOpen the report: {report.resolve().as_uri()}")
