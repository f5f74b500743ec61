"""The snapshots, tracks and finders that a user asks for, checked against what the catalogue holds."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.settings.ranges import describe_numbers
from hbt_db.settings.values import parse_value
from hbt_db.snapshots import select_snapshots
from hbt_db.store.connection import PathLike
from hbt_db.store.fetching import column, lack_of_particles

Selection = str | int | Iterable[int] | None


def traced_snapshots(
    connection: DuckDBPyConnection, path: PathLike, selection: Selection = None
) -> list[int]:
    traced = column(connection, "SELECT snapshot FROM snapshots ORDER BY snapshot")
    if not traced:
        raise HbtError(f"{path}: no snapshot has been traced yet.\nRun hbt-db trace first.")
    try:
        return select_snapshots(traced, selection)
    except HbtError as error:
        raise HbtError(f"{path}: {error}") from None


def whole_number(name: str, value: Any) -> int:
    try:
        return parse_value(int, value)
    except ValueError:
        raise HbtError(f"{name}: {value!r} is not a whole number.\nGive an integer.") from None


def one_snapshot(connection: DuckDBPyConnection, path: PathLike, snapshot: int | None) -> int:
    """The snapshot if it was traced; by default the last."""
    traced = traced_snapshots(connection, path)
    number = traced[-1] if snapshot is None else whole_number("snapshot", snapshot)
    if number not in traced:
        raise HbtError(f"{path}: snapshot {number} was not traced.\nChoose among {describe_numbers(traced)}.")
    return number


def require_ids(
    connection: DuckDBPyConnection,
    path: PathLike,
    name: str,
    ids: list[int],
    cause: str,
    rows: str,
    *values: Any,
) -> None:
    """Refuse IDs that the column `name` of some `rows` lacks. The `values` are the parameters of that SQL."""
    known = f"SELECT DISTINCT {name} AS id FROM {rows}"
    if absent := column(connection, f"SELECT unnest(?) EXCEPT {known}", [ids, *values]):
        runs = f"""SELECT min(id), max(id) FROM (SELECT id, id - row_number() OVER (ORDER BY id) AS run
                   FROM ({known}) WHERE id NOT NULL) GROUP BY run"""
        valid = describe_numbers(range(a, b + 1) for a, b in connection.execute(runs, values).fetchall())
        raise HbtError(f"{path}: {cause} {describe_numbers(absent)}.\nChoose {name}= from: {valid}.")


def require_subhalo(
    connection: DuckDBPyConnection, path: PathLike, track_id: int, snapshot: int | None
) -> int:
    """The snapshot if the track is resolved in it; by default the track's last."""
    life = column(connection, f"SELECT snapshot FROM subhaloes WHERE track_id = {track_id:d} ORDER BY 1")
    if not life:
        require_ids(connection, path, "track_id", [int(track_id)], "it has no track", "subhaloes")
    if snapshot is not None and snapshot not in life:
        raise HbtError(
            f"{path}: track {track_id} is not resolved in snapshot {snapshot}.\n"
            f"Choose from: {describe_numbers(life)}."
        )
    return int(life[-1] if snapshot is None else snapshot)


def snapshots_with_lists(
    connection: DuckDBPyConnection, path: PathLike, numbers: Sequence[int], asked_for: bool, part: str = ""
) -> list[int]:
    """Those in which we kept every particle list. To ask for another is an error.

    So is to have none, unless just a `part` of the work needs them.
    """
    if refusal := lack_of_particles(connection, path, "this"):
        raise HbtError(refusal)
    kept = column(connection, "SELECT snapshot FROM snapshots WHERE has_all_particle_lists ORDER BY 1")
    lacking = sorted(set(numbers) - set(kept))
    if lacking and (asked_for or (len(lacking) == len(numbers) and not part)):
        raise HbtError(
            f"{path}: the particle lists of snapshot {describe_numbers(lacking)} were not kept.\n"
            f"Choose a snapshot that has them ({describe_numbers(kept)}), or trace again with more "
            "particle_lists."
        )
    if lacking:
        skipped = describe_numbers(lacking) + (part and f" for {part}")
        message = f"{path}: skipping snapshots {skipped}: their particle lists were not kept."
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
        raise HbtError(f"{path}: no other finder has been imported.\nImport one with: hbt-db import CAT PATH")
    cause = "several finders have been imported" if fitting else f"no finder was imported as {label!r}"
    raise HbtError(f"{path}: {cause}.\nName one of: {', '.join(sorted(formats))}.")
