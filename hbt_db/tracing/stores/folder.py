"""particle_store=folder: lists are written where they were made, and this process only notes the files."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I64, Coded
from hbt_db.compute.threads import Team
from hbt_db.engine.backend import Backend
from hbt_db.engine.state import Lists
from hbt_db.errors import HbtWarning
from hbt_db.store.insert import Appender
from hbt_db.store.lease import Lease
from hbt_db.store.particle_folder import ALL_LISTS, CENTRALS_LISTS, STATE, folder_of, missing_files, names_in
from hbt_db.store.text import literal
from hbt_db.tracing.stores import Listed


def _extents(pieces: list[Lists], team: Team) -> list[tuple[int, int]]:
    return [(lists.first_track, lists.n_tracks) for lists in pieces if lists.n_tracks]


def _stored_prefix(connection: DuckDBPyConnection) -> str | None:
    [(prefix,)] = connection.execute("SELECT max(prefix) FROM _particle_folder").fetchall()
    return prefix


def _committed_names(connection: DuckDBPyConnection) -> set[str]:
    return {name for (name,) in connection.execute("SELECT name FROM _particle_files").fetchall()}


def remove_litter(connection: DuckDBPyConnection, catalogue: Path) -> None:
    """Delete this catalogue's files that were never committed, and states that have been replaced."""
    if prefix := _stored_prefix(connection):
        folder = folder_of(catalogue)
        present = names_in(folder)
        committed = _committed_names(connection)
        if committed <= present:  # else the folder may be that of another copy of the catalogue
            for name in present - committed:
                if name.startswith(prefix):
                    (folder / name).unlink(missing_ok=True)


def load_from_folder(connection: DuckDBPyConnection, catalogue: Path, backend: Backend) -> list[Any] | None:
    """`State.lists`, unless they are stored in the catalogue itself."""
    folder = folder_of(catalogue)
    if absent := _committed_names(connection) - names_in(folder):
        raise missing_files(catalogue, min(absent))
    rows = connection.execute(
        f"""SELECT first_track, state.name, lists.name
            FROM (FROM _particle_files WHERE kind = '{STATE}') AS state
            LEFT JOIN (FROM _particle_files WHERE kind = '{ALL_LISTS}') AS lists USING (snapshot, first_track)
            ORDER BY first_track"""
    ).fetchall()
    if not rows:
        return None
    from hbt_db.tracing.stores.parquet import (
        StateFile,
        read_state,  # Parquet is slow to import
    )

    files = [
        StateFile(first, folder / state, folder / lists if lists else None) for first, state, lists in rows
    ]
    return backend.map(read_state, [files[k :: backend.n_partitions] for k in range(backend.n_partitions)])


class FolderStore:
    def __init__(self, lease: Lease, backend: Backend) -> None:
        self._lease = lease
        self._backend = backend
        self._folder = folder_of(lease.path)
        self._prefix: str | None = None

    def prepare(self) -> None:
        """Commit the prefix of our files before there are any, so that those of a killed trace are known."""
        if self._prefix is not None:
            return
        connection = self._lease.connection()
        self._folder.mkdir(exist_ok=True)
        self._prefix = _stored_prefix(connection)
        if self._prefix is not None:
            connection.execute(f"UPDATE _particle_folder SET name = {literal(self._folder.name)}")
            return
        if names_in(self._folder):
            warnings.warn(
                f"{self._folder}: already holds files, perhaps of a catalogue that was renamed or deleted. "
                "They are left as they are.",
                HbtWarning,
                stacklevel=2,
            )
        self._prefix = os.urandom(4).hex()
        connection.execute(
            f"INSERT INTO _particle_folder VALUES ({literal(self._folder.name)}, '{self._prefix}')"
        )

    def add_lists(self, appender: Appender, listed: Listed, track_ids: I64) -> None:
        from hbt_db.tracing.stores.parquet import write_lists

        backend, parts = self._backend, listed.state.lists
        shares = [
            {first: track_ids[first : first + count] for first, count in extents}
            for extents in backend.gather(backend.map(_extents, parts))
        ]
        kind = ALL_LISTS if listed.keeps_all_lists else CENTRALS_LISTS
        stem = self._stem(kind, listed.number)
        written = backend.map(write_lists, parts, shares, number=listed.number, stem=stem)
        self._note(appender, kind, listed.number, written)

    def save_state(self, appender: Appender, listed: Listed) -> None:
        from hbt_db.tracing.stores.parquet import write_state

        stem = self._stem(STATE, listed.number)
        written = self._backend.map(
            write_state, listed.state.lists, with_bound_ids=not listed.keeps_all_lists, stem=stem
        )
        self._note(appender, STATE, listed.number, written)

    def _stem(self, kind: str, number: int) -> Path:
        """The random part keeps a worker that was given up for lost from overwriting its successor's file."""
        return self._folder / f"{self._prefix}-{kind}-{number:04d}-{os.urandom(2).hex()}"

    def _note(self, appender: Appender, kind: str, number: int, written: list[Any]) -> None:
        files = [file for part in self._backend.gather(written) for file in part]
        if not files:
            return
        _sync(self._folder)
        for file in files:
            if not (self._folder / file.name).exists():  # the worker has a folder of its own by that name
                raise missing_files(self._lease.path, file.name)
        columns = {
            "snapshot": np.full(len(files), number),
            "kind": Coded(np.zeros(len(files), np.int32), (kind,)),
            "first_track": np.array([file.first_track for file in files]),
            "name": Coded(np.arange(len(files)), tuple(file.name for file in files)),
        }
        appender.append("_particle_files", columns)


def _sync(folder: Path) -> None:
    """So that the files' names, too, outlast a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
