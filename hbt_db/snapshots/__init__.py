"""Recognises a simulation's files and yields its snapshots, all in the same form."""

import os
from collections.abc import Iterable
from pathlib import Path

from hbt_db.model.snapshot import Snapshot
from hbt_db.settings import InputSettings
from hbt_db.snapshots.memory import MemoryRun
from hbt_db.snapshots.run import Run, select_snapshots

__all__ = ["Run", "open_run", "select_snapshots"]


def open_run(
    run: str | os.PathLike[str] | Iterable[Snapshot],
    inputs: InputSettings | None = None,
    scratch: Path | None = None,
) -> Run:
    """The run in a folder, the one snapshot that a file belongs to, or snapshots in memory."""
    if not isinstance(run, str | os.PathLike):
        return MemoryRun(run, inputs or InputSettings(), scratch)
    from hbt_db.snapshots.file_run import FileRun  # loads h5py

    return FileRun(run, inputs or InputSettings())
