"""What a call of `measure` asks for, among the built-in measurements and the user's properties."""

from collections.abc import Iterable, Sequence

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.measure.galaxies.properties import GALAXIES
from hbt_db.measure.haloes.environment import ENVIRONMENTS
from hbt_db.measure.haloes.properties import HALO_PROPERTIES
from hbt_db.measure.haloes.sizes import PROFILES, SIZES
from hbt_db.measure.orbits.cores import ANCHORS, ORPHAN_CORES
from hbt_db.measure.orbits.tables import ORBITS
from hbt_db.measure.planning import Choice
from hbt_db.measure.user.functions import Property
from hbt_db.measure.user.properties import as_measurement, choose_subhaloes
from hbt_db.measure.user.sameness import TryOut, starts_anew
from hbt_db.measure.user.table import ledger_name
from hbt_db.snapshots import Run
from hbt_db.store.choosing import traced_snapshots
from hbt_db.store.connection import PathLike
from hbt_db.store.traced_run import require_fields

BUILT_IN = Choice(
    (PROFILES, SIZES, HALO_PROPERTIES, ENVIRONMENTS, GALAXIES, ANCHORS, ORPHAN_CORES), (ORBITS,)
)


def choose(
    connection: DuckDBPyConnection,
    path: PathLike,
    run: Run,
    only: str | Iterable[str] | None,
    properties: Sequence[Property],
    replace: bool,
    try_out: TryOut,
) -> Choice:
    """`only` names tables and properties, in a list or with commas; "properties" stands for all of those."""
    if len({each.name.lower() for each in properties}) < len(properties):
        raise HbtError("Two properties have the same name, or one that differs only in case.\nRename one.")
    own = ["properties", *(each.name for each in properties)] if properties else []
    names = _names(only, [*BUILT_IN.names, *own], hidden=[ledger_name(each.name) for each in properties])

    derivations = [each for each in BUILT_IN.derivations if names.intersection(each.names)]
    needed = names.union(*(derivation.needs for derivation in derivations))
    measurements = [each for each in BUILT_IN.measurements if each.name in needed]
    for wanted in properties:
        if names.intersection(["properties", wanted.name, ledger_name(wanted.name)]):
            require_fields(run, wanted.fields)
            choose_subhaloes(wanted, connection, traced_snapshots(connection, path)[-1])  # checks its SQL
            is_new = replace or starts_anew(connection, path, wanted, run.numbers, try_out)
            measurements.append(as_measurement(wanted, is_new))
    return Choice(measurements, derivations)


def _names(only: str | Iterable[str] | None, known: list[str], hidden: list[str]) -> set[str]:
    if only is None:
        return set(known)
    names = {str(name).strip() for name in (only.split(",") if isinstance(only, str) else only)}
    unknown = sorted(names.difference(known, hidden))
    if unknown or not names:
        cause = f"{unknown[0]!r} is nothing that can be measured" if unknown else "it names nothing"
        raise HbtError(f"only: {cause}.\nChoose among: {', '.join(known)}.")
    return names
