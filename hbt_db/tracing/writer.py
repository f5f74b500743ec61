"""Writes a trace into its catalogue. A transaction holds whole snapshots, and the state after the last."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I64
from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.engine.partitions import State, keep_lists
from hbt_db.engine.state import History
from hbt_db.parallel.executor import Executor
from hbt_db.parallel.scratch import Shelf
from hbt_db.store.commands import begin_command, finish_command
from hbt_db.store.connection import transaction
from hbt_db.store.coverage import forget_last
from hbt_db.store.index import index_is_current, undo_mergers, update_index
from hbt_db.store.insert import Appender
from hbt_db.store.lease import Lease
from hbt_db.store.memory import bytes_for_writing
from hbt_db.store.particle_folder import STATE
from hbt_db.tracing import stored_state
from hbt_db.tracing.plan import Plan
from hbt_db.tracing.stepping import Traced
from hbt_db.tracing.stores import LEFT_OUT, FileStore, Listed
from hbt_db.tracing.stores.folder import FolderStore, load_from_folder, remove_litter

_LEAST_CORES_TO_SHARE = 4  # with fewer, one writing thread keeps up with the engine
_MOST_WRITING_THREADS = 16
_BYTES_PER_FURTHER_THREAD = 80_000_000
_BYTES_PER_TRACK = 1000
_TRACKS_PER_INDEXING_THREAD = 10_000
_MOST_TRACKS_HELD = 100_000  # the rows of more have gone to the file
_BYTES_PER_ID_OF_LONGEST_LIST = 64
_LONG_LIST = 1 << 19  # IDs

_FORGET_REPLACED_STATE = f"""
DELETE FROM _particle_files
WHERE kind = '{STATE}' AND snapshot IN (SELECT snapshot FROM snapshots WHERE NOT has_all_particle_lists)
"""
_DROP_EARLIER_CENTRALS = """
DELETE FROM catalogue.bound_particles AS b USING tracks AS t, snapshots AS s
WHERE b.track_id = t.track_id AND b.snapshot = s.snapshot
  AND NOT s.has_all_particle_lists AND b.snapshot <> t.last_isolation_snapshot
"""
# The last snapshot, if it keeps only some lists and has none yet. Then they are still to be chosen.
_LAST_UNLISTED = f"""
SELECT snapshot FROM (FROM snapshots ORDER BY snapshot DESC LIMIT 1) AS latest
WHERE NOT has_all_particle_lists
  AND NOT EXISTS (FROM catalogue.bound_particles WHERE snapshot = latest.snapshot)
  AND NOT EXISTS (FROM _particle_files WHERE snapshot = latest.snapshot AND kind <> '{STATE}')
