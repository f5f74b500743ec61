"""The trace command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from hbt_db.cli.options import Memory, Scratch
from hbt_db.compute.tuning import OWN_PROCESS, tune_for_tracing


def trace(
    context: Context,
    run: Annotated[Path, Argument(help="The folder of a simulation's output.", metavar="RUN")],
    output: Annotated[
        Path, Option("--output", "-o", help="The catalogue to make or continue.", metavar="CAT")
    ],
    snapshots: Annotated[
        str | None, Option(help="Both ends are included.", metavar="FIRST:LAST[:STEP]")
    ] = None,
    preset: Annotated[
        str | None, Option(help="'paper' for the 2012 algorithm as written.", metavar="NAME")
    ] = None,
    config: Annotated[Path | None, Option(help="A file of settings.", metavar="FILE.toml")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", help="One setting; may be repeated.", metavar="KEY=VALUE")
    ] = None,
    threads: Annotated[
        int | None, Option(help="All cores by default; on Dask, per worker.", metavar="N")
    ] = None,
    memory: Memory = None,
    scratch: Scratch = None,
    scheduler: Annotated[str | None, Option(help="Run on this Dask cluster.", metavar="ADDRESS")] = None,
    workers: Annotated[
        int | None, Option(help="Run on a local Dask cluster of N processes.", metavar="N")
    ] = None,
    follow: Annotated[
        bool, Option("--follow", help="Trace each snapshot as a running simulation writes it.")
    ] = False,
) -> None:
    """Find a run's subhaloes and merger trees. Repeat the command to resume or extend a trace."""
    if context.obj is OWN_PROCESS:
        tune_for_tracing()
    from hbt_db.tracing.trace import trace as trace_run

    trace_run(
        run,
        output,
        snapshots=snapshots,
        preset=preset,
        config=config,
        settings=settings,
        threads=threads,
        memory=memory,
        scratch=scratch,
        scheduler=scheduler,
        workers=workers,
        progress=True,
        follow=follow,
    )
