"""What the analyses share: choosing snapshots, fetching particle lists, and finding the traced run."""

import json
import operator
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.catalogue.commands import begin_command, finish_command
from hbt_db.catalogue.connection import PathLike, transaction
from hbt_db.catalogue.text import literal
from hbt_db.compute.arrays import offsets_of
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.readers.run import describe_numbers, select_snapshots

if TYPE_CHECKING:
    from hbt_db.model.snapshot import Snapshot
    from hbt_db.readers import Run
    from hbt_db.settings import InputSettings

OURS = "hbt-db"  # the `finder` of our own subhaloes

Selection = str | int | Iterable[int] | None
Progress = Callable[[Sequence[int]], Iterable[int]]  # wraps the loop over snapshots
RunSource = PathLike | Sequence["Snapshot"] | None


def column(connection: DuckDBPyConnection, sql: str) -> list[Any]:
    return [value for (value,) in connection.execute(sql).fetchall()]


def stack(table: Mapping[str, Any], *names: str) -> NDArray[np.float64]:
    return np.column_stack([table[name] for name in names]).astype(np.float64)


def wrapped(gaps: NDArray[Any], box_size: float | None) -> NDArray[Any]:
    return gaps - box_size * np.rint(gaps / box_size) if box_size else gaps


def box_size_of(connection: DuckDBPyConnection) -> float | None:
    return next(iter(column(connection, "SELECT box_size FROM simulation")), None)


def in_list(numbers: Iterable[int]) -> str:
    return f"IN ({', '.join(f'{number:d}' for number in numbers) or 'NULL'})"


def traced_snapshots(
    connection: DuckDBPyConnection, path: PathLike, selection: Selection = None
) -> list[int]:
    traced = column(connection, "SELECT snapshot FROM snapshots ORDER BY snapshot")
    if not traced:
        raise HbtError(f"{path}: no snapshot has been traced yet.\nRun hbt-db trace first.")
    if selection is None:
        return traced
    try:
        return select_snapshots(traced, selection)
    except HbtError as error:
        raise HbtError(f"{path}: {error}") from None


def whole_number(name: str, value: Any) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise HbtError(f"{name}: {value!r} is not a whole number.\nGive an integer.") from None


def one_snapshot(connection: DuckDBPyConnection, path: PathLike, snapshot: int | None) -> int:
    """The snapshot if it was traced; by default the last."""
    traced = traced_snapshots(connection, path)
    number = traced[-1] if snapshot is None else whole_number("snapshot", snapshot)
    if number not in traced:
        raise HbtError(f"{path}: snapshot {number} was not traced.\nChoose among {describe_numbers(traced)}.")
    return number


def require_subhalo(
    connection: DuckDBPyConnection, path: PathLike, track_id: int, snapshot: int | None
) -> int:
    """The snapshot if the track is resolved in it; by default the track's last."""
    life = column(connection, f"SELECT snapshot FROM subhaloes WHERE track_id = {track_id:d} ORDER BY 1")
    if not life:
        tracks = column(connection, "SELECT DISTINCT track_id FROM subhaloes ORDER BY 1")
        raise HbtError(f"{path}: there is no track {track_id}.\nIts tracks are {describe_numbers(tracks)}.")
    if snapshot is not None and snapshot not in life:
        raise HbtError(
            f"{path}: track {track_id} is not resolved in snapshot {snapshot}.\n"
            f"Choose among snapshots {describe_numbers(life)}."
        )
    return int(life[-1] if snapshot is None else snapshot)


def snapshots_with_lists(
    connection: DuckDBPyConnection, path: PathLike, numbers: Sequence[int], asked_for: bool
) -> list[int]:
    """Those in which we kept every particle list. To ask for another is an error."""
    kept = column(connection, "SELECT snapshot FROM snapshots WHERE has_all_particle_lists ORDER BY 1")
    lacking = sorted(set(numbers) - set(kept))
    if lacking and (asked_for or len(lacking) == len(numbers)):
        raise HbtError(
            f"{path}: the particle lists of snapshot {describe_numbers(lacking)} were not kept.\n"
            f"Choose a snapshot that has them ({describe_numbers(kept)}), or trace again with more "
            "particle_lists."
        )
    if lacking:
        message = (
            f"{path}: skipping snapshots {describe_numbers(lacking)}, whose particle lists were not kept."
        )
        warnings.warn(message, HbtWarning, stacklevel=3)
    return [number for number in numbers if number in kept]


