"""The commands that look after a catalogue."""

import textwrap
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hbt_db.cli.options import Catalogue
from hbt_db.errors import HbtError


def info(
    path: Annotated[Path, Argument(help="A catalogue, or a simulation's folder.", metavar="CAT|RUN")],
    config: Annotated[Path | None, Option(help="For a run: a file of settings.", metavar="FILE.toml")] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", help="For a run: one setting; may be repeated.", metavar="KEY=VALUE"),
    ] = None,
) -> None:
    """Show what a catalogue holds, or what is understood of a run."""
    from hbt_db.cli.run_info import is_snapshot_file, show_run

    path = path.expanduser()
    if not path.exists():
        raise HbtError(f"{path}: no such file or folder.\nName a catalogue, or a simulation's folder.")
    if path.is_dir() or is_snapshot_file(path):
        from hbt_db.settings import load_settings

        show_run(path, load_settings(None, config, settings))
    elif config or settings:
        raise HbtError(f"{path}: not a run, but --set and --config are for a run.\nName the run's folder.")
    else:
        from hbt_db.store.summary import describe, summarise

        print(describe(path, summarise(path)))


def check(catalogue: Catalogue) -> None:
    """Read all of a catalogue, and test its keys, references and invariants."""
    from hbt_db.store.checks import find_problems

    if problems := find_problems(catalogue):
        listed = "\n".join(textwrap.indent(problem, "  ") for problem in problems)
        raise HbtError(f"{catalogue}: not sound.\n{listed}")
    print(f"{catalogue}: every check passed.")


def rewind(
    catalogue: Catalogue,
    to: Annotated[int, Option(metavar="SNAPSHOT", help="The last snapshot to keep.")],
    run: Annotated[
        Path | None,
        Option(
            metavar="FOLDER",
            help="Where the run now is. It is read only if that snapshot lacks particle lists.",
        ),
    ] = None,
) -> None:
    """Forget the later snapshots, and what was measured or imported for them, to trace them again."""
    from hbt_db.settings.ranges import describe_numbers
    from hbt_db.tracing.rewinding import rewind as rewind_file

    if later := rewind_file(catalogue, to, run, progress=True):
        print(
            f"{catalogue}: forgot snapshots {describe_numbers(later)}. hbt-db trace now goes on after {to}."
        )
    else:
        print(f"{catalogue}: already ends with snapshot {to}.")


def migrate(catalogue: Catalogue) -> None:
    """Bring a catalogue's tables, views and macros up to this release."""
    from hbt_db.store.connection import FORMAT_VERSION
    from hbt_db.store.connection import migrate as migrate_file

    state = "now up to date" if migrate_file(catalogue) else "already up to date"
    print(f"{catalogue}: {state}, at format version {FORMAT_VERSION}.")
