"""The settings that a catalogue was begun with, to which a trace that continues it must keep."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.settings import Physics, Settings
from hbt_db.snapshots import Run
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
)
# What the first release did unless told otherwise. Its catalogues go on by the present rules.
_FIRST_DEFAULTS = {"thermal_energy": False, "min_core": 1}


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


def require_same_settings(
    path: Path, traces: list[EarlierTrace], settings: Settings, had_own_groups: bool | None
) -> None:
    """A rule that is newer than the catalogue is free to choose."""
    last, given = traces[-1], settings.as_dict()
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


def warn_of_changed_rules(run: Run, path: Path, traces: list[EarlierTrace], first_new: int) -> None:
    if traces[-1].version != __version__:
        run.warn(
            f"{path}: was traced by hbt-db {traces[-1].version}. From snapshot {first_new} on, the rules are "
            f"those of {__version__}, as its changelog lists them. "
            "For one set of rules throughout, trace the run into a new file."
        )
