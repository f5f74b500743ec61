"""Takes a catalogue back to an earlier snapshot, from which the trace can go on again."""

import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.choosing import one_snapshot, traced_snapshots
from hbt_db.store.connection import PathLike, recorded, transaction, writing
from hbt_db.store.coverage import HISTORIES, forget_last
from hbt_db.store.fetching import column
from hbt_db.store.index import rebuild_index
from hbt_db.store.particle_folder import ALL_LISTS
from hbt_db.store.schema.relations import declared_tables
from hbt_db.store.text import literal
from hbt_db.store.traced_run import RunSource, earlier_traces, traced_folder
from hbt_db.tracing.resuming import require_own_trace
from hbt_db.tracing.stores.folder import remove_litter
from hbt_db.tracing.trace import trace
from hbt_db.version import __version__

_RESTORE_MERGERS = """
INSERT INTO links BY NAME
SELECT * EXCLUDE (revival_snapshot), 'merger' AS kind FROM _undone_links WHERE revival_snapshot > ?
"""
_TAKE_STATE_OF_REPLAY = f"""
DELETE FROM _resume_state;
DELETE FROM _particle_files WHERE kind <> '{ALL_LISTS}';
INSERT INTO _resume_state BY NAME FROM replay._resume_state;
DELETE FROM catalogue.bound_particles
WHERE snapshot IN (SELECT snapshot FROM snapshots WHERE NOT has_all_particle_lists);
INSERT INTO catalogue.bound_particles BY NAME FROM replay.bound_particles
WHERE snapshot IN (SELECT snapshot FROM snapshots WHERE NOT has_all_particle_lists)
"""


def rewind(catalogue: PathLike, to: int, run: RunSource = None, progress: bool = False) -> list[int]:
    """Forget all that came after a snapshot, in one transaction, and return the snapshots forgotten."""
    path = Path(catalogue).expanduser()
    with ExitStack() as scratch, writing(path) as connection:
        require_own_trace(connection, path)
        last = one_snapshot(connection, path, to)
        if not (later := [number for number in traced_snapshots(connection, path) if number > last]):
            return []
        has_state = column(connection, "SELECT 1 FROM _resume_state WHERE snapshot = ? LIMIT 1", [last])
        if not has_state:
            folder = scratch.enter_context(tempfile.TemporaryDirectory(prefix=".hbt-db-", dir=path.parent))
            _attach_replay(connection, path, last, run, Path(folder), progress)
        with transaction(connection):
            _forget_after(connection, last)
            if not has_state:
                connection.execute(_TAKE_STATE_OF_REPLAY)
            with recorded(connection, "rewind", {"to": last, "snapshots": later}):
                rebuild_index(connection)
        remove_litter(connection, path)
    return later


def _forget_after(connection: DuckDBPyConnection, last: int) -> None:
    connection.execute(_RESTORE_MERGERS, [last])
    for table, declared in declared_tables().items():
        for name in ("snapshot", "descendant_snapshot", "revival_snapshot"):
            if name in declared.columns:
                connection.execute(f"DELETE FROM catalogue.{table} WHERE {name} > ?", [last])
    forget_last(connection)
    # Their earlier rows still tell of what is forgotten, until `measure` has done the last step again.
    connection.execute("DELETE FROM measured WHERE name IN ? AND snapshot = ?", [list(HISTORIES), last])


def _attach_replay(
    connection: DuckDBPyConnection, path: Path, last: int, run: RunSource, folder: Path, progress: bool
) -> None:
    """The engine's state is stored only beside whole particle lists. Elsewhere, tracing again finds it."""
    cause = f"{path}: the state of the trace at snapshot {last} was not stored"
    stored = column(connection, "SELECT DISTINCT snapshot FROM _resume_state ORDER BY 1")
    others = f"It was stored at: {describe_numbers(stored)}."
    first, *_ = traces = earlier_traces(connection)
    if first.version != __version__:
        raise HbtError(f"{cause}, and hbt-db {first.version} had other rules.\nTrace anew. {others}")
    if (run := traced_folder(connection) if run is None else run) is None:
        raise HbtError(f"{cause}, so it must be traced again.\nGive the snapshots as run=. {others}")
    numbers = traced_snapshots(connection, path, f":{last}")
    settings = traces[-1].settings | {"particle_lists": "none", "particle_store": "file"}
    with warnings.catch_warnings(action="ignore", category=HbtWarning):  # they were given the first time
        replay = trace(run, folder / "replay.duckdb", snapshots=numbers, settings=settings, progress=progress)
    connection.execute(f"ATTACH {literal(replay)} AS replay (READ_ONLY)")
    rows = "SELECT track_id, n_bound, most_bound_id FROM {} WHERE snapshot = ? ORDER BY track_id"
    ours, again = (
        connection.execute(rows.format(table), [last]).to_arrow_table()
        for table in ("subhaloes", "replay.subhaloes")
    )
    if not ours.equals(again):
        raise HbtError(
            f"{cause}, and tracing again up to there gives other subhaloes.\n"
            f"Go back to before the snapshots that have changed, or trace into a new file. {others}"
        )
