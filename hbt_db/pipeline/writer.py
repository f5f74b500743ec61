"""Writes a trace into its catalogue, one transaction per snapshot."""

from dataclasses import asdict
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.catalogue.commands import begin_command, finish_command
from hbt_db.catalogue.connection import transaction
from hbt_db.catalogue.index import clear_index, rebuild_index
from hbt_db.catalogue.insert import Appender
from hbt_db.catalogue.text import literal
from hbt_db.compute.arrays import I64, Ragged, offsets_of, ranges
from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.engine.state import History, Lists
from hbt_db.pipeline import stored_state
from hbt_db.pipeline.stepping import Traced
from hbt_db.readers import Run
from hbt_db.settings import Settings

_BASE_MEMORY, _MEMORY_PER_THREAD = 96_000_000, 16_000_000


def _sql_value(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_sql_value, value))}]"
    return literal(value.item() if isinstance(value, np.generic) else value)


class Writer:
    """Changes nothing until it has a snapshot to store, or something to finish."""

    def __init__(
        self,
        connection: DuckDBPyConnection,
        run: Run,
        numbers: list[int],
        settings: Settings,
        stopwatch: Stopwatch,
    ) -> None:
        self._connection, self._run, self._numbers = connection, run, numbers
        self._settings, self._stopwatch = settings, stopwatch
        self._command_id: int | None = None
        self._appender, self._memory, self._threads = Appender(connection), 0, 0
        [(self._usual_memory, self._usual_threads, self._partly_listed)] = connection.execute(
            """SELECT parse_formatted_bytes(current_setting('memory_limit')), current_setting('threads'),
                      CASE WHEN NOT arg_max(has_all_particle_lists, snapshot) THEN max(snapshot) END
            FROM snapshots"""
        ).fetchall()

    def _begin(self) -> int:
        connection, run = self._connection, self._run
        inputs = {
            "run": run.path and str(run.path),
            "format": run.format,
            "snapshots": self._numbers,
            "own_groups": list(filter(run.has_groups_at, self._numbers)),
        }
        clear_index(connection)
        values = asdict(run.simulation)
        connection.execute(
            f"INSERT INTO simulation ({', '.join(values)}) "
            f"SELECT {', '.join(map(_sql_value, values.values()))} WHERE NOT EXISTS (FROM simulation)"
        )
        return begin_command(connection, "trace", self._settings.as_dict(), inputs)

    def _allow(self, data_bytes: int, threads: int) -> None:
        """Left alone, DuckDB keeps all it writes until it has most of the machine's memory."""
        memory = min(self._usual_memory, _BASE_MEMORY + _MEMORY_PER_THREAD * threads + data_bytes)
        if memory > self._memory or threads != self._threads:
            self._memory, self._threads = (
                min(self._usual_memory, max(self._memory, memory + data_bytes // 4)),
                threads,
            )
            self._connection.execute(f"SET memory_limit = '{self._memory:d}B'; SET threads = {threads:d}")

    def write(self, traced: Traced) -> None:
        connection, rows, number = self._connection, traced.rows, traced.number
        keeps_lists = self._settings.storage.keeps(number, number == self._numbers[-1])
        # With more threads, DuckDB's caller spins beside them and takes a core from the engine.
        self._allow(
            1000 * len(rows.history.tracks) + 64 * int(rows.history.tracks["n_bound"].max(initial=1 << 19)),
            threads=1,
        )
        with self._stopwatch("write"), transaction(connection):
            command_id = self._command_id or self._begin()
            if len(rows.revived_ids):
                revived = ", ".join(map(str, rows.revived_ids))
                connection.execute(f"DELETE FROM links WHERE kind = 'merger' AND track_id IN ({revived})")
            self._keep_lists_of_centrals(rows.former_centrals)
            rows.tables["snapshots"]["has_all_particle_lists"] = np.array([keeps_lists])
            for table, columns in rows.tables.items():
                self._appender.append(table, columns)
            stored_state.replace_history(self._appender, number, rows.history)
            first = 0
            for piece, lists in enumerate(traced.lists()):
                stored_state.save_lists(self._appender, number, piece, lists)
                if keeps_lists:
                    self._insert_lists(rows.history, first, lists, None)
                first += lists.n_tracks
        self._command_id, self._partly_listed = command_id, None if keeps_lists else number

    def _insert_lists(self, history: History, first: int, lists: Lists, chosen: I64 | None) -> None:
        tracks, offsets = history.tracks[first : first + lists.n_tracks], lists.bound.offsets
        ids = Ragged(lists.bound.ids, offsets)
        if chosen is not None:
            tracks, counts = tracks[chosen], np.diff(offsets)[chosen]
            ids = Ragged(lists.bound.ids[ranges(offsets[chosen], counts)], offsets_of(counts))
        columns = {"snapshot": tracks["last_snapshot"], "track_id": tracks["track_id"], "particle_ids": ids}
        self._appender.append("bound_particles", columns)

    def _keep_lists_of_centrals(self, rows: I64 | None) -> None:
        """Store the lists of some centrals of the last snapshot written, or of all, if it kept no others."""
        connection = self._connection
        if self._partly_listed is None:
            return
        history, first = stored_state.load_history(connection), 0
        if rows is None:
            rows = np.flatnonzero(history.tracks["rank"][: history.n_alive] == 0)
        # An earlier command may have ended here, and stored every central's.
        connection.execute(f"DELETE FROM bound_particles WHERE snapshot = {self._partly_listed:d}")
        for lists in stored_state.load_lists(connection):
            self._insert_lists(
                history, first, lists, rows[(rows >= first) & (rows < first + lists.n_tracks)] - first
            )
            first += lists.n_tracks

    def finish(self, completed: bool) -> None:
        """Derive the tree index, unless an earlier command left it whole."""
        connection = self._connection
        [(n_subhaloes, n_nodes)] = connection.execute(
            "SELECT count(*), (SELECT count(*) FROM tree_nodes) FROM subhaloes"
        ).fetchall()
        if self._command_id is None and (not completed or n_subhaloes == n_nodes):
            return
        self._allow(60 * n_subhaloes, self._usual_threads)
        with transaction(connection):
            with self._stopwatch("index"):
                command_id = self._command_id or self._begin()
                self._keep_lists_of_centrals(None)
                rebuild_index(connection)
                connection.execute(
                    """DELETE FROM bound_particles AS b USING tracks AS t, snapshots AS s
                    WHERE b.track_id = t.track_id AND b.snapshot = s.snapshot
                    AND NOT s.has_all_particle_lists AND b.snapshot <> t.last_isolation_snapshot"""
                )
            if completed:
                finish_command(connection, command_id, self._stopwatch.report())