def imported_label(connection: DuckDBPyConnection, path: PathLike, label: str | None) -> str:
    """The label itself, or the only import that fits a format's name or no name."""
    formats = dict(connection.execute("SELECT DISTINCT finder, format FROM external_snapshots").fetchall())
    if label is not None and label in formats:
        return label
    fitting = [name for name, kind in formats.items() if label in (None, kind)]
    if len(fitting) == 1:
        return str(fitting[0])
    if not formats:
        raise HbtError(
            f"{path}: no other finder has been imported.\n"
            "Import one with: hbt-db import CAT PATH --finder subfind|hbt-plus|hbt-db"
        )
    cause = "several finders have been imported" if fitting else f"no finder was imported as {label!r}"
    raise HbtError(f"{path}: {cause}.\nName one of: {', '.join(sorted(formats))}.")


def subhaloes_of(finder: str, snapshot: int) -> str:
    """A subquery with the same columns for our subhaloes and imported ones."""
    if finder == OURS:
        return f"(SELECT track_id AS subhalo_id, * FROM subhaloes WHERE snapshot = {snapshot})"
    return f"(FROM external_subhaloes WHERE finder = {literal(finder)} AND snapshot = {snapshot})"


def lists_of(finder: str, snapshot: int) -> str:
    """Likewise, for subhalo_id and particle_ids."""
    if finder == OURS:
        return (
            f"(SELECT track_id AS subhalo_id, particle_ids FROM bound_particles WHERE snapshot = {snapshot})"
        )
    where = f"finder = {literal(finder)} AND snapshot = {snapshot}"
    return f"(SELECT subhalo_id, particle_ids FROM external_particles WHERE {where})"


def fetch_lists(
    connection: DuckDBPyConnection, sql: str
) -> tuple[dict[str, NDArray[Any]], NDArray[np.uint64], NDArray[np.int64]]:
    """A query's other columns, and its `particle_ids` lists as flat IDs and offsets."""
    connection.execute("SET arrow_large_buffer_size = true")
    table = connection.sql(sql).to_arrow_table()
    lists = table["particle_ids"].combine_chunks()
    others = {name: table[name].to_numpy() for name in table.column_names if name != "particle_ids"}
    offsets = offsets_of(lists.value_lengths().to_numpy())
    return others, lists.flatten().to_numpy(), offsets


class IdIndex:
    """Finds the rows of particle IDs."""

    def __init__(self, ids: NDArray[np.uint64]) -> None:
        self._order = np.argsort(ids)
        self._sorted = ids[self._order]

    def rows(self, ids: NDArray[np.uint64]) -> NDArray[np.int64]:
        """-1 where an ID is absent."""
        rows = np.full(len(ids), -1, np.int64)
        if len(self._sorted):
            order = np.argsort(ids)  # searching in order stays in the cache
            places = np.minimum(np.searchsorted(self._sorted, ids[order]), len(self._sorted) - 1)
            rows[order] = np.where(self._sorted[places] == ids[order], self._order[places], -1)
        return rows


def centres_in_place(
    connection: DuckDBPyConnection, snapshot: int, index: IdIndex, positions: NDArray[Any], slack: float
) -> NDArray[np.bool_]:
    """For each of our most bound particles that the index has: is it where the catalogue says?"""
    ours = connection.sql(
        f"SELECT most_bound_id, x, y, z FROM subhaloes WHERE snapshot = {snapshot:d}"
    ).fetchnumpy()
    rows = index.rows(np.asarray(ours["most_bound_id"], np.uint64))
    centres, box_size = stack(ours, "x", "y", "z")[rows >= 0], box_size_of(connection)
    gaps = np.abs(wrapped(positions[rows[rows >= 0]] - centres, box_size))
    [softening] = column(connection, f"SELECT softening FROM snapshots WHERE snapshot = {snapshot:d}")
    rounding = 4 * np.finfo(np.float32).eps * (box_size or np.abs(centres).max(initial=0))
    return np.all(gaps <= rounding + slack * softening, axis=1)


