"""Decides whether a catalogue may be continued with this run and these settings."""

import math
import shlex
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.id_index import IdIndex
from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.simulation import Simulation
from hbt_db.settings import Settings
from hbt_db.settings.ranges import describe_numbers
from hbt_db.snapshots import Run
from hbt_db.store.traced_run import TracedSnapshot
from hbt_db.tracing.earlier_settings import (
    EarlierTrace,
    earlier_traces,
    require_same_settings,
    warn_of_changed_rules,
)

_NOT_IN_FORMAT_1 = ("boundary_types", "w0", "wa")
_OF_FIRST_SNAPSHOT = ("gas_is_mesh", "mean_separation", "resolved_volume")  # whichever is at hand
_ROWS_PER_READ = 1 << 20
_ENOUGH_WITNESSES = 20


def numbers_to_trace(
    connection: DuckDBPyConnection, path: Path, run: Run, numbers: list[int], settings: Settings
) -> list[int]:
    """Those of `numbers` that the catalogue lacks, once it is certain that they may follow what it has."""
    require_own_trace(connection, path)
    traced = connection.execute("SELECT snapshot, time FROM snapshots ORDER BY 1").fetchall()
    if not traced:
        return numbers
    last, time = traced[-1]
    traces = earlier_traces(connection)
    had_own_groups = _had_own_groups(traces, last)
    require_same_settings(path, traces, settings, had_own_groups)
    _require_same_parameters(connection, path, run)
    if skipped := sorted({n for n in numbers if n < last}.difference(row[0] for row in traced)):
        raise HbtError(
            f"{path}: was traced up to snapshot {last} without {describe_numbers(skipped)}, "
            "which cannot be added now.\n"
            f"Continue with --snapshots {last}:, or trace into a new file."
        )
    if last in run.numbers:
        _require_same_particles(connection, path, run, last, with_groups=had_own_groups is not False)
    remaining = [number for number in numbers if number > last]
    if remaining:
        if run.epoch(remaining[0]).time <= time:
            raise _another_simulation(
                path, run, f"snapshot {remaining[0]} is no later than its snapshot {last}"
            )
        _require_same_source_of_groups(path, run, last, remaining[0], had_own_groups)
        warn_of_changed_rules(run, path, traces, remaining[0])
    return remaining


def require_own_trace(connection: DuckDBPyConnection, path: Path) -> None:
    for finder, selection in connection.execute(
        "SELECT converted_from, selection FROM simulation"
    ).fetchall():
        if finder or selection:
            origin = f"was converted from {finder}" if finder else "is a selection from another catalogue"
            raise HbtError(f"{path}: {origin}, so it holds no trace to go on with.\nTrace into a new file.")


def _another_simulation(path: Path, run: Run, evidence: str) -> HbtError:
    return HbtError(
        f"{path}: holds another simulation than {run.path or 'these snapshots'}: {evidence}.\n"
        "Trace this one into a new file."
    )


def _read_otherwise(path: Path, run: Run, setting: str) -> HbtError:
    return HbtError(
        f"{path}: was traced with {setting}, unlike what is now read from {run.name}.\n"
        f"If it is the same run, go on with --set {setting}; or trace it into a new file."
    )


def _differ(stored: float | None, given: float | None) -> bool:
    return stored != given and not (stored and given and math.isclose(stored, given, rel_tol=1e-5))


def _had_own_groups(traces: list[EarlierTrace], number: int) -> bool | None:
    """Whether a snapshot was traced with the run's own groups. Format 1 did not record it."""
    for trace in reversed(traces):
        if number in trace.inputs.get("snapshots", ()):
            return number in trace.inputs["own_groups"] if "own_groups" in trace.inputs else None
    return None


