"""The settings that a catalogue was begun with, to which a trace that continues it must keep."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.settings import Physics, Settings
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.connection import reading
from hbt_db.version import __version__

_PHYSICS = tuple(each.name for each in fields(Physics))
# Units, softening and cosmology are compared by their effect, in the simulation table.
_FIXED_SETTINGS = (
    *_PHYSICS,
    "groups",
    "linking_length",
    "min_group_size",
    "mean_separation",
    "ignore_types",
    "boundary_types",
)
# By version: what it did by default or by a preset, and later versions do only if asked.
_FORMER_VALUES: dict[str, dict[str, Any]] = {
    "0.1.0": {
        "thermal_energy": False,
        "min_core": 1,
        "phase_space_search": False,
    },
}


class EarlierTrace(NamedTuple):
    version: str
    settings: dict[str, Any]
    inputs: dict[str, Any]


def earlier_traces(connection: DuckDBPyConnection) -> list[EarlierTrace]:
    rows = connection.execute(
        "SELECT version, settings, inputs FROM commands WHERE command = 'trace' ORDER BY command_id"
    ).fetchall()
    return [
        EarlierTrace(version, json.loads(settings), json.loads(inputs)) for version, settings, inputs in rows
    ]


def _stored_values(traces: list[EarlierTrace]) -> dict[str, Any]:
    """With what was done in place of settings that did not exist yet."""
    return Settings().as_dict() | _FORMER_VALUES.get(traces[-1].version, {}) | traces[-1].settings


def settings_to_continue(path: Path, settings: Settings, say: Callable[[str], None]) -> Settings:
    """So that the command that began a catalogue still extends it, after defaults have changed."""
    traces: list[EarlierTrace] = []
    if path.is_file():
        # Whatever is wrong with the file is said when it is opened for writing.
        with suppress(HbtError), reading(path) as connection:
            traces = earlier_traces(connection)
            held = {number for (number,) in connection.execute("SELECT snapshot FROM snapshots").fetchall()}
    if not traces:
        return settings
    tracers = {number: trace.version for trace in traces for number in trace.inputs.get("snapshots", ())}
    for version in dict.fromkeys(trace.version for trace in traces if trace.version != __version__):
        if numbers := [number for number in held if tracers.get(number) == version]:
            listed = describe_numbers(numbers)
            say(f"{path}: snapshots {listed} were traced by hbt-db {version}; this is {__version__}.")
    stored = _stored_values(traces)
    kept = {
        name: former
        for name, former in _FORMER_VALUES.get(traces[0].version, {}).items()
        if name in _PHYSICS
        and name not in settings.explicit
        and stored[name] == former != getattr(settings.physics, name)
    }
    if kept:
        values = ", ".join(f"{name}={str(value).lower()}" for name, value in kept.items())
        say(f"Keeping the settings that it was begun with, where a new trace would use others: {values}.")
    return replace(settings, physics=replace(settings.physics, **kept))


def require_same_settings(
    path: Path, traces: list[EarlierTrace], settings: Settings, had_own_groups: bool | None
) -> None:
    stored = _stored_values(traces)
    given = settings.as_dict()
    if had_own_groups is False and given["groups"] == "fof":
        stored["groups"] = "fof"  # which is what "auto" came to
    changed = [name for name in _FIXED_SETTINGS if stored[name] != given[name]]
    if changed:
        changes = "; ".join(f"{name} was {stored[name]}, now {given[name]}" for name in changed)
        raise HbtError(
            f"{path}: was traced with other settings: {changes}.\n"
            "Give the same settings to continue it, or trace into a new file."
        )
