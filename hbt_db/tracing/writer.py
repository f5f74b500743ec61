"""Writes a trace into its catalogue. A transaction holds whole snapshots, and the state after the last."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from hbt_db.compute.arrays import I64
from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.engine.state import History, State
from hbt_db.store.commands import begin_command, finish_command
from hbt_db.store.connection import transaction
from hbt_db.store.index import index_is_current, update_index
from hbt_db.store.insert import Appender, as_batch
from hbt_db.store.lease import Lease
from hbt_db.store.particle_folder import STATE
from hbt_db.store.text import literal
from hbt_db.tracing import stored_state
from hbt_db.tracing.backends import TracingBackend
from hbt_db.tracing.plan import Plan
from hbt_db.tracing.stepping import Traced
from hbt_db.tracing.stores import LEFT_OUT, Listed, Store
from hbt_db.tracing.stores.file import FileStore
from hbt_db.tracing.stores.folder import FolderStore, load_from_folder, remove_litter

_CORES_PER_WRITING_THREAD = 4
_BYTES_PER_FURTHER_THREAD = 80_000_000
_BYTES_PER_TRACK = 1000
_BYTES_PER_ID_OF_LONGEST_LIST = 64

_UNLINK_REVIVED = """
DELETE FROM links USING _revived
WHERE kind = 'merger' AND links.track_id = _revived.track_id AND links.snapshot < _revived.snapshot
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


def _sql_value(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_sql_value, value))}]"
    return literal(value.item() if isinstance(value, np.generic) else value)


class Writer:
    """Changes nothing until it has a snapshot to store, or something to finish."""

    def __init__(self, lease: Lease, plan: Plan, backend: TracingBackend, stopwatch: Stopwatch) -> None:
        self.lease = lease
        self._plan = plan
        self._backend = backend
        self._stopwatch = stopwatch
        in_folder = plan.settings.storage.particle_store == "folder"
        self._store: Store = FolderStore(lease, backend) if in_folder else FileStore(backend)
        self._command_id: int | None = None
        self._latest: Listed | None = None  # kept only while some of it is still to be stored
        self._revived: list[tuple[int, int]] = []  # track and snapshot

    def load_state(self) -> State:
        """What the last commit left."""
        connection, path = self.lease.connection(), self.lease.path
        history = stored_state.load_history(connection, path)
        self._allow_for(history)
        lists = load_from_folder(connection, path, self._backend)
        if lists is None:
            lists = self._backend.scatter(stored_state.load_lists(connection, path, history))
        state = State(history, lists)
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
                appender = Appender(connection, self._threads())
                yield appender
        except BaseException:
            self._command_id = command_id
            self._latest = None
            self._revived.clear()
            raise
        remove_litter(connection, self.lease.path)

    def _begin_command(self) -> int:
        connection, run, numbers = self.lease.connection(), self._plan.run, self._plan.numbers
        values = asdict(run.simulation)
        connection.execute(
            f"INSERT INTO simulation ({', '.join(values)}) "
            f"SELECT {', '.join(map(_sql_value, values.values()))} WHERE NOT EXISTS (FROM simulation)"
        )
        inputs = {
            "run": run.path and str(run.path),
            "format": run.format,
            "snapshots": numbers,
            "own_groups": [number for number in numbers if run.has_groups_at(number)],
        }
        return begin_command(connection, "trace", self._plan.settings.as_dict(), inputs)

    def _threads(self) -> int:
        return max(1, self.lease.budget.most_threads // _CORES_PER_WRITING_THREAD)

    def _allow_for(self, history: History) -> None:
        tracks = history.tracks
        longest = int(tracks["n_bound"].max(initial=1 << 19))
        data_bytes = _BYTES_PER_TRACK * len(tracks) + _BYTES_PER_ID_OF_LONGEST_LIST * longest
        data_bytes += _BYTES_PER_FURTHER_THREAD * (self._threads() - 1)
        self.lease.budget.allow_writing(data_bytes, threads=1)  # the appender takes more when it can use them

    def _allow_for_index(self) -> None:
        budget = self.lease.budget
        [(n_tracks,)] = (
            self.lease.connection().execute("SELECT coalesce(max(track_id), 0) FROM events").fetchall()
        )
        budget.allow_writing(_BYTES_PER_TRACK * n_tracks, min(budget.most_threads, 1 + n_tracks // 100_000))

    @contextmanager
    def committing(self) -> Iterator[Appender]:
        """Within this block, `add` one snapshot or more."""
        with self._transaction() as appender:
            yield appender
            with self._stopwatch("write"):
                self._save_state(appender)
                appender.flush()
                self._unlink_revived()

    def add(self, appender: Appender, traced: Traced) -> None:
        rows, number = traced.rows, traced.number
        keeps_all = self._plan.settings.storage.keeps(number, is_last=number == self._plan.final_number)
        with self._stopwatch("write"):
            self._allow_for(rows.history)
            self._keep_lists_of_centrals(appender, rows.former_centrals)
            self._latest = Listed(number, State(rows.history, traced.list_parts), keeps_all)
            self._revived += [(track_id, number) for track_id in rows.revived_ids]
            rows.tables["snapshots"]["has_all_particle_lists"] = np.array([keeps_all])
            for table, columns in rows.tables.items():
                appender.append(table, columns)
            if keeps_all:
                track_ids = rows.history.tracks["track_id"][: rows.history.n_alive]
                self._store.add_lists(appender, self._latest, track_ids)

    def _save_state(self, appender: Appender) -> None:
        latest = self._latest
        assert latest is not None
        stored_state.replace_history(appender, latest.number, latest.state.history)
        appender.connection.execute(f"DELETE FROM _particle_files WHERE kind = '{STATE}'")
        self._store.save_state(appender, latest)
        if latest.keeps_all_lists:
            self._latest = None

    def _unlink_revived(self) -> None:
        if self._revived:
            track_ids, numbers = np.array(self._revived).T
            rows = as_batch({"track_id": track_ids, "snapshot": numbers})
            connection = self.lease.connection()
            connection.register("_revived", rows.__arrow_c_stream__())
            connection.execute(_UNLINK_REVIVED)
            connection.unregister("_revived")
            self._revived.clear()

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
        connection = self.lease.connection()
        remove_litter(connection, self.lease.path)
        if self._command_id is None and (not completed or index_is_current(connection)):
            return
        if self._latest is None and connection.execute(_LAST_UNLISTED).fetchall():
            self.load_state()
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
