"""DuckDB's side of opening a catalogue: an empty engine, to which the file is attached as `catalogue`."""

import os
import shutil
import zlib
from pathlib import Path

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.compute.machine import memory_limit
from hbt_db.store.memory import ceilings
from hbt_db.store.text import literal

# A whole row group goes straight into the file, and not through the log. DuckDB does not remember the size.
ROW_GROUP_SIZE = 16384
FOR_WRITING = f"STORAGE_VERSION 'v1.5.0', ROW_GROUP_SIZE {ROW_GROUP_SIZE}"
FOR_READING = "READ_ONLY"
SPILL = ".hbt-db-spill-"

_LOCK_CONFLICTS = ("Conflicting lock", "temporarily unavailable", "Unique file handle conflict")


def _spill_prefix(written: Path | None) -> str:
    return f"{SPILL}{zlib.crc32(os.fsencode(written.name)):08x}-" if written else SPILL


def new_engine(spill_folder: Path, written: Path | None = None) -> DuckDBPyConnection:
    """An empty database to attach to. DuckDB makes and removes the spill folder if it needs one."""
    config: dict[str, str | bool | int | float | list[str]] = {
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "python_enable_replacements": False,  # else a missing table is looked up among our variables
        # After a DELETE, DuckDB 1.5 lets it drop the very rows that ORDER BY ... LIMIT should return.
        "disabled_optimizers": "row_group_pruner",
        **ceilings(memory_limit()),
    }
    connection = duckdb.connect(config=config)
    spill = spill_folder / f"{_spill_prefix(written)}{os.urandom(8).hex()}"
    connection.execute(f"SET temp_directory = {literal(spill)}; PRAGMA disable_progress_bar")
    return connection


def remove_old_spills(connection: DuckDBPyConnection, written: Path) -> None:
    """Those of killed commands, which must be over since this connection has the file for writing."""
    [(own,)] = connection.execute("SELECT current_setting('temp_directory')").fetchall()
    for spill in written.parent.glob(f"{_spill_prefix(written)}*"):
        if spill.name != Path(own).name:
            shutil.rmtree(spill, ignore_errors=True)


def attach(connection: DuckDBPyConnection, path: Path, options: str) -> None:
    # With the type and an absolute path, neither name nor content can call for an extension.
    connection.execute(f"ATTACH {literal(path.resolve())} AS catalogue (TYPE duckdb, {options})")
    connection.execute("USE catalogue")


def is_lock_conflict(error: BaseException | None) -> bool:
    """Whether `attach` failed because someone else has the file open."""
    return isinstance(error, duckdb.Error) and any(words in str(error) for words in _LOCK_CONFLICTS)


def is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as content:
        return content.read(12)[8:] == b"DUCK"


def log_of(path: Path) -> Path:
    return Path(f"{os.path.realpath(path)}.wal")


def fingerprint(path: Path) -> list[tuple[int, int, int]]:
    """It changes with every commit to the file or its log."""
    found = [file.stat() for file in (path, log_of(path)) if file.exists()]
    return [(status.st_ino, status.st_size, status.st_mtime_ns) for status in found if status.st_size]
