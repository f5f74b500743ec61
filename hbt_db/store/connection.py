"""Opening a catalogue. A `cursor()` of these connections must first run `USE catalogue`."""

import os
import shlex
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.store.attaching import (
    FOR_READING,
    FOR_WRITING,
    attach,
    fingerprint,
    is_lock_conflict,
    log_of,
    new_engine,
)
from hbt_db.store.commands import begin_command, finish_command
from hbt_db.store.coverage import guarded
from hbt_db.store.drafting import create_catalogue, workspace
from hbt_db.store.failures import LOCKED, NOT_A_CATALOGUE, explained, vanished
from hbt_db.store.migration import FORMAT_TABLE, FORMAT_VERSION, attach_migrated_copy, forget_copies, upgrade
from hbt_db.store.notice import ask_for_turn, running_trace
from hbt_db.store.particle_folder import lending_lists
from hbt_db.store.schema.library import lend_library, library_is_current

POLL_SECONDS = 0.02
_MOST_WAIT_SECONDS = 300  # for a trace to finish writing a snapshot, or its index
_LEAST_WAIT_SECONDS = 0.1  # for one that has the file, but has yet to post its notice

# Closing any other handle on a file drops this process's lock, so a second opening must not get that far.
_writers: dict[DuckDBPyConnection, "_WrittenFile"] = {}
_in_transaction: set[DuckDBPyConnection] = set()

PathLike = str | os.PathLike[str]


class _WrittenFile:
    """The system lets us go on writing to a file that has been deleted, and all of it would be lost."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.target = path.resolve()
        self._status = self.target.stat()
        self.migrating_from: int | None = None  # while a migration waits for the command's first commit

    def is_in_place(self) -> bool:
        try:
            return os.path.samestat(self.target.stat(), self._status)
        except OSError:
            return False

    def require_in_place(self) -> None:
        if not self.is_in_place():
            raise vanished(self.path)


@contextmanager
def reading(path: PathLike) -> Iterator[DuckDBPyConnection]:
    """A read-only connection, to which an older file looks migrated. A running trace gives it a turn."""
    with reader_engine() as connection, attached(connection, path):
        yield connection


def reader_engine() -> DuckDBPyConnection:
    """A connection to no file, for `attached`."""
    return new_engine(Path(tempfile.gettempdir()))


@contextmanager
def attached(connection: DuckDBPyConnection, path: PathLike) -> Iterator[DuckDBPyConnection]:
    """Hold the file for the block alone, so that a connection that lasts longer keeps no writer out."""
    path = existing(path)
    with explained(path):
        try:
            _attach_for_reading(connection, path)
            if (version := _stored_format(connection, path)) < FORMAT_VERSION:
                attach_migrated_copy(connection, path, version)
            lend_library(connection)
            with lending_lists(connection, path), guarded(connection, path):
                try:
                    yield connection
                except BaseException:  # after Ctrl-C, we would otherwise wait for the query's other threads
                    with suppress(duckdb.Error):
                        connection.interrupt()
                    raise
                finally:
                    with suppress(duckdb.Error):  # a transaction that the user left open would keep the lock
                        connection.execute("ROLLBACK")
        finally:
            with suppress(duckdb.Error):
                connection.execute("USE memory; DETACH DATABASE IF EXISTS catalogue")


def _attach_for_reading(connection: DuckDBPyConnection, path: Path) -> None:
    """If a trace has the file, ask for a turn and wait for it."""
    start = time.monotonic()
    give_up = start + _LEAST_WAIT_SECONDS
    while True:
        try:
            return attach(connection, path, FOR_READING)
        except duckdb.Error as error:
            if not is_lock_conflict(error):
                raise
            if running_trace(path):
                ask_for_turn(path)
                give_up = min(time.monotonic() + _LEAST_WAIT_SECONDS, start + _MOST_WAIT_SECONDS)
            if time.monotonic() > give_up:
                raise
        time.sleep(POLL_SECONDS)


@contextmanager
def writing(path: PathLike, create: bool = False) -> Iterator[DuckDBPyConnection]:
    """The only connection to the file. Only a commit changes a byte, and the first migrates an older file."""
    path = Path(path).expanduser()
    if "?" in (target := os.path.realpath(path)):  # DuckDB would take it for a URL, and put the log elsewhere
        raise HbtError(f"{target}: DuckDB cannot write to a path with '?'.\nUse another name.")
    if trace := running_trace(path):  # it has let readers in, and must find the file as it left it
        raise HbtError(
            f"{path}: locked by {trace}; it can be read meanwhile, but not written.\n"
            "Wait for that to finish, then repeat the command."
        )
    is_new = create and not os.path.exists(path) and create_catalogue(path)
    version = FORMAT_VERSION if is_new else stored_format(path)
    with writing_unchecked(path) as connection:
        if version < FORMAT_VERSION:
            connection.execute("BEGIN")
            upgrade(connection, path, version)
            _writers[connection].migrating_from = version
        with lending_lists(connection, path):
            yield connection
        if _writers[connection].migrating_from:
            with transaction(connection):
                pass


@contextmanager
def new_catalogue(path: Path, overwrite: bool) -> Iterator[tuple[DuckDBPyConnection, Path]]:
    """A connection to the empty tables of one that is written in one go, and a folder for scratch files."""
    if os.path.isdir(path) or (os.path.lexists(path) and not overwrite):
        raise HbtError(f"{path}: exists already.\nName a new file, or add --overwrite to replace that one.")
    with workspace(path) as folder:
        with writing(draft := folder / "draft.duckdb", create=True) as connection:
            yield connection, folder
        log_of(path).unlink(missing_ok=True)  # of an earlier catalogue; it must not be replayed
        draft.replace(os.path.realpath(path))


def migrate(path: PathLike) -> bool:
    """Upgrade the tables, views and macros; False if they were current and the file is untouched."""
    with warnings.catch_warnings(action="ignore", category=HbtWarning), writing(path) as connection:
        if library_is_current(connection):
            return bool(_writers[connection].migrating_from)
        with transaction(connection), recorded(connection, "migrate", {}):  # any command renews the library
            return True


@contextmanager
def writing_unchecked(path: Path) -> Iterator[DuckDBPyConnection]:
    """For a trace that takes its own file back from readers."""
    folder = path.resolve().parent
    if not (os.access(path, os.W_OK) and os.access(folder, os.W_OK)):
        raise HbtError(f"{path}: it or its folder is read-only.\nChange the permissions, or work on a copy.")
    with explained(path), new_engine(folder, path.resolve()) as connection:
        attach(connection, path, FOR_WRITING)
        # On closing, DuckDB would fold in a killed run's log even after a refusal, and hide a full disk.
        connection.execute("PRAGMA disable_checkpoint_on_shutdown")
        before = fingerprint(path)
        written = _writers[connection] = _WrittenFile(path)
        try:
            yield connection
        except BaseException as error:
            with suppress(duckdb.Error):
                connection.interrupt()
                connection.execute("ROLLBACK")
            if isinstance(error, duckdb.Error):
                written.require_in_place()
            if written.is_in_place() and fingerprint(path) != before:
                with suppress(duckdb.Error):
                    connection.execute("CHECKPOINT catalogue")
            raise
        else:
            written.require_in_place()
            connection.execute("CHECKPOINT catalogue")
        finally:
            del _writers[connection]


@contextmanager
def transaction(connection: DuckDBPyConnection) -> Iterator[DuckDBPyConnection]:
    """Commit everything in the block, or nothing. A block inside another one joins it."""
    if connection in _in_transaction:
        yield connection
        return
    written = _writers.get(connection)
    migrating_from = written and written.migrating_from
    with explained(written.path if written else Path("catalogue")):
        if not migrating_from:  # else we join the migration, which a refusal then undoes too
            connection.execute("BEGIN")
        _in_transaction.add(connection)
        try:
            yield connection
            if written:
                written.require_in_place()
            connection.execute("COMMIT")
        except BaseException:
            with suppress(duckdb.Error):  # a failed commit has rolled back already
                connection.execute("ROLLBACK")
            raise
        finally:
            _in_transaction.discard(connection)
            if written:
                written.migrating_from = None
    if written and migrating_from:
        forget_copies(written.path)
        message = (
            f"{written.path}: migrated from format {migrating_from} to {FORMAT_VERSION}, in order to write "
            "to it. Older releases of hbt-db can no longer open it."
        )
        warnings.warn(message, HbtWarning, stacklevel=4)


@contextmanager
def recorded(
    connection: DuckDBPyConnection, command: str, inputs: Mapping[str, Any], settings: Mapping[str, Any] = {}
) -> Iterator[int]:
    """The block's row in `commands`. Inside a transaction, the two commit together."""
    start = time.perf_counter()
    with transaction(connection):
        command_id = begin_command(connection, command, settings, inputs)
    yield command_id
    with transaction(connection):
        finish_command(connection, command_id, {"total": time.perf_counter() - start})


