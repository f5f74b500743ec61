"""The commands that look after a catalogue."""

import textwrap
from pathlib import Path
from typing import Annotated

from typer import Argument

from hbt_db.cli.options import Catalogue, Config, Settings
from hbt_db.errors import HbtError


def info(
    path: Annotated[Path, Argument(help="A catalogue, or a simulation's folder.", metavar="CAT|RUN")],
    config: Config = None,
    settings: Settings = None,
) -> None:
    """Show what a catalogue holds, or what is understood of a run."""
    from hbt_db.cli.run_info import is_snapshot_file, show_run
    from hbt_db.settings import load_settings
    from hbt_db.store.summary import describe, summarise

    path = path.expanduser()
    if not path.exists():
        raise HbtError(f"{path}: no such file or folder.\nName a catalogue, or a simulation's folder.")
    if path.is_dir() or is_snapshot_file(path):
        show_run(path, load_settings(None, config, settings))
    elif config or settings:
        raise HbtError(f"{path}: not a run, but --set and --config are for a run.\nName the run's folder.")
    else:
        print(describe(path, summarise(path)))


def check(catalogue: Catalogue) -> None:
    """Read all of a catalogue, and test its keys, references and invariants."""
    from hbt_db.store.checks import find_problems

    if problems := find_problems(catalogue):
        listed = "\n".join(textwrap.indent(problem, "  ") for problem in problems)
        raise HbtError(f"{catalogue}: not sound.\n{listed}")
    print(f"{catalogue}: every check passed.")


def label(
    catalogue: Catalogue,
    labels: Annotated[
        list[str] | None,
        Argument(metavar="[KEY=VALUE]...", help="Such as name=fiducial sigma8=0.8. No value removes one."),
    ] = None,
) -> None:
    """Store a run's name and your own parameters, by which to group a suite; or show them."""
    from hbt_db.settings.words import split_assignments
    from hbt_db.store.labels import label

    for name, value in label(catalogue, split_assignments(labels or [])).items():
        print(f"{name}={value}")


def migrate(catalogue: Catalogue) -> None:
    """Bring a catalogue's tables, views and macros up to this release."""
    from hbt_db.store.connection import FORMAT_VERSION, migrate

    state = "now up to date" if migrate(catalogue) else "already up to date"
    print(f"{catalogue}: {state}, at format version {FORMAT_VERSION}.")
