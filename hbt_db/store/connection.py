"""Opening a catalogue. A `cursor()` of these connections must first run `USE catalogue`."""

import os
import shlex
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.store.attaching import FOR_READING, FOR_WRITING, attach, is_lock_conflict, log_of, new_engine
from hbt_db.store.creating import create_catalogue
from hbt_db.store.failures import explained, locked, not_a_catalogue, vanished
from hbt_db.store.notice import ask_for_turn, running_trace
from hbt_db.store.particle_folder import lending_lists
from hbt_db.store.schema.library import lend_library
from hbt_db.store.schema.older_formats import lending_tables

FORMAT_VERSION = 3  # the newest revision in migrations/
FORMAT_TABLE = "_hbt_db_format"  # Alembic's stamp; the name also marks the file as ours

POLL_SECONDS = 0.02
_MOST_WAIT_SECONDS = 300  # for a trace to finish writing a snapshot, or its index
_LEAST_WAIT_SECONDS = 0.1  # for one that has the file, but has yet to post its notice

# Closing any other handle on a file drops this process's lock, so a second opening must not get that far.
_writers: dict[DuckDBPyConnection, "_WrittenFile"] = {}
_in_transaction: set[DuckDBPyConnection] = set()
_lent_tables: dict[DuckDBPyConnection, list[str]] = {}

PathLike = str | os.PathLike[str]


class _WrittenFile:
    """The system lets us go on writing to a file that has been deleted, and all of it would be lost."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.target = path.resolve()
        self._status = self.target.stat()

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
    path = _existing(path)
    with explained(path):
        try:
            _attach_for_reading(connection, path)
            version = _stored_format(connection, path)
            with lending_tables(connection, version) if version < FORMAT_VERSION else nullcontext():
                lend_library(connection)
                with lending_lists(connection, path), _interrupting_on_failure(connection):
                    yield connection
        finally:
            with suppress(duckdb.Error):
                for table in _lent_tables.pop(connection, ()):
                    connection.execute(f"DROP TABLE IF EXISTS temp.{table}")
                connection.execute("USE memory; DETACH DATABASE IF EXISTS catalogue")


def lend_empty_table(connection: DuckDBPyConnection, table: str) -> None:
    """Hide one of the file's tables behind one that a reader can fill, until the file is detached."""
    connection.execute(f"CREATE TEMPORARY TABLE {table} AS FROM catalogue.{table} LIMIT 0")
    _lent_tables.setdefault(connection, []).append(table)


@contextmanager
def _interrupting_on_failure(connection: DuckDBPyConnection) -> Iterator[None]:
    """After Ctrl-C, we would otherwise wait for the query's other threads."""
    try:
        yield
    except BaseException:
        with suppress(duckdb.Error):
            connection.interrupt()
        raise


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


def _require_no_trace(path: Path) -> None:
    """A trace that has let readers in must find the file as it left it."""
    if trace := running_trace(path):
        raise HbtError(
            f"{path}: locked by {trace}; it can be read meanwhile, but not written.\n"
            "Wait for that to finish, then repeat the command."
        )


@contextmanager
def writing(path: PathLike, create: bool = False) -> Iterator[DuckDBPyConnection]:
    """The only connection to the file. An older one is migrated; else only a commit changes a byte."""
    path = Path(path).expanduser()
    if "?" in (target := os.path.realpath(path)):  # DuckDB would take it for a URL, and put the log elsewhere
        raise HbtError(f"{target}: DuckDB cannot write to a path with '?'.\nUse another name.")
    _require_no_trace(path)
    is_new = create and not os.path.exists(path) and create_catalogue(path)
    version = FORMAT_VERSION if is_new else stored_format(path)
    with writing_any_format(path) as connection:
        if version < FORMAT_VERSION:
            upgrade_format(connection, path, version)
            message = (
                f"{path}: migrated from format {version} to {FORMAT_VERSION}, in order to write to it. "
                "Older releases of hbt-db can no longer open it."
            )
            warnings.warn(message, HbtWarning, stacklevel=4)
        with lending_lists(connection, path):
            yield connection


