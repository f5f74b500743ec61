"""The demo command."""

from pathlib import Path
from typing import Annotated

import typer

from hbt_db.cli.compare import import_finder, match
from hbt_db.resources import EXAMPLE_RUN


def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to leave the results.")] = Path(
        "demo"
    ),
) -> None:
    """Trace a small example run, compare it with SUBFIND, and write a report with a tree explorer."""
    from hbt_db.measure.running import measure
    from hbt_db.measure.user.functions import define
    from hbt_db.tracing.trace import trace
    from hbt_db.view.report import write_report
    from hbt_db.view.report.own_property import m_30kpc

    catalogue = trace(EXAMPLE_RUN, folder / "demo.duckdb", progress=True)
    import_finder(catalogue, EXAMPLE_RUN, "subfind")
    match(catalogue, "subfind")
    own_property = define("m_30kpc", m_30kpc, unit="Msun/h")
    measure(catalogue, run=EXAMPLE_RUN, properties=[own_property], replace=True, progress=True)
    report = catalogue.with_name("report.html")
    write_report(folder / catalogue.name, report)  # as it was typed, for the report's commands
    print(f"\nThe catalogue is {catalogue}.\nOpen the report: {report.resolve().as_uri()}")
