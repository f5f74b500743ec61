"""Decides whether a catalogue may be continued with this run and these settings."""

import json
import math
from dataclasses import fields
from pathlib import Path

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER
from hbt_db.readers import Run
from hbt_db.readers.run import describe_numbers
from hbt_db.settings import Physics, Settings

# Units, softening and cosmology are compared by their effect, in the simulation table.
_FIXED_SETTINGS = (
    *(each.name for each in fields(Physics)),
    "groups",
    "linking_length",
    "min_group_size",
    "mean_separation",
)
_ROWS_PER_READ = 1 << 20
_ENOUGH_WITNESSES = 20


def _another_simulation(path: Path, run: Run, evidence: str) -> HbtError:
    return HbtError(
        f"{path}: holds another simulation than {run.path or 'these snapshots'}: {evidence}.\n"
        "Trace this one into a new file."
    )


def _differ(stored: float | None, given: float | None) -> bool:
    return stored != given and not (stored and given and math.isclose(stored, given, rel_tol=1e-5))


def _require_same_settings(connection: DuckDBPyConnection, path: Path, settings: Settings) -> None:
    [(text,)] = connection.execute(
        "SELECT arg_max(settings, command_id) FROM commands WHERE command = 'trace'"
    ).fetchall()
    stored, given = Settings().as_dict() | json.loads(text), settings.as_dict()
    if changes := [
        f"{name} was {stored[name]}, now {given[name]}"
        for name in _FIXED_SETTINGS
        if stored[name] != given[name]
    ]:
        raise HbtError(
            f"{path}: was traced with other settings: {'; '.join(changes)}.\n"
            "Give the same settings to continue it, or trace into a new file."
        )


def _require_same_parameters(connection: DuckDBPyConnection, path: Path, run: Run) -> None:
    cursor = connection.execute("FROM simulation")
    for (name, *_), stored in zip(cursor.description, cursor.fetchall()[0], strict=True):
        if not hasattr(run.simulation, name):  # a user has added the column
            continue
        given = getattr(run.simulation, name)
        if name == "boundary_types" or (stored is None and name in ("w0", "wa")):
            continue
        if isinstance(stored, list):  # other types come and go
            stored, given = stored[DARK_MATTER], given[DARK_MATTER]
        if _differ(stored, given):
            raise _another_simulation(path, run, f"its {name} is {stored}, not {given}")


def _require_same_particles(connection: DuckDBPyConnection, path: Path, run: Run, number: int) -> None:
    """The most bound particles must be where the catalogue says."""
    stored = connection.execute(
        f"SELECT most_bound_id AS id, x, y, z FROM subhaloes WHERE snapshot = {number:d} ORDER BY id"
    ).fetchnumpy()
    ids, places = stored["id"], np.column_stack([stored[axis] for axis in "xyz"]).astype(np.float64)
    box, pieces, seen = run.simulation.box_size, -(-run.epoch(number).n_particles // _ROWS_PER_READ), 0
    for piece in range(pieces):
        if seen >= min(len(ids), _ENOUGH_WITNESSES):
            return
        particles = run.read(number, piece, pieces, groups=False).particles
        at = np.searchsorted(ids, particles.ids).clip(max=len(ids) - 1)
        rows = np.flatnonzero(ids[at] == particles.ids)
        gaps = particles.positions[rows] - places[at[rows]]
        gaps -= box * np.rint(gaps / box) if box else 0
        if (np.abs(gaps) > 1e-6 * (box or np.abs(places).max())).any():
            raise _another_simulation(path, run, f"the particles of snapshot {number} lie elsewhere")
        seen += len(rows)
    if seen < min(len(ids), _ENOUGH_WITNESSES):
        raise _another_simulation(path, run, f"the particles of snapshot {number} have other IDs")


def numbers_to_trace(
    connection: DuckDBPyConnection, path: Path, run: Run, numbers: list[int], settings: Settings
) -> list[int]:
    """Those of `numbers` that the catalogue lacks, once it is certain that they may follow what it has."""
    traced = connection.execute(
        "SELECT snapshot, scale_factor, time, n_particles FROM snapshots ORDER BY 1"
    ).fetchall()
    if not traced:
        return numbers
    last, scale_factor, time, n_particles = traced[-1]
    _require_same_settings(connection, path, settings)
    _require_same_parameters(connection, path, run)
    if skipped := sorted({n for n in numbers if n < last}.difference(row[0] for row in traced)):
        raise HbtError(
            f"{path}: was traced up to snapshot {last} without {describe_numbers(skipped)}, "
            "which cannot be added now.\n"
            f"Continue with --snapshots {last}:, or trace into a new file."
        )
    if last in run.numbers:
        epoch = run.epoch(last)
        if (
            _differ(scale_factor, epoch.scale_factor)
            or _differ(time, epoch.time)
            or n_particles != epoch.n_particles
        ):
            raise _another_simulation(path, run, f"the time or particle count of snapshot {last} differs")
        _require_same_particles(connection, path, run, last)
    remaining = [number for number in numbers if number > last]
    if remaining and run.epoch(remaining[0]).time <= time:
        raise _another_simulation(path, run, f"snapshot {remaining[0]} is no later than its snapshot {last}")
    return remaining
