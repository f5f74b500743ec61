"""Checks a named query's parameters against their types, and against what the catalogue holds."""

import math
import operator
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.catalogue.query.files import Parameter, Query, suggestion
from hbt_db.catalogue.text import literal, number_ranges
from hbt_db.errors import HbtError

OURS = "hbt-db"
_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_AUTOMATIC = (None, "NULL", "last", "only")

# For each kind of finder parameter: its (finder, snapshot) pairs, what it is called, and how to get one.
_TRACED = f"SELECT '{OURS}' AS finder, snapshot FROM snapshots UNION ALL SELECT finder, snapshot"
_FINDERS = {
    "FINDER": (f"{_TRACED} FROM external_snapshots", "finder", "import"),
    "TREES": (f"{_TRACED} FROM external_snapshots WHERE has_links", "finder with trees", "import"),
    "MATCHED": ("SELECT finder, snapshot FROM matches", "matched finder", "match"),
    "MEASURED": ("SELECT finder, snapshot FROM profiles", "measured finder", "measure"),
}


def read_values(query: Query, given: Mapping[str, Any]) -> dict[str, Any]:
    """Typed values for all parameters, from text or Python values. None leaves one to the catalogue."""
    known = dict(query.parameters)
    if "snapshot" in known:
        known["redshift"] = Parameter("redshift", "DOUBLE", ">", "-1", "NULL", "")
    for name in given:
        if name not in known:
            raise HbtError(
                f"{query.name}: no parameter {name}.{suggestion(name, known)}\nIt takes: {', '.join(known)}."
            )
    values = {}
    for name, parameter in known.items():
        if given.get(name) is not None:
            values[name] = _convert(query, parameter, given[name])
        elif parameter.default is None:
            raise HbtError(f"{query.name}: {name} is missing ({parameter.doc}).\nGive it as {name}=N.")
        else:
            automatic = parameter.default in _AUTOMATIC
            values[name] = None if automatic else _convert(query, parameter, parameter.default)
    if values.get("redshift") is not None and values["snapshot"] is not None:
        raise HbtError(f"{query.name}: both a snapshot and a redshift are given.\nLeave one out.")
    if values.get("min_host_mass", 0) >= values.get("max_host_mass", math.inf):
        raise HbtError(f"{query.name}: min_host_mass is not below max_host_mass.\nWiden the range.")
    return values


def _convert(query: Query, parameter: Parameter, value: Any) -> Any:
    text = str(value)
    converted: Any
    if parameter.sql_type == "BOOLEAN":
        converted, wanted = _BOOLEANS.get(text.lower()), "true or false"
    elif "|" in parameter.kind:
        choices = parameter.kind.split("|")
        converted, wanted = text if text in choices else None, f"one of {', '.join(choices)}"
    elif parameter.sql_type == "VARCHAR":
        return text
    else:
        whole = parameter.sql_type == "BIGINT"
        converted, wanted = _number(text, whole), "a whole number" if whole else "a number"
        if parameter.bound is not None:
            wanted += f" {parameter.relation} {parameter.bound}"
            holds = operator.gt if parameter.relation == ">" else operator.ge
            if converted is not None and not holds(converted, float(parameter.bound)):
                converted = None
        if converted == math.inf and parameter.name in ("bin_width", "redshift"):
            converted = None
    if converted is None:
        raise HbtError(f"{query.name}: {parameter.name} cannot be {text!r}.\nGive {wanted}.")
    return converted


def _number(text: str, whole: bool) -> float | None:
    try:
        number = int(text) if whole and text.isdecimal() else float(text)
    except ValueError:
        return None
    if not whole:
        return None if math.isnan(number) else number
    return int(number) if abs(number) < 2**63 and number == int(number) else None


def resolve_values(
    connection: DuckDBPyConnection, path: Path, query: Query, values: Mapping[str, Any]
) -> dict[str, Any]:
    """Fill in what depends on the catalogue, and refuse what it does not hold."""
    return _Resolver(connection, path, query, dict(values)).resolve()