"""


class Writer:
    """Changes nothing until it has a snapshot to store, or something to finish."""

    def __init__(self, lease: Lease, plan: Plan, executor: Executor, stopwatch: Stopwatch) -> None:
        self.lease = lease
        self.executor = executor
        self._plan = plan
        self._stopwatch = stopwatch
        in_folder = plan.settings.storage.particle_store == "folder"
        self._store = (FolderStore if in_folder else FileStore)(lease, executor)
        cores = executor.team.size
        self._threads = min(cores, _MOST_WRITING_THREADS) if cores >= _LEAST_CORES_TO_SHARE else 1
        self._command_id: int | None = None
        self._latest: Listed | None = None  # kept only while some of it is still to be stored
        self._uncommitted: list[int] = []  # snapshots

    def load_state(self, connection: DuckDBPyConnection, history: History, shelf: Shelf) -> State:
        """What the last commit left."""
        path = self.lease.path
        self.lease.budget.allow_writing(self._data_bytes(history), threads=1)
        lists = load_from_folder(connection, path, self.executor, shelf)
        state = State(history, lists or keep_lists(stored_state.load_lists(connection, path, history), shelf))
        unlisted = connection.execute(_LAST_UNLISTED).fetchall()
        self._latest = Listed(unlisted[0][0], state, keeps_all_lists=False) if unlisted else None
        return state

    @contextmanager
    def _transaction(self) -> Iterator[Appender]:
        self._store.prepare()
        connection = self.lease.connection()
        command_id = self._command_id
        try:
            with transaction(connection):
                if command_id is None:
                    self._command_id = self._begin_command()
                appender = Appender(connection, self.executor.team, self._threads)
                yield appender
        except BaseException:
            self._command_id = command_id
            self._latest = None
            self._uncommitted.clear()
            raise
        remove_litter(connection, self.lease.path)

    def _begin_command(self) -> int:
        connection, run, numbers = self.lease.connection(), self._plan.run, self._plan.numbers
        values = asdict(run.simulation)
        connection.execute(
            f"INSERT INTO simulation ({', '.join(values)}) "
            f"SELECT {', '.join('?' * len(values))} WHERE NOT EXISTS (FROM simulation)",
            [np.array(value).tolist() for value in values.values()],
        )
        inputs = {
            "run": run.path and str(run.path),
            "format": run.format,
            "snapshots": numbers,
            "own_groups": [number for number in numbers if run.has_groups_at(number)],
        }
        return begin_command(connection, "trace", self._plan.settings.as_dict(), inputs)

    def _data_bytes(self, history: History) -> int:
        longest = int(history.tracks["n_bound"].max(initial=_LONG_LIST))
        n_bytes = _BYTES_PER_TRACK * min(len(history.tracks), _MOST_TRACKS_HELD)
        return (
            n_bytes
            + _BYTES_PER_ID_OF_LONGEST_LIST * longest
            + _BYTES_PER_FURTHER_THREAD * (self._threads - 1)
        )

    def bytes_to_write(self, history: History) -> int:
        """The memory that DuckDB will be allowed for these tracks."""
        return bytes_for_writing(self._data_bytes(history), threads=1)

    def _allow_for_index(self) -> None:
        budget = self.lease.budget
        [(n_tracks,)] = (
            self.lease.connection().execute("SELECT coalesce(max(track_id), 0) FROM events").fetchall()
        )
        threads = min(budget.most_threads, 1 + n_tracks // _TRACKS_PER_INDEXING_THREAD)
        budget.allow_writing(_BYTES_PER_TRACK * n_tracks + _BYTES_PER_FURTHER_THREAD * (threads - 1), threads)

    @contextmanager
    def committing(self) -> Iterator[Appender]:
        """Within this block, `add` one snapshot or more."""
        with self._transaction() as appender:
            forget_last(appender.connection)
            yield appender
            with self._stopwatch("write"):
                self._save_state(appender)
                appender.flush()
                undo_mergers(appender.connection, self._uncommitted[0])
                self._uncommitted.clear()

    def add(self, appender: Appender, traced: Traced) -> None:
        rows, number = traced.rows, traced.number
        keeps_all = self._plan.settings.storage.keeps(number, is_last=number == self._plan.final_number)
        with self._stopwatch("write"):
            # The appender takes more threads when it can use them.
            self.lease.budget.allow_writing(self._data_bytes(rows.history), threads=1)
            if rows.history.tracks["n_bound"].max(initial=0) > _LONG_LIST:
                # DuckDB joins short row groups as it commits, and so would write such lists again and again.
                appender.connection.execute("SET max_vacuum_tasks = 0")
            self._keep_lists_of_centrals(appender, rows.former_centrals)
            self._latest = Listed(number, State(rows.history, traced.lists), keeps_all)
            self._uncommitted.append(number)
            rows.tables["snapshots"]["has_all_particle_lists"] = np.array([keeps_all])
            for table, columns in rows.tables.items():
                appender.append(table, columns)
            if keeps_all:
                track_ids = rows.history.tracks["track_id"][: rows.history.n_alive]
                self._store.add_lists(appender, self._latest, track_ids)
                self._save_state(appender)  # it then costs little, and `rewind` can go back to it

    def _save_state(self, appender: Appender) -> None:
        if latest := self._latest:
            stored_state.replace_history(appender, latest.number, latest.state.history)
            appender.connection.execute(_FORGET_REPLACED_STATE)
            self._store.save_state(appender, latest)
            if latest.keeps_all_lists:
                self._latest = None

    def _keep_lists_of_centrals(self, appender: Appender, rows: I64 | None = None) -> None:
        """If the latest snapshot does not keep every list, store those of some centrals, or of all."""
        latest = self._latest
        if latest is None or latest.keeps_all_lists:
            return
        history = latest.state.history
        living = history.tracks[: history.n_alive]
        if rows is None:
            rows = np.flatnonzero(living["rank"] == 0)
        if len(rows):
            track_ids = np.full(len(living), LEFT_OUT)
            track_ids[rows] = living["track_id"][rows]
            self._store.add_lists(appender, latest, track_ids)

    def finish(self, completed: bool) -> None:
        """Derive the tree index, unless an earlier command left it whole."""
        if self._command_id is None:
            if not completed:
                return
            with self.lease.looking() as connection:
                if index_is_current(connection):
                    return
        connection = self.lease.connection()
        if self._latest is None and connection.execute(_LAST_UNLISTED).fetchall():
            history = stored_state.load_history(connection, self.lease.path)
            self.load_state(connection, history, self.executor.shelf())
        with self._transaction() as appender:
            with self._stopwatch("index"):
                self._keep_lists_of_centrals(appender)
                appender.flush()
                self._latest = None
                self._allow_for_index()
                update_index(connection)
                connection.execute(_DROP_EARLIER_CENTRALS)
            if completed and self._command_id is not None:
                finish_command(connection, self._command_id, self._stopwatch.report())