def _last_trace(connection: DuckDBPyConnection) -> tuple[dict[str, Any], dict[str, Any]]:
    rows = connection.execute(
        "SELECT settings, inputs FROM commands WHERE command = 'trace' ORDER BY command_id DESC LIMIT 1"
    ).fetchall()
    return (json.loads(rows[0][0]), json.loads(rows[0][1])) if rows else ({}, {})


def input_settings(connection: DuckDBPyConnection) -> "InputSettings":
    from hbt_db.settings import Settings

    return Settings.from_dict(_last_trace(connection)[0]).inputs


def traced_folder(connection: DuckDBPyConnection) -> str | None:
    return _last_trace(connection)[1].get("run")


def traced_run(connection: DuckDBPyConnection, path: PathLike, run: RunSource) -> "Run":
    """The run that the catalogue was traced from, read with the same settings."""
    from hbt_db.readers import open_run, run_from_snapshots

    remedy = "Say where the snapshots are with --run FOLDER (run= in Python)."
    if run is None:
        run = traced_folder(connection)
        if run is None:
            raise HbtError(f"{path}: it was traced from arrays in memory, so it names no run.\n{remedy}")
        if not os.path.exists(run):
            raise HbtError(f"{run}: no longer there, but {path} was traced from it.\n{remedy}")
    if isinstance(run, str | os.PathLike):
        return open_run(run, input_settings(connection))
    return run_from_snapshots(run)


def read_traced(
    connection: DuckDBPyConnection, path: PathLike, run: "Run", number: int
) -> tuple["Snapshot", IdIndex]:
    """A snapshot, once it has proved to be the one that was traced."""

    def refusal(cause: str) -> HbtError:
        return HbtError(
            f"{run.path or 'The snapshots'}: not the run traced in {path}: {cause}.\n"
            "Name the right one with --run FOLDER (run= in Python)."
        )

    if number not in run.numbers:
        raise refusal(f"it has no snapshot {number}")
    [(scale_factor, age, count)] = connection.execute(
        f"SELECT scale_factor, time, n_particles FROM snapshots WHERE snapshot = {number:d}"
    ).fetchall()
    epoch = run.epoch(number)
    if not np.allclose([epoch.scale_factor, epoch.time], [scale_factor, age], rtol=1e-5):
        raise refusal(f"snapshot {number} is at {epoch.time:.5g} Gyr, not {age:.5g}")
    snapshot = run.read(number, groups=False)
    if len(snapshot.particles) != count:
        raise refusal(f"snapshot {number} has {len(snapshot.particles):,} particles, not {count:,}")
    index = IdIndex(snapshot.particles.ids)
    in_place = centres_in_place(connection, number, index, snapshot.particles.positions, slack=1e-3)
    [n_subhaloes] = column(connection, f"SELECT count(*) FROM subhaloes WHERE snapshot = {number:d}")
    if 2 * in_place.sum() < n_subhaloes:
        raise refusal(f"the subhaloes' most bound particles lie elsewhere in snapshot {number}")
    return snapshot, index


@contextmanager
def recorded(connection: DuckDBPyConnection, command: str, inputs: Mapping[str, Any]) -> Iterator[None]:
    """One transaction, with its row in `commands`."""
    start = time.perf_counter()
    with transaction(connection):
        command_id = begin_command(connection, command, {}, inputs)
        yield
        finish_command(connection, command_id, {"total": time.perf_counter() - start})


def delete(
    connection: DuckDBPyConnection, tables: Iterable[str], finder: str, numbers: Iterable[int]
) -> None:
    condition = f"finder = {literal(finder)} AND snapshot {in_list(numbers)}"
    for table in tables:
        connection.execute(f"DELETE FROM {table} WHERE {condition}")