def upgrade_format(connection: DuckDBPyConnection, path: Path, version: int) -> None:
    from hbt_db.store.revisions import upgrade  # Alembic is slow to import

    try:
        upgrade(connection, version, FORMAT_VERSION)
    except (duckdb.CatalogException, duckdb.DependencyException) as error:
        raise HbtError(
            f"{path}: cannot be migrated, and has been left as it is ({str(error).splitlines()[0]}).\n"
            "If that is a table, column or index of your own, rename or drop it; then repeat the command."
        ) from error


@contextmanager
def writing_any_format(path: Path) -> Iterator[DuckDBPyConnection]:
    """For a file that `stored_format` has accepted."""
    _require_no_trace(path)
    with writing_unchecked(path) as connection:
        yield connection


@contextmanager
def writing_unchecked(path: Path) -> Iterator[DuckDBPyConnection]:
    """For a trace that takes its own file back from readers."""
    folder = path.resolve().parent
    if not (os.access(path, os.W_OK) and os.access(folder, os.W_OK)):
        raise HbtError(
            f"{path}: it or its folder is read-only.\nChange the permissions, or work on a copy of it."
        )
    with explained(path), new_engine(folder, path.resolve()) as connection:
        attach(connection, path, FOR_WRITING)
        # On closing, DuckDB would fold in a killed run's log even after a refusal, and hide a full disk.
        connection.execute("PRAGMA disable_checkpoint_on_shutdown")
        before = _fingerprint(path)
        written = _writers[connection] = _WrittenFile(path)
        try:
            yield connection
        except BaseException as error:
            with suppress(duckdb.Error):
                connection.interrupt()
                connection.execute("ROLLBACK")
            if isinstance(error, duckdb.Error):
                written.require_in_place()
            if written.is_in_place() and _fingerprint(path) != before:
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
    with explained(written.path if written else Path("catalogue")):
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


def stored_format(path: PathLike) -> int:
    """The format version of a catalogue, unless it is too new to be known."""
    path = _existing(path)
    with explained(path), reader_engine() as connection:
        _attach_for_reading(connection, path)
        return _stored_format(connection, path)


def _stored_format(connection: DuckDBPyConnection, path: Path) -> int:
    try:
        [(stamp,)] = connection.execute(f"SELECT version_num FROM {FORMAT_TABLE}").fetchall()
        version = int(stamp)
    except (duckdb.CatalogException, duckdb.BinderException, ValueError):
        raise not_a_catalogue(path, "another DuckDB database") from None
    if version < 1:
        raise not_a_catalogue(path, "another DuckDB database")
    if version > FORMAT_VERSION:
        raise HbtError(
            f"{path}: format version is {version}, from a newer hbt-db; this one knows {FORMAT_VERSION}.\n"
            "Upgrade hbt-db to open it."
        )
    return version


def _existing(name: PathLike) -> Path:
    path = Path(name).expanduser()
    if not os.path.exists(path):
        raise HbtError(
            f"{path}: no such file.\n"
            f"Check the name, or make the catalogue with: hbt-db trace RUN -o {shlex.quote(str(path))}"
        )
    if not path.is_file():
        raise not_a_catalogue(path, "a folder" if path.is_dir() else "a device or a pipe")
    if path.stat().st_size == 0:
        raise not_a_catalogue(path, "an empty file")
    for written in list(_writers.values()):
        with suppress(OSError):
            if path.samefile(written.target) and not running_trace(path):
                raise locked(path, f"this process (PID {os.getpid()}), which is writing it")
    return path


def _fingerprint(path: Path) -> list[tuple[int, int]]:
    found = [file.stat() for file in (path, log_of(path)) if file.exists()]
    return [(status.st_size, status.st_mtime_ns) for status in found if status.st_size]
