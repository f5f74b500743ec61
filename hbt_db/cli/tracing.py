"""The commands that read a run's particles."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import hbt_db
from hbt_db.cli.options import Catalogue, Config, Settings, Snapshots

MovedRun = Annotated[
    Path | None, Option(metavar="FOLDER", help="Where the snapshots are, if they have moved.")
]
Threads = Annotated[int | None, Option(metavar="N", help="All cores by default; on Dask, per worker.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Workers = Annotated[int | None, Option(metavar="N", help="Run on a local Dask cluster of N processes.")]
Memory = Annotated[
    str | None,
    Option(metavar="SIZE", help="Stay under this, such as 4GB; by default the machine's or job's."),
]
Scratch = Annotated[
    Path | None, Option(metavar="DIR", help="For what does not fit in memory; by default CAT's folder.")
]


def trace(
    context: Context,
    run: Annotated[Path, Argument(metavar="RUN", help="The folder of a simulation's output.")],
    output: Annotated[Path, Option("--output", "-o", metavar="CAT", help="The catalogue to make or extend.")],
    snapshots: Snapshots = None,
    preset: Annotated[str | None, Option(metavar="NAME", help="'paper' for the algorithm of 2012.")] = None,
    config: Config = None,
    settings: Settings = None,
    threads: Threads = None,
    memory: Memory = None,
    scratch: Scratch = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    follow: Annotated[bool, Option("--follow", help="Trace each snapshot as the run writes it.")] = False,
) -> None:
    """Find a run's subhaloes and merger trees. Repeat the command to resume or extend a trace."""
    from hbt_db.tracing.trace import trace

    trace(**context.params, progress=True)


def measure(
    context: Context,
    catalogue: Catalogue,
    snapshots: Snapshots = None,
    run: MovedRun = None,
    only: Annotated[str | None, Option(metavar="NAMES", help="Only these tables or properties.")] = None,
    again: Annotated[bool, Option("--again", help="Also redo what is measured already.")] = False,
    properties: Annotated[
        Path | None, Option(metavar="FILE.py", help="Functions that give properties of your own.")
    ] = None,
    replace: Annotated[bool, Option("--replace", help="Discard stored properties of those names.")] = False,
    threads: Threads = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    memory: Memory = None,
    scratch: Scratch = None,
) -> None:
    """Measure haloes, environments, galaxies, profiles, sizes and orbits. Repeat it to resume or extend."""
    from hbt_db.measure.summary import describe_measured

    del context.params["catalogue"]
    print(describe_measured(catalogue, hbt_db.Catalogue(catalogue).measure(**context.params, progress=True)))


def rewind(
    catalogue: Catalogue,
    to: Annotated[int, Option(metavar="SNAPSHOT", help="The last snapshot to keep.")],
    run: MovedRun = None,
) -> None:
    """Forget the later snapshots, and what was measured or imported for them, to trace them again."""
    forgotten = hbt_db.Catalogue(catalogue).rewind(to, run=run, progress=True)
    print(f"{catalogue}: {'now' if forgotten else 'already'} ends with snapshot {to}.")
