"""Checks a named query's parameters against what the catalogue holds."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.query.files import Query
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store import coverage
from hbt_db.store.choosing import require_ids, require_subhalo
from hbt_db.store.connection import PathLike
from hbt_db.store.fetching import OURS, column

# For each kind of finder parameter: its (finder, snapshot) pairs, what it is called, and how to get one.
_TRACED = f"SELECT '{OURS}' AS finder, snapshot FROM snapshots UNION ALL SELECT finder, snapshot"
_FINDERS = {
    "FINDER": (f"{_TRACED} FROM external_snapshots", "finder", "import"),
    "TREES": (f"{_TRACED} FROM external_snapshots WHERE has_links", "finder with trees", "import"),
    "MATCHED": ("SELECT finder, snapshot FROM matches", "matched finder", "match"),
    "MEASURED": ("SELECT finder, snapshot FROM measured", "measured finder", "measure"),
}
# What another finder's trees may lack: rows that have it, and how to get it.
_COUNTS = (
    "particle counts",
    "_subhaloes($finder) WHERE n_bound NOT NULL",
    "Set any least count to 0, or convert them with --set particle_mass=VALUE.",
)
_TRACE = "Trace the snapshots with hbt-db trace."
_SPLINTERS = ("splinters", "simulation WHERE converted_from IS NULL", _TRACE)
_MASS_DEFINITION = (
    "a word on whether masses include subhaloes",
    "simulation WHERE _masses_include_subhaloes() NOT NULL",
    "Convert it with --set masses_include_subhaloes=true (as Rockstar's and AHF's do) or =false (SUBFIND's).",
)
_NEEDS = {
    "merger_rate": [_MASS_DEFINITION],
    "births_from_nothing": [_COUNTS],
    "branch_jumps": [_COUNTS],
    "ends_without_descendant": [_COUNTS],
    "mass_swaps": [_COUNTS],
    "tree_quality": [_COUNTS],
    "splinter_families": [_SPLINTERS],
    "splinter_mass_function": [_SPLINTERS],
    "mass_growth": [
        _COUNTS,
        ("times", "snapshots WHERE time NOT NULL", "Convert with --set hubble_param=VALUE."),
    ],
    "overlapping_cores": [("a softening", "snapshots WHERE softening NOT NULL", _TRACE)],
    "vmax_function": [("v_max", "_subhaloes($finder) WHERE v_max NOT NULL", "Convert trees that have it.")],
}


def nearest_snapshot(
    connection: DuckDBPyConnection, path: PathLike, redshift: float, among: Collection[int] | None = None
) -> int:
    """Between snapshots the nearest in expansion is meant; well beyond them all, none is."""
    rows = connection.execute("SELECT snapshot, redshift FROM snapshots, simulation WHERE expanding")
    redshifts = {number: z for number, z in rows.fetchall() if among is None or number in among}
    if not redshifts:
        raise HbtError(f"{path}: it has no redshifts.\nChoose with snapshot= instead.")
    low, high = min(redshifts.values()), max(redshifts.values())
    if not 0.95 * (1 + low) <= 1 + redshift <= 1.05 * (1 + high):
        raise HbtError(
            f"{path}: there is no snapshot near redshift {redshift:g}.\n"
            f"Choose one from {round(low, 6) + 0:.3g} to {high:.3g}."
        )
    return min(sorted(redshifts), key=lambda n: abs(math.log((1 + redshifts[n]) / (1 + redshift))))


@dataclass
class Resolver:
    """Fills in what depends on the catalogue, and refuses where an empty answer would look like a finding."""

    connection: DuckDBPyConnection
    path: Path
    query: Query
    values: dict[str, Any]

    def resolve(self) -> dict[str, Any]:
        numbers = self._snapshots_of_finder()
        for table in coverage.measured_tables_named(self.connection, self.query.sql):
            numbers = self._measured(table, numbers)
        if "snapshot" in self.values:
            self._settle_snapshot(numbers)
        for name, parameter in self.query.parameters.items():
            if self.values[name] is not None:
                self._require_known(name, parameter.kind, self.values[name])
        self._require_columns()
        if "definition" in self.values:
            self._require_host_masses()
        if self.values.get("max_contamination", 1) < 1:
            self._require_contamination()
        return self.values

    @property
    def finder(self) -> str:
        return self.values.get("finder", OURS)

    def _column(self, sql: str) -> list[Any]:
        """The SQL may name any of the query's parameters."""
        [statement] = self.connection.extract_statements(sql)
        values = self.values | {"finder": self.finder}
        return column(self.connection, sql, {name: values[name] for name in statement.named_parameters})

    def _has(self, rows: str) -> bool:
        return bool(self._column(f"SELECT 1 FROM {rows} LIMIT 1"))

    def _snapshots_of_finder(self) -> set[int]:
        """It settles a finder that was left out."""
        traced = set(self._column("SELECT snapshot FROM snapshots"))
        parameter = self.query.parameters.get("finder")
        if parameter is None or (self.finder == OURS and parameter.kind != "MATCHED"):
            return traced
        pairs, what, command = _FINDERS[parameter.kind]
        labels = self._column(f"SELECT DISTINCT finder FROM ({pairs}) ORDER BY 1")
        if self.finder is None and len(labels) == 1:
            self.values["finder"] = labels[0]
        if not labels and not self._has("subhaloes"):
            return traced  # an empty answer is then the true one
        if self.finder not in labels:
            cause = f"no {what} {self.finder!r}" if self.finder else f"{len(labels) or 'no'} {what}s"
            choose = f"Choose finder= from: {', '.join(labels)}; or add" if labels else "Add"
            raise HbtError(f"{self.path}: it holds {cause}.\n{choose} one with hbt-db {command}.")
        return set(self._column(f"SELECT DISTINCT snapshot FROM ({pairs}) WHERE finder = $finder"))

    def _measured(self, table: str, numbers: set[int]) -> set[int]:
        """Those of the snapshots in which the table is measured. One that is asked for must be among them."""
        done = coverage.covered(self.connection, table, self.finder)
        snapshot = self.values.get("snapshot")
        if snapshot is None and "snapshot" in self.values:
            snapshot = max(done, default=None)
        if snapshot is None or snapshot in numbers:
            coverage.require(self.connection, self.path, table, snapshot, self.finder)
        return numbers.intersection(done) if done else numbers

    def _settle_snapshot(self, numbers: set[int]) -> None:
        number, redshift = self.values["snapshot"], self.values.pop("redshift")
        if redshift is not None:
            number = nearest_snapshot(self.connection, self.path, redshift, numbers)
        elif number is None and self.query.parameters["snapshot"].default == "last":
            number = max(numbers, default=None)
        if number is not None and number not in numbers:
            whose = f" for {self.finder}" if self.finder != OURS else ""
            raise HbtError(
                f"{self.path}: {self.query.name} has no snapshot {number}{whose}.\n"
                f"Choose from: {describe_numbers(numbers)}."
            )
        self.values["snapshot"] = number

    def _require_known(self, name: str, kind: str, value: Any) -> None:
        snapshot = self.values.get("snapshot")
        require = partial(require_ids, self.connection, self.path, name)
        if kind == "TRACK":
            require_subhalo(self.connection, self.path, value, snapshot)
        elif kind == "TRACKS" and self.finder == OURS:
            require(value, "it has no track", "tracks")
        elif kind == "TRACKS":
            require(value, f"{self.finder} has no track", "external_subhaloes WHERE finder = ?", self.finder)
        elif kind == "HOST":
            require([value], f"snapshot {snapshot} has no host", "hosts WHERE snapshot = ?", snapshot)
        elif kind == "PROFILED":
            profiles = "profiles WHERE snapshot = ? AND finder = ?"
            require([value], "no profile was measured for subhalo", profiles, snapshot, self.finder)

    def _require_columns(self) -> None:
        counts = any(self.values.get(name) for name in ("min_n_bound", "min_n_infall"))
        for what, rows, remedy in [_COUNTS] * counts + _NEEDS.get(self.query.name, []):
            if not self._has(rows) and self._has("_subhaloes($finder)"):
                raise HbtError(f"{self.path}: {self.query.name} needs {what}, which it lacks.\n{remedy}")

    def _require_contamination(self) -> None:
        when = "true" if self.values.get("snapshot") is None else "snapshot = $snapshot"
        unknown = f"_boundary_masses($finder) WHERE {when} AND m_boundary IS NULL"
        if numbers := self._column(f"SELECT DISTINCT snapshot FROM {unknown}"):
            raise HbtError(
                f"{self.path}: the mass in boundary particles was not recorded for {self.finder} in snapshot "
                f"{describe_numbers(numbers)}.\n"
                "Leave out max_contamination, trace anew, or convert with --set boundary_types=TYPES."
            )

    def _require_host_masses(self) -> None:
        def is_known(definition: str) -> bool:
            return self._has(f"_hosts($finder, '{definition}') WHERE snapshot = $snapshot AND host_mass > 0")

        wanted = self.values["definition"]
        if not is_known(wanted) and self._has("_subhaloes($finder) WHERE snapshot = $snapshot AND rank > 0"):
            others = ", ".join(filter(is_known, self.query.parameters["definition"].kind.split("|")))
            raise HbtError(
                f"{self.path}: no host of {self.finder} in snapshot {self.values['snapshot']} has a mass by "
                f"the definition {wanted}.\nChoose definition= from: {others or 'none'}."
            )
