"""Migrations, the only way to open an older catalogue: in place for a writer, and in a copy for a reader."""

import hashlib
import os
import shutil
import tempfile
import time
import tomllib
import warnings
from contextlib import suppress
from pathlib import Path

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.resources import MIGRATIONS, SCHEMA
from hbt_db.store.attaching import FOR_READING, FOR_WRITING, attach, fingerprint, log_of, new_engine
from hbt_db.store.commands import begin_command, finish_command
from hbt_db.store.fetching import column
from hbt_db.store.index import update_index
from hbt_db.store.schema.library import store_library
from hbt_db.store.text import identifier

FORMAT_VERSION = 3  # the newest revision in migrations/
FORMAT_TABLE = "_hbt_db_format"  # Alembic's stamp; the name also marks the file as ours

_COPIES_LAST_SECONDS = 24 * 3600  # from their last use
_MOST_COPIES = 16
_OBJECTS = """
SELECT DISTINCT name, kind FROM (
    SELECT database_name, schema_name, table_name AS name, 'TABLE' AS kind FROM duckdb_tables()
    UNION ALL
    SELECT database_name, schema_name, view_name, 'VIEW' FROM duckdb_views() WHERE NOT internal
    UNION ALL
    SELECT database_name, schema_name, function_name, if(function_type = 'macro', 'MACRO', 'MACRO TABLE')
    FROM duckdb_functions() WHERE NOT internal
) WHERE database_name = current_database() AND schema_name = 'main' ORDER BY ALL
"""


def upgrade(connection: DuckDBPyConnection, path: Path, version: int) -> None:
    """Bring the tables, views and macros up to this release, in the caller's transaction."""
    from hbt_db.store.revisions import apply_revisions  # Alembic is slow to import

    start = time.perf_counter()
    if clashes := _clashes(connection, version):
        listed = ", ".join(f"{kind.split()[0].lower()} {name}" for name, kind in clashes)
        raise HbtError(
            f"{path}: cannot be migrated, since this release needs the name of your {listed}. "
            "It has been left as it is.\nRename or drop yours in any DuckDB client; then repeat the command."
        )
    ours = _names_in_format(version)
    try:
        for name, kind in connection.execute(_OBJECTS).fetchall():
            if name in ours and name.startswith("_") and kind != "TABLE":
                connection.execute(f"DROP {kind} {name}")
        apply_revisions(connection)
        store_library(connection)
        update_index(connection)
    except (duckdb.CatalogException, duckdb.DependencyException) as error:
        raise HbtError(
            f"{path}: cannot be migrated, and has been left as it is ({str(error).splitlines()[0]}).\n"
            "If that is a column or index of your own, rename or drop it; then repeat the command."
        ) from error
    versions = {"from_format": version, "to_format": FORMAT_VERSION}
    command_id = begin_command(connection, "migrate", {}, versions)
    finish_command(connection, command_id, {"total": time.perf_counter() - start})


def _names_in_format(version: int) -> set[str]:
    added = tomllib.loads((MIGRATIONS / "names.toml").read_text(encoding="utf-8"))
    return {name for since, names in added.items() if int(since) <= version for name in names}


def _clashes(connection: DuckDBPyConnection, version: int) -> list[tuple[str, str]]:
    """The name and kind of each of the user's own objects that stands where one of this release's must."""
    with duckdb.connect() as new:
        new.execute((SCHEMA / "tables.sql").read_text(encoding="utf-8"))
        store_library(new)
        needed = {(name, kind.startswith("MACRO")) for name, kind in new.execute(_OBJECTS).fetchall()}
    ours = _names_in_format(version)
    return [
        (name, kind)
        for name, kind in connection.execute(_OBJECTS).fetchall()
        if name not in ours and (name.lower(), kind.startswith("MACRO")) in needed
    ]


def attach_migrated_copy(connection: DuckDBPyConnection, path: Path, version: int) -> None:
    """Exchange the older file that a reader has attached for a migrated copy, which later readers reuse."""
    state = fingerprint(path), [file.read_bytes() for file in sorted(SCHEMA.glob("*.sql"))]
    copy = _folder_of_copies() / f"{_digest(path.resolve())}-{_digest(state)}.duckdb"
    if not copy.exists():
        forget_copies(path)
        _write_copy(path, version, copy)
    copy.touch()
    connection.execute("USE memory; DETACH DATABASE catalogue")
    attach(connection, copy, FOR_READING)
    for change in column(connection, "FROM _set_aside"):
        warnings.warn(f"{path}: this release needs the name of your {change}.", HbtWarning, stacklevel=2)


def forget_copies(path: Path) -> None:
    """Those of this catalogue, and any that nobody has read lately."""
    with suppress(FileNotFoundError):  # another reader is doing the same
        last_used = {copy: copy.stat().st_mtime for copy in _folder_of_copies().iterdir()}
        for place, copy in enumerate(sorted(last_used, key=last_used.__getitem__, reverse=True)):
            is_unused = place >= _MOST_COPIES or time.time() - last_used[copy] > _COPIES_LAST_SECONDS
            if is_unused or copy.name.startswith(_digest(path.resolve())):
                shutil.rmtree(copy) if copy.is_dir() else copy.unlink()


def _folder_of_copies() -> Path:
    folder = Path(tempfile.gettempdir()) / f"hbt-db-migrated-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise HbtError(f"{folder}: belongs to another user.\nPoint TMPDIR to a folder of your own.")
    return folder


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _write_copy(path: Path, version: int, copy: Path) -> None:
    with tempfile.TemporaryDirectory(dir=copy.parent) as folder:
        try:
            draft = Path(shutil.copyfile(path, Path(folder) / copy.name))
            if log_of(path).exists():
                shutil.copyfile(log_of(path), log_of(draft))
        except OSError as error:
            raise HbtError(
                f"{path}: its format is an older one, and the copy from which it is read cannot be made in "
                f"{copy.parent} ({error.strerror}).\nPoint TMPDIR to a disk with room, or run hbt-db migrate."
            ) from error
        with new_engine(Path(folder)) as connection:
            attach(connection, draft, FOR_WRITING)
            _set_aside(connection, version)
            connection.execute("BEGIN")
            upgrade(connection, path, version)
            unseen = "SELECT max(command_id) FROM commands"  # by the catalogue itself
            connection.execute(f"DELETE FROM commands WHERE command_id = ({unseen})")
            connection.execute("COMMIT; CHECKPOINT catalogue")
        draft.replace(copy)


def _set_aside(connection: DuckDBPyConnection, version: int) -> None:
    """What would stop a migration must not stop a reader. Only the copy is changed."""
    for schema, index in connection.sql("SELECT schema_name, index_name FROM duckdb_indexes()").fetchall():
        connection.execute(f"DROP INDEX {identifier(schema)}.{identifier(index)}")
    changes = []
    for name, kind in _clashes(connection, version):
        if kind.startswith("MACRO"):
            connection.execute(f"DROP {kind} {identifier(name)}")
            changes.append(f"macro {name}, so only other DuckDB clients see yours")
        else:
            connection.execute(f"ALTER {kind} {identifier(name)} RENAME TO {identifier(f'own_{name}')}")
            changes.append(f"{kind.lower()} {name}, so it shows yours as own_{name}")
    connection.execute("CREATE TABLE _set_aside AS SELECT unnest(?::VARCHAR[])", [changes])
