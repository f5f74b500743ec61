"""Opening a catalogue. A `cursor()` of these connections must first run `USE catalogue`."""

import glob
import os
import shlex
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.catalogue.failures import cannot_create, explained, locked, not_a_catalogue, vanished
from hbt_db.catalogue.memory import apply_users_limit
from hbt_db.catalogue.schema.library import lend_library
from hbt_db.catalogue.schema.older_formats import lending_tables
from hbt_db.catalogue.text import literal
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.resources import SCHEMA

FORMAT_VERSION = 2  # the newest revision in migrations/
FORMAT_TABLE = "_hbt_db_format"  # Alembic's stamp; the name also marks the file as ours

# DuckDB does not remember the row-group size, which halves the cost of appending lists.
_FOR_WRITING = "STORAGE_VERSION 'v1.5.0', ROW_GROUP_SIZE 16384"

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
    """A read-only connection, to which an older file looks migrated. It keeps only writers out."""
    with reader_engine() as connection, attached(connection, path):
        yield connection


def reader_engine() -> DuckDBPyConnection:
    """A connection to no file, for `attached`."""
    return _engine(Path(tempfile.gettempdir()))


@contextmanager
def attached(connection: DuckDBPyConnection, path: PathLike) -> Iterator[DuckDBPyConnection]:
    """Hold the file for the block alone, so that a connection that lasts longer keeps no writer out."""
    path = _existing(path)
    with explained(path):
        try:
            _attach(connection, path, "READ_ONLY")
            version = _stored_format(connection, path)
            with lending_tables(connection, version) if version < FORMAT_VERSION else nullcontext():
                lend_library(connection)
                try:
                    yield connection
                except BaseException:
                    with suppress(duckdb.Error):
                        connection.interrupt()  # after Ctrl-C, we would wait for the query's other threads
                    raise
        finally:
            with suppress(duckdb.Error):
                connection.execute("USE memory; DETACH DATABASE IF EXISTS catalogue")


@contextmanager
def writing(path: PathLike, create: bool = False) -> Iterator[DuckDBPyConnection]:
    """The only connection to the file. An older one is migrated; else only a commit changes a byte."""
    path = Path(path).expanduser()
    if "?" in (target := os.path.realpath(path)):  # DuckDB would take it for a URL, and put the log elsewhere
        raise HbtError(f"{target}: DuckDB cannot write to a path with '?'.\nUse another name.")
    is_new = create and not os.path.exists(path) and _create(path)
    version = FORMAT_VERSION if is_new else stored_format(path)
    with writing_any_format(path) as connection:
        if version < FORMAT_VERSION:
            upgrade_format(connection, path, version)
            message = (
                f"{path}: migrated from format {version} to {FORMAT_VERSION}, in order to write to it. "
                "Older releases of hbt-db can no longer open it."
            )
            warnings.warn(message, HbtWarning, stacklevel=4)
        yield connection


def upgrade_format(connection: DuckDBPyConnection, path: Path, version: int) -> None:
    from hbt_db.catalogue.schema.revisions import upgrade  # Alembic is slow to import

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
    folder = path.resolve().parent
    if not (os.access(path, os.W_OK) and os.access(folder, os.W_OK)):
        raise HbtError(
            f"{path}: it or its folder is read-only.\nChange the permissions, or work on a copy of it."
        )
    with explained(path), _engine(folder) as connection:
        _attach(connection, path, _FOR_WRITING)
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
        _attach(connection, path, "READ_ONLY")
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
            if path.samefile(written.target):
                raise locked(path, f"this process (PID {os.getpid()}), which is writing it")
    return path


def _engine(spill_folder: Path) -> DuckDBPyConnection:
    """An empty database to attach to. DuckDB makes and removes the spill folder if it needs one."""
    config: dict[str, str | bool | int | float | list[str]] = {
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "python_enable_replacements": False,  # else a missing table is looked up among our variables
    }
    connection = duckdb.connect(config=config)
    spill = spill_folder / f".hbt-db-spill-{os.urandom(8).hex()}"
    connection.execute(f"SET temp_directory = {literal(spill)}; PRAGMA disable_progress_bar")
    apply_users_limit(connection)
    return connection


def _attach(connection: DuckDBPyConnection, path: Path, options: str) -> None:
    # With the type and an absolute path, neither name nor content can call for an extension.
    connection.execute(f"ATTACH {literal(path.resolve())} AS catalogue (TYPE duckdb, {options})")
    connection.execute("USE catalogue")


def _log_of(path: Path) -> Path:
    return Path(f"{os.path.realpath(path)}.wal")


def _fingerprint(path: Path) -> list[tuple[int, int]]:
    found = [file.stat() for file in (path, _log_of(path)) if file.exists()]
    return [(status.st_size, status.st_mtime_ns) for status in found if status.st_size]


def _create(path: Path) -> bool:
    """Build the tables under another name, then move them into place. False if someone else was first."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}.draft")
    try:
        with explained(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            for name in (target, _log_of(draft)):  # a loop of links, or a name too long, fails here
                with suppress(FileNotFoundError):
                    name.stat()
            with _engine(target.parent) as connection:
                _attach(connection, draft, _FOR_WRITING)
                connection.execute((SCHEMA / "tables.sql").read_text(encoding="utf-8"))
                connection.execute("CHECKPOINT catalogue")
            if target.exists():
                return False
            _log_of(target).unlink(missing_ok=True)  # of a deleted catalogue; it must not be replayed
            try:
                os.link(draft, target)  # unlike renaming, this never replaces a file
            except FileExistsError:
                return False
            except OSError:  # a file system without hard links
                draft.rename(target)
            for stale in target.parent.glob(f".{glob.escape(target.name)}.????????.draft*"):
                stale.unlink(missing_ok=True)
            return True
    except OSError as error:
        is_blocked = isinstance(error, FileExistsError | NotADirectoryError)
        raise cannot_create(
            path, "a part of its path is not a folder" if is_blocked else error.strerror
        ) from error
    except duckdb.IOException as error:
        raise cannot_create(path, str(error).rpartition(": ")[2]) from error
    finally:
        for leftover in (draft, _log_of(draft)):
            with suppress(OSError):
                leftover.unlink()
