"""Recognises a simulation's files and yields its snapshots, all in the same form."""

import os

from hbt_db.settings import InputSettings
from hbt_db.snapshots.memory import run_from_snapshots
from hbt_db.snapshots.run import Run, select_snapshots

__all__ = ["Run", "open_run", "run_from_snapshots", "select_snapshots"]


def open_run(path: str | os.PathLike[str], inputs: InputSettings | None = None) -> Run:
    """The run in a folder, or the one snapshot that a file belongs to."""
    from hbt_db.snapshots.file_run import FileRun  # loads h5py

    return FileRun(path, inputs or InputSettings())
