"""`hbt-db info RUN`: what was understood of a simulation's files."""

from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.settings import Settings
from hbt_db.snapshots import open_run
from hbt_db.store.attaching import is_database

_PROBLEMS_SHOWN = 5


def is_snapshot_file(path: Path) -> bool:
    """Whether the readers, and not the catalogue, should say what the file is."""
    return not is_database(path) and path.stat().st_size > 0 and path.suffix not in (".duckdb", ".db", ".wal")


def show_run(path: Path, settings: Settings) -> None:
    """Print each value with its source. Fails, after that, if any snapshot's headers are unusable."""
    run = open_run(path, settings.inputs)
    epochs, problems = [], []
    for number in run.numbers:
        try:
            epochs.append(run.epoch(number))
        except HbtError as error:
            problems.append(str(error))
    rows = run.describe()
    if epochs:
        ends = epochs[:1] + epochs[1:][-1:]
        times = " to ".join(f"{epoch.time:.4g}" for epoch in ends) + " Gyr"
        redshifts = " to ".join(f"{1 / epoch.scale_factor - 1:.4g}" for epoch in ends)
        span = f"z = {redshifts} ({times})" if run.simulation.expanding else times
        rows.insert(2, ("times", span, "headers"))
    print(run.path)
    name_width = max(len(what) for what, _, _ in rows)
    value_width = min(50, max(len(value) for _, value, _ in rows))
    for what, value, source in rows:
        print(f"  {what:<{name_width}}  {value:<{value_width}}  [{source}]")
    if problems:
        heading = f"{len(problems)} of {len(run.numbers)} snapshots cannot be traced."
        raise HbtError("\n\n".join([heading, *problems[:_PROBLEMS_SHOWN]]))
