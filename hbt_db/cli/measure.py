"""The measure command."""

from pathlib import Path
from typing import Annotated

import typer

from hbt_db.cli.options import Catalogue, Memory, Scratch, Snapshots
from hbt_db.compute.tuning import OWN_PROCESS, tune_for_tracing


def measure(
    context: typer.Context,
    catalogue: Catalogue,
    snapshots: Snapshots = None,
    run: Annotated[Path | None, typer.Option(help="Where the snapshots are now, if they have moved.")] = None,
    only: Annotated[
        str | None, typer.Option(metavar="NAME[,NAME]", help="Only these tables or properties.")
    ] = None,
    again: Annotated[bool, typer.Option("--again", help="Also redo what is measured already.")] = False,
    properties: Annotated[
        Path | None, typer.Option(metavar="FILE.py", help="Functions that give properties of your own.")
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Discard stored properties that have their names.")
    ] = False,
    threads: Annotated[
        int | None, typer.Option(metavar="N", help="All cores by default; on Dask, per worker.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Run on a local Dask cluster of N processes.")
    ] = None,
    memory: Memory = None,
    scratch: Scratch = None,
) -> None:
    """Measure haloes, environments, galaxies, profiles, sizes and orbits. Repeat it to resume or extend."""
    if context.obj is OWN_PROCESS:
        tune_for_tracing()
    from hbt_db.measure import running, summary
    from hbt_db.measure.user import functions as user_functions
    from hbt_db.parallel.resources import Resources

    numbers = running.measure(
        catalogue,
        snapshots=snapshots,
        run=run,
        only=only,
        again=again,
        properties=user_functions.load_properties(properties) if properties else (),
        replace=replace,
        resources=Resources(scheduler, workers, None, threads, memory, scratch),
        progress=True,
    )
    print(summary.describe_measured(catalogue, numbers))
