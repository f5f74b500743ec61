"""`hbt-db info RUN`: what was understood of a simulation's files."""

from pathlib import Path
from typing import TYPE_CHECKING

from hbt_db.errors import HbtError

if TYPE_CHECKING:
    from hbt_db.settings import Settings

_PROBLEMS_SHOWN = 5


def show_run(path: Path, settings: "Settings") -> None:
    """Print each value with its source. Fails, after that, if any snapshot's headers are unusable."""
    from hbt_db.readers import open_run

    run = open_run(path, settings.inputs)
    epochs, problems = [], []
    for number in run.numbers:
        try:
            epochs.append(run.epoch(number))
        except HbtError as error:
            problems.append(str(error))
    rows = run.describe()
    if epochs:
        first, last = epochs[0], epochs[-1]
        if run.simulation.expanding:
            redshifts = f"z = {1 / first.scale_factor - 1:.4g} to {1 / last.scale_factor - 1:.4g}"
            rows.insert(2, ("times", f"{redshifts} ({first.time:.4g} to {last.time:.4g} Gyr)", "headers"))
        else:
            rows.insert(2, ("times", f"{first.time:.4g} to {last.time:.4g} Gyr", "headers"))
    print(run.path)
    name_width = max(len(what) for what, _, _ in rows)
    value_width = min(44, max(len(value) for _, value, _ in rows))
    for what, value, source in rows:
        print(f"  {what:<{name_width}}  {value:<{value_width}}  [{source}]")
    if problems:
        heading = f"{len(problems)} of {len(run.numbers)} snapshots cannot be traced."
        raise HbtError("\n\n".join([heading, *problems[:_PROBLEMS_SHOWN]]))
