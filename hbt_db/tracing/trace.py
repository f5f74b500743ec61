"""Traces a run into a catalogue, or continues one."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.errors import HbtError
from hbt_db.model.snapshot import Snapshot
from hbt_db.parallel.resources import Resources
from hbt_db.settings import load_settings
from hbt_db.snapshots import open_run, select_snapshots
from hbt_db.tracing.plan import Plan
from hbt_db.tracing.progress import Progress
from hbt_db.tracing.tracer import Tracer

PathLike = str | os.PathLike[str]


def trace(
    run: PathLike | Iterable[Snapshot],
    output: PathLike,
    *,
    snapshots: str | int | Iterable[int] | None = None,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | Iterable[str] | None = None,
    progress: bool = False,
    follow: bool = False,
    **resources: Any,
) -> Path:
    stopwatch = Stopwatch()
    path = Path(output).expanduser()
    report = Progress(progress, stopwatch)
    chosen = load_settings(preset, config, settings)
    tracer = Tracer(path, Resources(**resources), report, stopwatch)
    if follow:
        if not isinstance(run, str | os.PathLike):
            raise HbtError("follow waits for files, but snapshots in memory were given.\nGive a folder.")
        from hbt_db.tracing.following import Follower

        Follower(Path(run).expanduser(), snapshots, chosen, report.say).follow(tracer.carry_out)
        return path
    opened = open_run(run, chosen.inputs, scratch=path.parent)
    numbers = select_snapshots(opened.numbers, snapshots)
    for number in numbers:  # so that a missing file is found before the work, not hours into it
        opened.epoch(number)
    tracer.carry_out(Plan(opened, numbers, chosen))
    return path
