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
from hbt_db.settings import Physics, Settings
from hbt_db.settings.ranges import describe_numbers
from hbt_db.snapshots import Run
from hbt_db.store.fetching import records
from hbt_db.store.traced_run import Trace, TracedSnapshot, earlier_traces
from hbt_db.version import __version__

_PHYSICS = tuple(each.name for each in fields(Physics))
# Units, softening and cosmology are compared by their effect, in the simulation table.
_FIXED_SETTINGS = (*_PHYSICS, "groups", "linking_length", "min_group_size", "mean_separation", "ignore_types")
# What the first release did unless told otherwise. Its catalogues go on by the present rules.
_FIRST_DEFAULTS = {"thermal_energy": False, "min_core": 1}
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
    _require_same_settings(path, traces[-1], settings, had_own_groups)
    _require_same_parameters(connection, path, run)
    if skipped := sorted({n for n in numbers if n < last}.difference(row[0] for row in traced)):
        raise HbtError(
            f"{path}: was traced up to snapshot {last} without {describe_numbers(skipped)}, "
            "which cannot be added now.\n"
            f"Continue with --snapshots {last}:, or trace into a new file."
        )
    if last in run.numbers:
        _require_same_particles(connection, path, run, last, with_groups=had_own_groups is not False)
    if not (remaining := [number for number in numbers if number > last]):
        return []
    if run.epoch(remaining[0]).time <= time:
        raise _another_simulation(path, run, f"snapshot {remaining[0]} is no later than its snapshot {last}")
    _require_same_source_of_groups(path, run, last, remaining[0], had_own_groups)
    if traces[-1].version != __version__:
        run.warn(
            f"{path}: was traced by hbt-db {traces[-1].version}. From snapshot {remaining[0]} on, the rules "
            f"are those of {__version__}. For one set of rules throughout, trace the run into a new file."
        )
    return remaining


def require_own_trace(connection: DuckDBPyConnection, path: Path) -> None:
    for finder, selection in connection.sql("SELECT converted_from, selection FROM simulation").fetchall():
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


def _had_own_groups(traces: list[Trace], number: int) -> bool | None:
    """Whether a snapshot was traced with the run's own groups. Format 1 did not record it."""
    for trace in reversed(traces):
        if number in trace.inputs.get("snapshots", ()):
            return number in trace.inputs["own_groups"] if "own_groups" in trace.inputs else None
    return None


def _require_same_settings(path: Path, last: Trace, settings: Settings, had_own_groups: bool | None) -> None:
    """A rule that is newer than the catalogue is free to choose."""
    given = settings.as_dict()
    stored = Settings().as_dict() | {name: given[name] for name in _PHYSICS} | last.settings
    if last.version == "0.1.0":
        stored |= {name: given[name] for name, value in _FIRST_DEFAULTS.items() if stored[name] == value}
    if had_own_groups is False and given["groups"] == "fof":
        stored["groups"] = "fof"  # which is what "auto" came to
    changed = [name for name in _FIXED_SETTINGS if stored[name] != given[name]]
    if changed:
        changes = "; ".join(f"{name} was {stored[name]}, now {given[name]}" for name in changed)
        raise HbtError(
            f"{path}: was traced with other settings: {changes}.\n"
            "Give the same settings to continue it, or trace into a new file."
        )


def _require_same_parameters(connection: DuckDBPyConnection, path: Path, run: Run) -> None:
    [stored], simulation = records(connection, "FROM simulation"), run.simulation
    h, types = stored["hubble_param"], stored["boundary_types"]
    if _differ(h, simulation.hubble_param) and math.isclose(h, simulation.hubble_param, rel_tol=1e-3):
        raise _read_otherwise(path, run, f"hubble_param={h!r}")
    if types is not None and tuple(types) != simulation.boundary_types:
        raise _read_otherwise(path, run, f"boundary_types={','.join(map(str, types)) or '[]'}")
    left_out = {"boundary_types", *_OF_FIRST_SNAPSHOT}
    left_out |= {name for name in ("w0", "wa") if stored[name] is None}  # format 1 did not record them
    if run.softening_varies:
        left_out.add("softening_comoving")
    for name in (each.name for each in fields(Simulation) if each.name not in left_out):
        ours, given = stored[name], getattr(simulation, name)
        if isinstance(ours, list):  # other types come and go
            ours, given = ours[DARK_MATTER], given[DARK_MATTER]
        if _differ(ours, given):
            raise _another_simulation(path, run, f"its {name} is {ours}, not {given}")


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
            regrouped += int(np.sum(particles.groups[rows[rows >= 0]] != traced.host_ids[rows >= 0]))
    if seen < wanted:
        raise traced.refusal(run, f"the particles of snapshot {number} have other IDs")
    if seen >= _ENOUGH_WITNESSES and regrouped > seen / 2:
        raise HbtError(
            f"{path}: was traced with other groups than {run.name} now has for snapshot {number}.\n"
            "Put back the groups that it was traced with, or trace into a new file."
        )


def _require_same_source_of_groups(
    path: Path, run: Run, last: int, following: int, had_own: bool | None
) -> None:
    """A run may begin to have groups of its own, but an unbroken trace never switches otherwise."""
    has_own = run.has_groups_at(following)
    if had_own and not has_own:
        raise HbtError(
            f"{path}: was traced with the run's groups, but {run.name} has none for snapshot {following}.\n"
            "Copy them there, or trace into a new file."
        )
    if had_own is False and last in run.numbers and run.has_groups_at(last):
        raise HbtError(
            f"{path}: was traced with groups that hbt-db found, but {run.name} now has its own there.\n"
            "Continue as before with --set groups=fof, or trace into a new file."
        )
    if had_own is False and has_own and last not in run.numbers:
        change = f"from snapshot {following} on, the run's own groups replace those that hbt-db found"
    elif had_own is None and not has_own and run.has_groups:
        change = f"hbt-db finds the groups of snapshot {following}, though the run has its own for later ones"
    else:
        return
    run.warn(f"{path}: {change}. Host masses may jump there.")
