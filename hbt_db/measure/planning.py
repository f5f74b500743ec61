"""Decides what is measured in which snapshot: what was asked for, can be done, and is not done yet."""

import warnings
from collections.abc import Iterable, Sequence

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.measure.galaxies.properties import GALAXIES
from hbt_db.measure.haloes.environment import ENVIRONMENTS
from hbt_db.measure.haloes.profiles import PROFILES, SIZES
from hbt_db.measure.haloes.properties import HALO_PROPERTIES
from hbt_db.measure.measurement import Job, Measurement
from hbt_db.measure.orbits.cores import ANCHORS, ORPHAN_CORES
from hbt_db.measure.user.functions import Property
from hbt_db.snapshots.run import describe_numbers
from hbt_db.store.connection import PathLike
from hbt_db.store.coverage import HISTORIES, up_to_date
from hbt_db.store.fetching import OURS, column

BUILT_IN = (PROFILES, SIZES, HALO_PROPERTIES, ENVIRONMENTS, GALAXIES, ANCHORS, ORPHAN_CORES)


def chosen_names(only: str | Iterable[str] | None, properties: Sequence[Property]) -> set[str]:
    """What is asked for and what that needs, as the table `measured` calls them.

    `only` names tables and properties, in a list or with commas; "properties" stands for all of those.
    """
    if len({each.name.lower() for each in properties}) < len(properties):
        raise HbtError("Two properties have the same name, or one that differs only in case.\nRename one.")
    known = {each.name: {each.name} for each in BUILT_IN}
    known |= {name: {*HISTORIES, ANCHORS.name, ORPHAN_CORES.name} for name in HISTORIES}
    for each in properties:
        for name in ("properties", each.name, each.ledger_name):
            known.setdefault(name, set()).add(each.ledger_name)
    given = known if only is None else only.split(",") if isinstance(only, str) else only
    names = {str(name).strip() for name in given}
    if (unknown := sorted(names.difference(known))) or not names:
        cause = f"{unknown[0]!r} is nothing that can be measured" if unknown else "it names nothing"
        public = [name for name in known if name[0] != "_" and "." not in name]
        raise HbtError(f"only: {cause}.\nChoose among: {', '.join(public)}.")
    return {needed for name in names for needed in known[name]}


def due_jobs(
    connection: DuckDBPyConnection,
    path: PathLike,
    measurements: Sequence[Measurement],
    numbers: list[int],
    with_lists: list[int],
    readable: Sequence[int],
    again: bool,
) -> dict[int, list[Job]]:
    """By snapshot, in order. A snapshot that the run no longer has is not `readable`, and is not repeated."""
    takes_imports = any(measurement.every_finder for measurement in measurements)
    imported = _measurable_imports(connection, path, with_lists) if takes_imports else {}
    jobs: dict[int, list[Job]] = {number: [] for number in numbers}
    for measurement in measurements:
        possible = {OURS: with_lists if measurement.needs_lists else numbers}
        repeated = set(column(connection, measurement.repeat) if measurement.repeat else ()) & set(readable)
        for finder, candidates in (possible | imported if measurement.every_finder else possible).items():
            done = (
                [] if again or measurement.starts_anew else up_to_date(connection, measurement.name, finder)
            )
            for number in set(candidates) - (set(done) - repeated):
                jobs[number].append(Job(measurement, finder))
    return {number: due for number, due in jobs.items() if due}


def _measurable_imports(
    connection: DuckDBPyConnection, path: PathLike, numbers: list[int]
) -> dict[str, list[int]]:
    """Each imported finder with the snapshots in which its subhaloes are made of our particles."""
    finders = {}
    for finder, same_run, has_lists, found in connection.execute(
        """SELECT finder, same_run, has_all_particle_lists, list(snapshot ORDER BY snapshot)
           FROM external_snapshots WHERE list_contains(?, snapshot) GROUP BY ALL ORDER BY ALL""",
        [numbers],
    ).fetchall():
        if same_run and has_lists:
            finders[finder] = found
        else:
            cause = "it has no particle lists" if same_run else "it comes from another run"
            message = f"{path}: not measuring {finder!r} in snapshot {describe_numbers(found)}: {cause}."
            warnings.warn(message, HbtWarning, stacklevel=2)
    return finders
