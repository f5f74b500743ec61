"""Decides what is measured in which snapshot: what was asked for, can be done, and is not done yet."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtWarning
from hbt_db.measure.measurement import Derivation, Measurement
from hbt_db.snapshots.run import describe_numbers
from hbt_db.store.choosing import Selection, snapshots_with_lists, traced_snapshots
from hbt_db.store.connection import PathLike
from hbt_db.store.coverage import up_to_date
from hbt_db.store.fetching import OURS, column


class Job(NamedTuple):
    measurement: Measurement
    finder: str


@dataclass(frozen=True)
class Choice:
    measurements: Sequence[Measurement]
    derivations: Sequence[Derivation] = ()

    @property
    def names(self) -> list[str]:
        derived = [name for derivation in self.derivations for name in derivation.names]
        return [*(measurement.name for measurement in self.measurements), *derived]


@dataclass(frozen=True)
class Plan:
    jobs: dict[int, list[Job]]  # by snapshot, in order; none is empty
    complete: list[int]  # the snapshots that will then have all that was asked for


def make_plan(
    connection: DuckDBPyConnection,
    path: PathLike,
    choice: Choice,
    snapshots: Selection,
    again: bool,
    readable: Sequence[int],
) -> Plan:
    """`readable` are the snapshots that the run still has. What the others hold already is left as it is."""
    numbers = traced_snapshots(connection, path, snapshots)
    with_lists = _with_lists(connection, path, choice, numbers, asked_for=snapshots is not None)
    imported = {}
    if any(measurement.every_finder for measurement in choice.measurements):
        imported = _measurable_imports(connection, path, with_lists)

    jobs: dict[int, list[Job]] = {number: [] for number in numbers}
    for measurement in choice.measurements:
        possible = {OURS: set(with_lists if measurement.needs_lists else numbers)}
        repeated = set(column(connection, measurement.repeat) if measurement.repeat else ()) & set(readable)
        for finder, due in (possible | imported if measurement.every_finder else possible).items():
            if not (again or measurement.starts_anew):
                due = due - (set(up_to_date(connection, measurement.name, finder)) - repeated)
            for number in due:
                jobs[number].append(Job(measurement, finder))
    return Plan({number: due for number, due in jobs.items() if due}, with_lists)


def _with_lists(
    connection: DuckDBPyConnection, path: PathLike, choice: Choice, numbers: list[int], asked_for: bool
) -> list[int]:
    """The snapshots that have the particle lists that are needed, which may be none."""
    needy = [measurement.name for measurement in choice.measurements if measurement.needs_lists]
    if not needy:
        return numbers
    kept = set(column(connection, "SELECT snapshot FROM snapshots WHERE has_all_particle_lists"))
    if asked_for or (len(needy) == len(choice.names) and kept.isdisjoint(numbers)):
        return snapshots_with_lists(connection, path, numbers, asked_for=True)
    if lacking := [number for number in numbers if number not in kept]:
        message = (
            f"{path}: skipping snapshots {describe_numbers(lacking)} for {', '.join(needy)}: "
            "their particle lists were not kept."
        )
        warnings.warn(message, HbtWarning, stacklevel=2)
    return [number for number in numbers if number in kept]


def _measurable_imports(
    connection: DuckDBPyConnection, path: PathLike, numbers: Sequence[int]
) -> dict[str, set[int]]:
    """Each imported finder with the snapshots in which its subhaloes are made of our particles."""
    finders = {}
    for finder, same_run, has_lists, found in connection.execute(
        """SELECT finder, same_run, has_all_particle_lists, list(snapshot ORDER BY snapshot)
           FROM external_snapshots WHERE list_contains(?, snapshot) GROUP BY ALL ORDER BY ALL""",
        [list(numbers)],
    ).fetchall():
        if same_run and has_lists:
            finders[finder] = set(found)
        else:
            cause = "it has no particle lists" if same_run else "it comes from another run"
            message = f"{path}: not measuring {finder!r} in snapshot {describe_numbers(found)}: {cause}."
            warnings.warn(message, HbtWarning, stacklevel=2)
    return finders
