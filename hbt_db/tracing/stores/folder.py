"""particle_store=folder: tasks write the lists, and this process only notes the files."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I64, Coded
from hbt_db.engine.partitions import KeptLists, in_runs
from hbt_db.errors import HbtWarning
from hbt_db.parallel.executor import Executor
from hbt_db.parallel.scratch import Shelf
from hbt_db.store.insert import Appender
from hbt_db.store.lease import Lease
from hbt_db.store.particle_folder import ALL_LISTS, CENTRALS_LISTS, STATE, folder_of, missing_files, names_in
from hbt_db.tracing.stores import FileStore, Listed
from hbt_db.tracing.stores.parquet import StateFile, WrittenFile, read_state, write_lists, write_state

_LEAST_IDS_PER_FILE, _MOST_IDS_PER_FILE = 1 << 22, 1 << 24
_FILES_PER_SNAPSHOT = 64  # if those limits allow


def _stored_prefix(connection: DuckDBPyConnection) -> str | None:
    [(prefix,)] = connection.execute("SELECT max(prefix) FROM _particle_folder").fetchall()
    return prefix


def _committed_names(connection: DuckDBPyConnection) -> set[str]:
    return {name for (name,) in connection.execute("SELECT name FROM _particle_files").fetchall()}


def remove_litter(connection: DuckDBPyConnection, catalogue: Path) -> None:
    """After a commit, delete this catalogue's files that were never committed or have been replaced."""
    if prefix := _stored_prefix(connection):
        folder = folder_of(catalogue)
        present = names_in(folder)
        committed = _committed_names(connection)
        litter = [name for name in present - committed if name.startswith(prefix)]
        if litter and committed <= present:  # else the folder may be that of another copy of the catalogue
            connection.execute("CHECKPOINT catalogue")  # or the file would need them if its log were lost
            for name in litter:
                (folder / name).unlink(missing_ok=True)


def load_from_folder(
    connection: DuckDBPyConnection, catalogue: Path, executor: Executor, shelf: Shelf
) -> list[KeptLists]:
    """`State.lists`; none if they are stored in the catalogue itself."""
    folder = folder_of(catalogue)
    if absent := _committed_names(connection) - names_in(folder):
        raise missing_files(catalogue, min(absent))
    rows = connection.execute(
        f"""SELECT first_track, state.name, lists.name
            FROM (FROM _particle_files WHERE kind = '{STATE}') AS state
            LEFT JOIN (FROM _particle_files WHERE kind = '{ALL_LISTS}') AS lists USING (snapshot, first_track)
            WHERE snapshot = (SELECT max(snapshot) FROM snapshots) ORDER BY first_track"""
    ).fetchall()
    files = [
        StateFile(first, folder / state, folder / lists if lists else None) for first, state, lists in rows
    ]
    return [each for own in executor.map(read_state, files, shelf=shelf) for each in own]


class FolderStore(FileStore):
    def __init__(self, lease: Lease, executor: Executor) -> None:
        super().__init__(lease, executor)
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
            connection.execute("UPDATE _particle_folder SET name = ?", [self._folder.name])
            return
        if names_in(self._folder):
            warnings.warn(
                f"{self._folder}: already holds files, perhaps of a catalogue that was renamed or deleted. "
                "They are left as they are.",
                HbtWarning,
                stacklevel=2,
            )
        self._prefix = os.urandom(4).hex()
        connection.execute("INSERT INTO _particle_folder VALUES (?, ?)", [self._folder.name, self._prefix])

    def _by_file(self, listed: Listed) -> list[list[KeptLists]]:
        """A snapshot's lists and its state are cut alike, so that their files pair up."""
        lists = listed.state.lists
        share = sum(each.n_ids for each in lists) // _FILES_PER_SNAPSHOT
        return in_runs(lists, min(max(share, _LEAST_IDS_PER_FILE), _MOST_IDS_PER_FILE))

    def add_lists(self, appender: Appender, listed: Listed, track_ids: I64) -> None:
        kind, number = ALL_LISTS if listed.keeps_all_lists else CENTRALS_LISTS, listed.number
        shared: dict[str, Any] = {"track_ids": track_ids, "number": number, "stem": self._stem(kind, number)}
        self._note(appender, kind, number, self._executor.map(write_lists, self._by_file(listed), **shared))

    def save_state(self, appender: Appender, listed: Listed) -> None:
        shared: dict[str, Any] = {
            "with_bound_ids": not listed.keeps_all_lists,
            "stem": self._stem(STATE, listed.number),
        }
        written = self._executor.map(write_state, self._by_file(listed), **shared)
        self._note(appender, STATE, listed.number, written)

    def _stem(self, kind: str, number: int) -> Path:
        return self._folder / f"{self._prefix}-{kind}-{number:04d}"

    def _note(
        self, appender: Appender, kind: str, number: int, written: Sequence[WrittenFile | None]
    ) -> None:
        files = [file for file in written if file]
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