def stored_format(path: PathLike) -> int:
    """The format version of a catalogue, unless it is too new to be known."""
    path = existing(path)
    with explained(path), reader_engine() as connection:
        _attach_for_reading(connection, path)
        return _stored_format(connection, path)


def _stored_format(connection: DuckDBPyConnection, path: Path) -> int:
    try:
        [(stamp,)] = connection.execute(f"SELECT version_num FROM {FORMAT_TABLE}").fetchall()
        version = int(stamp)
    except (duckdb.CatalogException, duckdb.BinderException, ValueError):
        version = 0
    if version < 1:
        raise HbtError(NOT_A_CATALOGUE.format(path=path, what="another DuckDB database"))
    if version > FORMAT_VERSION:
        raise HbtError(
            f"{path}: format version is {version}, from a newer hbt-db; this one knows {FORMAT_VERSION}.\n"
            "Upgrade hbt-db to open it."
        )
    return version


def existing(name: PathLike) -> Path:
    path = Path(name).expanduser()
    if not os.path.exists(path):
        raise HbtError(
            f"{path}: no such file.\n"
            f"Check the name, or make the catalogue with: hbt-db trace RUN -o {shlex.quote(str(path))}"
        )
    if not (path.is_file() and path.stat().st_size):
        what = "an empty file" if path.is_file() else "a folder" if path.is_dir() else "a device or a pipe"
        raise HbtError(NOT_A_CATALOGUE.format(path=path, what=what))
    for written in list(_writers.values()):
        with suppress(OSError):
            if path.samefile(written.target) and not running_trace(path):
                raise HbtError(LOCKED.format(path=path, what=f"this process (PID {os.getpid()})"))
    return path
