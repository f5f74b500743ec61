"""DuckDB's failures that are the user's to mend, in plain words."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb

from hbt_db.errors import HbtError

NOT_A_CATALOGUE = (
    "{path}: not an hbt-db catalogue, but {what}; it has been left as it is.\n"
    "Name a file made by hbt-db trace, or a new file for a new trace."
)
LOCKED = (
    "{path}: locked by {what}; a catalogue that is being written cannot be read, nor the reverse.\n"
    "Wait for that to finish, or close it, then repeat the command."
)
NO_ROOM = "(No space left on device|Disk quota exceeded|File too large|not enough space)"
# The first pattern that a message has decides. Its last group, if any, is `what`.
# The failures of a stream of rows arrive as Arrow's OSError.
_OF_ANY_ERROR = {
    "Out of Memory Error": (
        "{path}: {summary}\n"
        "Allow more memory with HBT_DB_MEMORY_LIMIT, or room to spill: in TMPDIR, or where it is writing."
    ),
    "Unique file handle conflict": LOCKED.replace("{what}", "another connection in this process"),
    rf'^(?=.*{NO_ROOM}).*"([^"]*)\.hbt-db-spill-': (
        "{what}: the disk is full, and work on {path} spills there.\n"
        "Free some space, or for a command that only reads, point TMPDIR to another disk."
    ),
    NO_ROOM: (
        "{path}: the disk is full ({what}); everything committed so far is safe.\n"
        "Free some space, then repeat the command. Keep {path.name}.wal, if there is one, with the file."
    ),
}
_OF_STORAGE = _OF_ANY_ERROR | {
    "Permission denied|Read-only file system": (
        "{path}: {summary}\nChange the permissions, or work on a copy in your own folder."
    ),
    "^(?!.*Corrupt)(?=.*Failure while replaying WAL).*does not match": (
        "{real}.wal: this log belongs to another catalogue, or to another copy of {path.name}.\n"
        "Move it away, or put back the file that it was written with; then repeat the command."
    ),
    "Failure while replaying WAL": (
        "{real}.wal: the log is damaged, so the latest changes of an interrupted command are lost.\n"
        "Move the log away, which leaves {path.name} as it was before them; then repeat that command."
    ),
    r"Conflicting lock is held in (.*?\(PID \d+\)(?: by user [^\s.]+)?|PID \d+)": LOCKED,
    "Could not set lock.*temporarily unavailable": LOCKED.replace("{what}", "a process on another machine"),
    "Could not set lock": "{path}: {summary}\nKeep the catalogue on a file system that supports locks.",
    "not a valid DuckDB database": NOT_A_CATALOGUE.replace("{what}", "some other kind of file"),
    "newer version of DuckDB|database file with version number": (
        "{path}: stored in a form that this DuckDB cannot read.\nIf it is a catalogue, upgrade hbt-db."
    ),
    "Corrupt database file|stored checksum|Could not read enough bytes|Failed to deserialize": (
        "{path}: damaged or cut short ({summary}).\nCopy it again, or trace the run anew."
    ),
}


def vanished(path: Path) -> HbtError:
    return HbtError(
        f"{path}: it was deleted, moved or replaced while it was being written, so the work has stopped.\n"
        f"If it was moved, put it back together with {path.name}.wal. Then repeat the command."
    )


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Raise HbtError for a failure of the storage. Anything else passes through."""
    try:
        yield
    except (duckdb.OperationalError, duckdb.FatalException, duckdb.BinderException, OSError) as error:
        real, summary = os.path.realpath(path), str(error).partition("\n")[0]
        explanations = _OF_ANY_ERROR
        if isinstance(error, duckdb.OperationalError | duckdb.FatalException):
            explanations = _OF_STORAGE | {
                re.escape(real): "{path}: {summary}\nMend that, then repeat the command."
            }
        for pattern, words in explanations.items():
            if found := re.search(pattern, str(error), re.IGNORECASE | re.DOTALL):
                what = found[found.lastindex or 0]
                raise HbtError(words.format(path=path, real=real, summary=summary, what=what)) from error
        raise