def _require_same_parameters(connection: DuckDBPyConnection, path: Path, run: Run) -> None:
    names = [each.name for each in fields(Simulation) if each.name not in _OF_FIRST_SNAPSHOT]
    names.sort(key=lambda name: name != "boundary_types")  # which the fine particles' mass follows from
    [row] = connection.execute(f"SELECT {', '.join(names)} FROM simulation").fetchall()
    h, given_h = row[names.index("hubble_param")], run.simulation.hubble_param
    if _differ(h, given_h) and math.isclose(h, given_h, rel_tol=1e-3):
        raise _read_otherwise(path, run, f"hubble_param={h!r}")
    for name, stored in zip(names, row, strict=True):
        given = getattr(run.simulation, name)
        if (stored is None and name in _NOT_IN_FORMAT_1) or (
            name == "softening_comoving" and run.softening_varies
        ):
            continue
        if name == "boundary_types":
            if tuple(stored) != given:
                raise _read_otherwise(path, run, f"boundary_types={','.join(map(str, stored)) or '[]'}")
            continue
        if isinstance(stored, list):  # other types come and go
            stored, given = stored[DARK_MATTER], given[DARK_MATTER]
        if _differ(stored, given):
            raise _another_simulation(path, run, f"its {name} is {stored}, not {given}")


def _require_same_particles(
    connection: DuckDBPyConnection, path: Path, run: Run, number: int, with_groups: bool
) -> None:
    """Enough most bound particles must be where the catalogue says, and mostly in the same groups."""
    remedy = (
        "If the run was restarted and has rewritten its snapshots, go back to the last unchanged one with: "
        f"hbt-db rewind {shlex.quote(str(path))} --to SNAPSHOT. Trace another run into a new file."
    )
    traced = replace(TracedSnapshot.fetch(connection, path, number), remedy=remedy)
    traced.require_header(run)
    pieces = math.ceil(traced.n_particles / _ROWS_PER_READ)
    wanted = min(len(traced.centres), _ENOUGH_WITNESSES)
    seen = regrouped = 0
    for piece in range(pieces):
        if seen >= wanted:
            break
        particles = run.read(number, piece, pieces, groups=with_groups, velocities=False).particles
        index = IdIndex(particles.ids, str(run.path))
        if not traced.centres_in_place(index, particles.positions).all():
            raise traced.refusal(run, f"the particles of snapshot {number} lie elsewhere")
        rows = index.rows(traced.most_bound_ids)
        seen += int(np.count_nonzero(rows >= 0))
        if particles.groups is not None:
            regrouped += int(
                np.count_nonzero(particles.groups[rows[rows >= 0]] != traced.host_ids[rows >= 0])
            )
    if seen < wanted:
        raise traced.refusal(run, f"the particles of snapshot {number} have other IDs")
    if seen >= _ENOUGH_WITNESSES and regrouped > seen / 2:
        name = run.path or "the run"
        raise HbtError(
            f"{path}: was traced with other groups than {name} now has for snapshot {number}.\n"
            "Put back the groups that it was traced with, or trace into a new file."
        )


def _require_same_source_of_groups(
    path: Path, run: Run, last: int, following: int, had_own: bool | None
) -> None:
    """A run may begin to have groups of its own, but an unbroken trace never switches otherwise."""
    name = run.path or "the run"
    has_own = run.has_groups_at(following)
    if had_own and not has_own:
        raise HbtError(
            f"{path}: was traced with the run's own groups, but {name} has none for snapshot {following}.\n"
            "Copy them there, or trace into a new file."
        )
    if had_own is False and last in run.numbers and run.has_groups_at(last):
        raise HbtError(
            f"{path}: was traced with groups that hbt-db found, but {name} now has its own there.\n"
            "Continue as before with --set groups=fof, or trace into a new file."
        )
    if had_own is False and has_own and last not in run.numbers:
        change = f"from snapshot {following} on, the run's own groups replace those that hbt-db found"
    elif had_own is None and not has_own and run.has_groups:
        change = f"hbt-db finds the groups of snapshot {following}, though the run has its own for later ones"
    else:
        return
    run.warn(f"{path}: {change}. Host masses may jump there.")