class _Resolver:
    def __init__(
        self, connection: DuckDBPyConnection, path: Path, query: Query, values: dict[str, Any]
    ) -> None:
        self.connection, self.path, self.query, self.values = connection, path, query, values

    def resolve(self) -> dict[str, Any]:
        covered = self._finder() if "finder" in self.values else "SELECT snapshot FROM snapshots"
        if "snapshot" in self.values:
            self._snapshot(covered)
        here = f"snapshot = {literal(self.values.get('snapshot'))}"
        for name, parameter in self.query.parameters.items():
            if self.values[name] is None:
                continue
            if parameter.kind == "TRACK":
                self._track()
            elif parameter.kind == "HOST":
                self._require(name, f"hosts WHERE {here}", f"snapshot {self.values['snapshot']} has no host")
            elif parameter.kind == "PROFILED":
                measured = f"profiles WHERE {here} AND finder = {literal(self.values['finder'])}"
                self._require(name, measured, "no profile was measured for subhalo")
        if "definition" in self.values:
            self._definition(here)
        return self.values

    def _column(self, sql: str) -> list[Any]:
        return [value for (value,) in self.connection.execute(sql).fetchall()]

    def _finder(self) -> str:
        """Settles the finder, and returns a query for the snapshots it covers."""
        kind, label = self.query.parameters["finder"].kind, self.values["finder"]
        pairs, what, command = _FINDERS[kind]
        if label == OURS and command == "import":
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
        return f"SELECT snapshot FROM ({pairs}) WHERE finder = {literal(label)}"

    def _snapshot(self, covered: str) -> None:
        redshifts = dict(
            self.connection.execute(
                f"SELECT snapshot, redshift FROM snapshots WHERE snapshot IN ({covered}) ORDER BY snapshot"
            ).fetchall()
        )
        number, redshift = self.values["snapshot"], self.values.pop("redshift")
        if redshift is not None:
            number = self._nearest(redshift, redshifts)
        elif number is None and self.query.parameters["snapshot"].default == "last":
            number = max(redshifts, default=None)
        if number is not None and number not in redshifts:
            whose = f" for {self.values['finder']}" if self.values.get("finder", OURS) != OURS else ""
            raise HbtError(
                f"{self.path}: {self.query.name} has no snapshot {number}{whose}.\n"
                f"Choose from: {number_ranges(redshifts)}."
            )
        self.values["snapshot"] = number

    def _nearest(self, redshift: float, redshifts: dict[int, float]) -> int:
        if not redshifts or not all(self._column("SELECT expanding FROM simulation")):
            raise HbtError(
                f"{self.path}: it has no redshifts.\nChoose snapshot= from: {number_ranges(redshifts)}."
            )
        # Between snapshots the nearest is meant; well beyond them all, none is.
        low, high = min(redshifts.values()), max(redshifts.values())
        if not 0.95 * (1 + low) <= 1 + redshift <= 1.05 * (1 + high):
            raise HbtError(
                f"{self.path}: {self.query.name} has no snapshot near redshift {redshift:g}.\n"
                f"Choose one from {max(low, 0):.3g} to {high:.3g}."
            )
        return min(redshifts, key=lambda n: abs(math.log((1 + redshifts[n]) / (1 + redshift))))

    def _track(self) -> None:
        track, number = self.values["track_id"], self.values.get("snapshot")
        self._require("track_id", "tracks WHERE true", "it has no track")
        if number is not None:
            life = self._column(f"SELECT snapshot FROM _branch({track})")
            if number not in life:
                raise HbtError(
                    f"{self.path}: track {track} is not resolved in snapshot {number}.\n"
                    f"Choose from: {number_ranges(life)}."
                )

    def _require(self, column: str, rows: str, complaint: str) -> None:
        value = self.values[column]
        if not self._column(f"SELECT 1 FROM {rows} AND {column} = {value} LIMIT 1"):
            runs = self.connection.execute(
                f"""SELECT min(id), max(id)
                    FROM (SELECT id, id - row_number() OVER (ORDER BY id) AS run
                          FROM (SELECT DISTINCT {column} AS id FROM {rows}))
                    GROUP BY run ORDER BY 1"""
            ).fetchall()
            valid = number_ranges(range(first, last + 1) for first, last in runs)
            raise HbtError(f"{self.path}: {complaint} {value}.\nChoose {column}= from: {valid}.")

    def _definition(self, here: str) -> None:
        """Hosts that all lack the chosen mass would give an empty answer that looks like a finding."""
        finder, wanted = literal(self.values["finder"]), self.values["definition"]

        def is_known(definition: str) -> bool:
            hosts = f"_hosts({finder}, '{definition}')"
            return bool(self._column(f"SELECT 1 FROM {hosts} WHERE {here} AND host_mass > 0 LIMIT 1"))

        satellites = f"SELECT 1 FROM _subhaloes({finder}) WHERE {here} AND rank > 0 LIMIT 1"
        if not is_known(wanted) and self._column(satellites):
            others = [name for name in self.query.parameters["definition"].kind.split("|") if is_known(name)]
            raise HbtError(
                f"{self.path}: no host of {self.values['finder']} in snapshot {self.values['snapshot']} "
                f"has a mass by the definition {wanted}.\n"
                f"Choose definition= from: {', '.join(others) or 'none'}."
            )
