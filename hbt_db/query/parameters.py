"""Checks a named query's parameters against what the catalogue holds."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.query.files import Query
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store import coverage
from hbt_db.store.connection import PathLike
from hbt_db.store.fetching import in_list

OURS = "hbt-db"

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
_NEEDS = {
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


def resolve_values(
    connection: DuckDBPyConnection, path: Path, query: Query, values: Mapping[str, Any]
) -> dict[str, Any]:
    """Fill in what depends on the catalogue, and refuse what it does not hold."""
    return _Resolver(connection, path, query, dict(values)).resolve()


def nearest_snapshot(
    connection: DuckDBPyConnection,
    path: PathLike,
    redshift: float,
    among: str = "SELECT snapshot FROM snapshots",
) -> int:
    """Between snapshots the nearest in expansion is meant; well beyond them all, none is."""
    rows = connection.execute(
        f"SELECT snapshot, redshift, expanding FROM snapshots, simulation WHERE snapshot IN ({among})"
    ).fetchall()
    redshifts = {number: z for number, z, expanding in rows if expanding}
    if not redshifts:
        numbers = describe_numbers(number for number, _, _ in rows)
        raise HbtError(f"{path}: it has no redshifts.\nChoose snapshot= from: {numbers}.")
    low = min(redshifts.values())
    high = max(redshifts.values())
    if not 0.95 * (1 + low) <= 1 + redshift <= 1.05 * (1 + high):
        raise HbtError(
            f"{path}: there is no snapshot near redshift {redshift:g}.\n"
            f"Choose one from {round(low, 6) + 0:.3g} to {high:.3g}."
        )
    return min(sorted(redshifts), key=lambda n: abs(math.log((1 + redshifts[n]) / (1 + redshift))))


class _Resolver:
    def __init__(
        self, connection: DuckDBPyConnection, path: Path, query: Query, values: dict[str, Any]
    ) -> None:
        self.connection, self.path, self.query, self.values = connection, path, query, values

    def resolve(self) -> dict[str, Any]:
        covered = self._finder() if "finder" in self.values else "SELECT snapshot FROM snapshots"
        for table in coverage.measured_tables_named(self.connection, self.query.sql):
            covered = self._measured(table, covered)
        if "snapshot" in self.values:
            self._snapshot(covered)
        for name, parameter in self.query.parameters.items():
            if self.values[name] is None:
                continue
            if parameter.kind == "TRACK":
                self._track()
            elif parameter.kind == "TRACKS":
                self._tracks(name)
            elif parameter.kind == "HOST":
                self._require(
                    name,
                    "hosts WHERE snapshot = $snapshot",
                    f"snapshot {self.values['snapshot']} has no host",
                )
            elif parameter.kind == "PROFILED":
                measured = "profiles WHERE snapshot = $snapshot AND finder = $finder"
                self._require(name, measured, "no profile was measured for subhalo")
        self._needs()
        if "definition" in self.values:
            self._definition()
        if self.values.get("max_contamination", 1) < 1:
            self._contamination()
        return self.values

    def _column(self, sql: str) -> list[Any]:
        return [value for (value,) in self._rows(sql)]

    def _rows(self, sql: str) -> list[Any]:
        """The SQL may name any of the query's parameters."""
        [statement] = self.connection.extract_statements(sql)
        values = {"finder": OURS} | self.values
        return self.connection.execute(
            sql, {name: values[name] for name in statement.named_parameters}
        ).fetchall()

    def _finder(self) -> str:
        """Settles the finder, and returns a query for the snapshots it covers."""
        kind, label = self.query.parameters["finder"].kind, self.values["finder"]
        pairs, what, command = _FINDERS[kind]
        if label == OURS and kind != "MATCHED":
            return "SELECT snapshot FROM snapshots"
        labels = self._column(f"SELECT DISTINCT finder FROM ({pairs}) ORDER BY 1")
        if label is None and len(labels) == 1:
            label = self.values["finder"] = labels[0]
        if not labels and not self._column("SELECT 1 FROM subhaloes LIMIT 1"):
            return "SELECT snapshot FROM snapshots"  # with no subhaloes, an empty answer is the true one
        if label not in labels:
            cause = f"no {what} {label!r}" if label else f"{len(labels) or 'no'} {what}s"
            choose = f"Choose finder= from: {', '.join(labels)}; or add" if labels else "Add"
            raise HbtError(f"{self.path}: it holds {cause}.\n{choose} one with hbt-db {command}.")
        return f"SELECT snapshot FROM ({pairs}) WHERE finder = $finder"

    def _measured(self, table: str, covered: str) -> str:
        """Narrows the snapshots to those measured: elsewhere an empty answer would look like a finding."""
        finder = self.values.get("finder", OURS)
        done = coverage.covered(self.connection, table, finder)
        snapshot = self.values.get("snapshot")
        if snapshot is None and "snapshot" in self.values:
            snapshot = max(done, default=None)
        if snapshot is None or snapshot in self._column(covered):
            coverage.require(self.connection, self.path, table, snapshot, finder)
        return f"FROM ({covered}) WHERE snapshot {in_list(done)}" if done else covered

    def _snapshot(self, covered: str) -> None:
        numbers = self._column(f"SELECT DISTINCT snapshot FROM ({covered})")
        number, redshift = self.values["snapshot"], self.values.pop("redshift")
        if redshift is not None:
            number = nearest_snapshot(self.connection, self.path, redshift, covered)
        elif number is None and self.query.parameters["snapshot"].default == "last":
            number = max(numbers, default=None)
        if number is not None and number not in numbers:
            whose = f" for {self.values['finder']}" if self.values.get("finder", OURS) != OURS else ""
            raise HbtError(
                f"{self.path}: {self.query.name} has no snapshot {number}{whose}.\n"
                f"Choose from: {describe_numbers(numbers)}."
            )
        self.values["snapshot"] = number

    def _track(self) -> None:
        track, number = self.values["track_id"], self.values.get("snapshot")
        self._require("track_id", "tracks WHERE true", "it has no track")
        if number is not None:
            life = self._column("SELECT snapshot FROM tree_nodes WHERE track_id = $track_id")
            if number not in life:
                raise HbtError(
                    f"{self.path}: track {track} is not resolved in snapshot {number}.\n"
                    f"Choose from: {describe_numbers(life)}."
                )

    def _tracks(self, column: str) -> None:
        finder = self.values.get("finder", OURS)
        if finder == OURS:
            self._require(column, "tracks WHERE true", "it has no track")
        else:
            rows = "external_subhaloes WHERE finder = $finder AND track_id NOT NULL"
            self._require(column, rows, f"{finder} has no track")

    def _require(self, column: str, rows: str, complaint: str) -> None:
        wanted = self.values[column] if isinstance(self.values[column], list) else [self.values[column]]
        condition = f"{column} IN (SELECT unnest([${column}], recursive := true))"
        found = self._column(f"SELECT DISTINCT {column} FROM {rows} AND {condition}")
        if absent := set(wanted).difference(found):
            runs = self._rows(
                f"""SELECT min(id), max(id)
                    FROM (SELECT id, id - row_number() OVER (ORDER BY id) AS run
                          FROM (SELECT DISTINCT {column} AS id FROM {rows}))
                    GROUP BY run ORDER BY 1"""
            )
            valid = describe_numbers(range(first, last + 1) for first, last in runs)
            raise HbtError(
                f"{self.path}: {complaint} {describe_numbers(absent)}.\nChoose {column}= from: {valid}."
            )

    def _needs(self) -> None:
        """A column that is NULL throughout would give an empty answer that looks like a finding."""
        counts = any(self.values.get(name) for name in ("min_n_bound", "min_n_infall"))
        for what, rows, remedy in [_COUNTS] * counts + _NEEDS.get(self.query.name, []):
            if not self._column(f"SELECT 1 FROM {rows} LIMIT 1") and self._column(
                "SELECT 1 FROM _subhaloes($finder) LIMIT 1"
            ):
                raise HbtError(
                    f"{self.path}: {self.query.name} needs {what}, which these trees lack.\n{remedy}"
                )

    def _contamination(self) -> None:
        finder = self.values.get("finder", OURS)
        when = "true" if self.values.get("snapshot") is None else "snapshot = $snapshot"
        unknown = f"_boundary_masses($finder) WHERE {when} AND m_boundary IS NULL"
        if numbers := self._column(f"SELECT DISTINCT snapshot FROM {unknown}"):
            raise HbtError(
                f"{self.path}: the mass in boundary particles was not recorded for {finder} in snapshot "
                f"{describe_numbers(numbers)}.\n"
                "Leave out max_contamination, trace anew, or convert with --set boundary_types=TYPES."
            )

    def _definition(self) -> None:
        """Hosts that all lack the chosen mass would give an empty answer that looks like a finding."""
        wanted = self.values["definition"]

        def is_known(definition: str) -> bool:
            hosts = f"_hosts($finder, '{definition}')"
            return bool(
                self._column(f"SELECT 1 FROM {hosts} WHERE snapshot = $snapshot AND host_mass > 0 LIMIT 1")
            )

        satellites = "SELECT 1 FROM _subhaloes($finder) WHERE snapshot = $snapshot AND rank > 0 LIMIT 1"
        if not is_known(wanted) and self._column(satellites):
            others = [name for name in self.query.parameters["definition"].kind.split("|") if is_known(name)]
            raise HbtError(
                f"{self.path}: no host of {self.values['finder']} in snapshot {self.values['snapshot']} "
                f"has a mass by the definition {wanted}.\n"
                + (
                    f"Choose definition= from: {', '.join(others)}."
                    if others
                    else "Its finder measured none."
                )
            )
