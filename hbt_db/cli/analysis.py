"""import, match, measure and plot."""

from pathlib import Path
from typing import Annotated

import typer

from hbt_db.compute.tuning import OWN_PROCESS, tune_for_tracing
from hbt_db.errors import HbtError
from hbt_db.progress import ProgressDisplay

Catalogue = Annotated[Path, typer.Argument(metavar="CAT", help="The catalogue.", show_default=False)]
Snapshots = Annotated[
    str | None,
    typer.Option(metavar="FIRST:LAST[:STEP]", help="Only these snapshots, both ends included."),
]


def import_finder(
    catalogue: Catalogue,
    path: Annotated[Path, typer.Argument(help="The finder's output folder, or another hbt-db catalogue.")],
    finder: Annotated[str, typer.Option(metavar="subfind|hbt-plus|hbt-db", help="What wrote it.")],
    label: Annotated[
        str | None,
        typer.Option(
            "--as", metavar="LABEL", help="Its name here. Default: the finder's; for hbt-db, the file's."
        ),
    ] = None,
    snapshots: Snapshots = None,
) -> None:
    """Import another finder's subhaloes, particle lists and trees."""
    from hbt_db.analysis import importing, summaries

    with ProgressDisplay("Importing") as display:
        label = importing.import_finder(
            catalogue, path, finder=finder, label=label, snapshots=snapshots, progress=display.over
        )
    print(summaries.of_import(catalogue, label))


def match(
    catalogue: Catalogue,
    label: Annotated[
        str | None, typer.Option("--with", metavar="LABEL", help="The imported finder, if there are several.")
    ] = None,
    snapshots: Snapshots = None,
) -> None:
    """Cross-match our subhaloes with an imported finder's, by shared particles."""
    from hbt_db.analysis import matching, summaries

    with ProgressDisplay("Matching") as display:
        numbers = matching.match(catalogue, label, snapshots=snapshots, progress=display.over)
    print(summaries.of_match(catalogue, label, numbers))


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
) -> None:
    """Measure haloes, galaxies, profiles, sizes and orbits. Repeat the command to resume or extend."""
    if context.obj is OWN_PROCESS:
        tune_for_tracing()
    from hbt_db.analysis.measuring import running, summary, user_functions

    numbers = running.measure(
        catalogue,
        snapshots=snapshots,
        run=run,
        only=only,
        again=again,
        properties=user_functions.load_properties(properties) if properties else (),
        replace=replace,
        threads=threads,
        scheduler=scheduler,
        workers=workers,
        progress=True,
    )
    print(summary.describe_measured(catalogue, numbers))


def plot(
    catalogue: Catalogue,
    kind: Annotated[str | None, typer.Argument(help="The plot; leave it out to list them.")] = None,
    parameters: Annotated[
        list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="Its parameters.")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A .png, .pdf or .svg file.")] = None,
) -> None:
    """Draw a mass function, a history, a host or another standard plot."""
    from hbt_db.analysis import plots
    from hbt_db.settings.words import split_assignments

    if kind is None:
        for name, function in plots.KINDS.items():
            keys = [
                f"{key}=" + ("" if each.default is None else str(each.default))
                for key, each in plots.parameters_of(name).items()
            ]
            print(f"{name}\n    {function.__doc__}\n    {'  '.join(keys)}")
        return
    if output is None:
        raise HbtError("No file was named for the picture.\nAdd -o FILE, ending in .png, .pdf or .svg.")
    plots.save(catalogue, kind, output, split_assignments(parameters or []))
    print(f"Wrote {output}")
