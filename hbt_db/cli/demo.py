"""The demo command."""

from pathlib import Path
from typing import Annotated

import typer

from hbt_db.resources import EXAMPLE_RUN


def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to leave the results.")] = Path(
        "demo"
    ),
) -> None:
    """Trace a small example run, compare it with SUBFIND, and write an illustrated report."""
    from hbt_db.analysis.report import write_report
    from hbt_db.cli import analysis
    from hbt_db.pipeline.trace import trace

    catalogue = trace(EXAMPLE_RUN, folder / "demo.duckdb", progress=True)
    analysis.import_finder(catalogue, EXAMPLE_RUN, "subfind")
    analysis.match(catalogue, "subfind")
    analysis.measure(catalogue, run=EXAMPLE_RUN)
    report = catalogue.with_name("report.html")
    write_report(catalogue, report, EXAMPLE_RUN)
    print(f"\nThe catalogue is {catalogue}.\nOpen the report: {report.resolve().as_uri()}")
