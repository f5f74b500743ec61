"""DuckDB's failures that are the user's to mend, in plain words."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb

from hbt_db.errors import HbtError

_NO_ROOM = re.compile("No space left on device|Disk quota exceeded|File too large|not enough space", re.I)
_HOLDER = re.compile(r"Conflicting lock is held in (.*?\(PID \d+\)(?: by user [^\s.]+)?|PID \d+)")
_DAMAGE = re.compile(
    "Corrupt database file|stored checksum|Could not read enough bytes|Failed to deserialize", re.I
)
_STORAGE_ERRORS = (
    duckdb.IOException,
    duckdb.TransactionException,
    duckdb.FatalException,
    duckdb.SerializationException,
)


def not_a_catalogue(path: Path, what: str) -> HbtError:
    return HbtError(
        f"{path}: not an hbt-db catalogue, but {what}; it has been left as it is.\n"
        "Name a file made by hbt-db trace, or a new file for a new trace."
    )


def locked(path: Path, holder: str) -> HbtError:
    return HbtError(
        f"{path}: locked by {holder}; a catalogue that is being written cannot be read, nor the reverse.\n"
        "Wait for that to finish, or close it, then repeat the command."
    )


def cannot_create(path: Path, cause: str | None) -> HbtError:
    return HbtError(f"{path}: cannot be created ({cause}).\nChoose another name or place.")


def vanished(path: Path) -> HbtError:
    return HbtError(
        f"{path}: it was deleted, moved or replaced while it was being written, so the work has stopped.\n"
        f"If it was moved, put it back together with {path.name}.wal. Then repeat the command."
    )


def _unusable_log(path: Path, message: str) -> HbtError:
    log = f"{os.path.realpath(path)}.wal"
    if "Corrupt" not in message and "does not match" in message:
        return HbtError(
            f"{log}: this log belongs to another catalogue, or to another copy of {path.name}.\n"
            "Move it away, or put back the file that it was written with; then repeat the command."
        )
    return HbtError(
        f"{log}: the catalogue's log is damaged, so the latest changes of an interrupted command are lost.\n"
        f"Move the log away, which leaves {path.name} as it was before them; then repeat that command."
    )


def _no_room(path: Path, cause: str) -> HbtError:
    return HbtError(
        f"{path}: the disk is full ({cause}); everything committed so far is safe.\n"
        f"Free some space, then repeat the command. Keep {path.name}.wal, if there is one, with the file."
    )


def _explain(path: Path, error: duckdb.Error) -> HbtError | None:
    message = str(error)
    summary = message.splitlines()[0] if message else type(error).__name__
    if isinstance(error, duckdb.OutOfMemoryException):
        return HbtError(
            f"{path}: {summary}\n"
            "Allow more memory with HBT_DB_MEMORY_LIMIT, or point TMPDIR to a disk with more room."
        )
    if isinstance(error, duckdb.BinderException) and "Unique file handle conflict" in message:
        return locked(path, "another DuckDB connection in this process")
    if not isinstance(error, _STORAGE_ERRORS):
        return None
    if cause := _NO_ROOM.search(message):
        if spill := re.search(r'"([^"]*)\.hbt-db-spill-', message):
            return HbtError(
                f"{spill[1]}: the disk is full ({cause.group().lower()}), and work on {path} spills there.\n"
                "Free some space, or for a command that only reads, point TMPDIR to another disk."
            )
        return _no_room(path, cause.group().lower())
    if "Failure while replaying WAL" in message and "Permission denied" not in message:
        return _unusable_log(path, message)
    if "Could not set lock" in message:
        holder = _HOLDER.search(message)
        if holder or "temporarily unavailable" in message:
            return locked(path, holder.group(1) if holder else "a process on another machine")
        return HbtError(f"{path}: {summary}\nKeep the catalogue on a file system that supports locks.")
    if "not a valid DuckDB database" in message:
        return not_a_catalogue(path, "some other kind of file")
    if "newer version of DuckDB" in message or "database file with version number" in message:
        return HbtError(
            f"{path}: stored in a form that DuckDB {duckdb.__version__} cannot read.\n"
            "If it is a catalogue, upgrade hbt-db to open it."
        )
    if _DAMAGE.search(message):
        return HbtError(f"{path}: damaged or cut short ({summary}).\nCopy it again, or trace the run anew.")
    if "Permission denied" in message or "Read-only file system" in message:
        return HbtError(f"{path}: {summary}\nChange the permissions, or work on a copy in your own folder.")
    if isinstance(error, duckdb.IOException | duckdb.FatalException) and os.path.realpath(path) in message:
        return HbtError(f"{path}: {summary}\nMend that, then repeat the command.")
    return None


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Raise HbtError for a failure of the storage. Anything else passes through."""
    try:
        yield
    except duckdb.Error as error:
        if plain := _explain(path, error):
            raise plain from error
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise _no_room(path, str(error.strerror).lower()) from error
        raise
