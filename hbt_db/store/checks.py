"""Keys, references and invariants. The tables declare none, which would slow every write; SQL tests them."""

import re
import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.resources import SCHEMA
from hbt_db.store.batches import in_batches
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.coverage import lagging, missing_index_message, outdated
from hbt_db.store.fetching import column
from hbt_db.store.index import TREE_TABLES, index_is_current, update_trees
from hbt_db.store.list_checks import MISFIT, SHARED, faults_of_lists
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.schema.relations import BY_SUBHALO, declared_tables, public_relations
from hbt_db.store.text import identifier

_SUBHALO = "snapshot, track_id"
_HOST = "snapshot, host_id"
_IMPORTED = "finder, snapshot, subhalo_id"
_BY_SUBHALO = " ".join([*BY_SUBHALO, "finder_columns", "_orbit_anchors"])

# Each key, and the tables in which it is unique.
_KEYS = {
    "command_id": "commands",
    "snapshot": "snapshots",
    _HOST: "hosts",
    _SUBHALO: f"subhaloes sources bound_particles orphans orphan_cores _last_cores {_BY_SUBHALO}",
    f"{_SUBHALO}, levels": "sat_of_sat",
    f"{_SUBHALO}, descendant_track_id, kind": "links",
    f"{_SUBHALO}, kind, other_track_id": "events",
    "track_id": "tracks",
    "finder, snapshot": "external_snapshots",
    f"finder, {_HOST}": "external_hosts",
    _IMPORTED: "external_subhaloes external_particles sizes",
    f"{_IMPORTED}, descendant_subhalo_id, kind": "external_links",
    "finder, snapshot, side, track_id, subhalo_id": "matches",
    f"{_IMPORTED}, bin": "profiles",
    "name, finder, snapshot": "measured",
    "particle_id": "star_births",
    "track_id, host_track_id, number": "infalls",
    "track_id, host_track_id, kind, time": "passages",
    "name": "property_definitions",
}

# (tables, their columns, the table they name a row of, that table's columns). A NULL names nothing.
_REFERENCES = [
    ("hosts subhaloes orphans events external_snapshots measured", "snapshot", "snapshots", "snapshot"),
    ("subhaloes orphans", _HOST, "hosts", _HOST),
    ("sources bound_particles sat_of_sat links matches", _SUBHALO, "subhaloes", _SUBHALO),
    (f"{_BY_SUBHALO} star_births", _SUBHALO, "subhaloes", _SUBHALO),
    ("links", "descendant_snapshot, descendant_track_id", "subhaloes", _SUBHALO),
    ("orphans", "snapshot, carrier_track_id", "subhaloes", _SUBHALO),
    ("events infalls passages", "track_id", "subhaloes", "track_id"),
    ("events", "other_track_id", "subhaloes", "track_id"),
    ("infalls passages", "host_track_id", "subhaloes", "track_id"),
    ("external_subhaloes", "finder, snapshot", "external_snapshots", "finder, snapshot"),
    ("external_subhaloes", f"finder, {_HOST}", "external_hosts", f"finder, {_HOST}"),
    ("external_hosts", "finder, snapshot, central_subhalo_id", "external_subhaloes", _IMPORTED),
    ("external_particles external_links matches", _IMPORTED, "external_subhaloes", _IMPORTED),
    ("external_links", "finder, descendant_snapshot, descendant_subhalo_id", "external_subhaloes", _IMPORTED),
    ("orphan_cores", _SUBHALO, "orphans", _SUBHALO),
    ("measured property_definitions", "command_id", "commands", "command_id"),
]

_SUBHALOES_AT_ONCE = 500_000
_BYTES_FOR_ANY_CATALOGUE = 700_000_000
_BYTES_PER_TRACK = 700
_DAMAGE = (duckdb.IOException, duckdb.SerializationException)
_IN_BATCH = "BETWEEN $first AND $last"


class Check(NamedTuple):
    fault: str
    sql: str  # selects the keys of the offending rows


def all_checks() -> Iterator[Check]:
    for key, tables in _KEYS.items():
        for table in tables.split():
            repeated = f"SELECT {key} FROM {_batch_of(table, key)} GROUP BY ALL HAVING count(*) > 1"
            yield Check(f"{table}: repeated ({key})", repeated)
    for tables, columns, target, key in _REFERENCES:
        pairs = list(zip(columns.split(", "), key.split(", "), strict=True))
        same = " AND ".join(f"a.{a} = b.{b}" for a, b in pairs)
        named = " AND ".join(f"a.{a} {_IN_BATCH if b == 'snapshot' else 'NOT NULL'}" for a, b in pairs)
        for table in tables.split():
            dangling = f"{table} AS a ANTI JOIN (FROM {_batch_of(target, key)}) AS b ON {same} WHERE {named}"
            yield Check(f"{table}: ({columns}) not in {target}", f"SELECT {columns} FROM {dangling}")
    script = (SCHEMA / "checks.sql").read_text(encoding="utf-8")
    for fault, sql in re.findall(r"^-- (\w+: [^\n]+)\n(.*?);$", script, re.MULTILINE | re.DOTALL):
        yield Check(fault, sql)


def _batch_of(table: str, key: str) -> str:
    return f"{table} WHERE snapshot {_IN_BATCH}" if "snapshot" in key else table


def find_problems(path: PathLike) -> list[str]:
    """A line for each check that fails, with the number of cases and the first of them."""
    with reading(path) as connection:
        if missing := list(_missing_columns(connection)):
            return missing
        for name in outdated(connection):  # their rows must be sound all the same
            connection.execute(f"DROP VIEW temp.{name}")
        budget = MemoryBudget(connection)
        [n_tracks] = column(connection, "SELECT count(*) FROM catalogue.tracks")
        budget.allow_in_all(_BYTES_FOR_ANY_CATALOGUE + _BYTES_PER_TRACK * n_tracks)
        if damage := _first_damage(connection, path):
            return [damage]
        if stale := ", ".join(lagging(connection)):  # no fault of the file's, and its readers are told
            message = f"{path}: the last snapshot lacks {stale}.\nAdd them with hbt-db measure."
            warnings.warn(message, HbtWarning, stacklevel=3)
        batches = snapshot_ranges(connection)
        problems = [run_check(connection, check, batches) for check in all_checks()]
        problems += _index_problems(connection, path)
        budget.allow_in_all(_BYTES_FOR_ANY_CATALOGUE)  # NumPy needs the rest
        try:
            cases = list(faults_of_lists(connection))
        except (OSError, *_DAMAGE) as error:  # Arrow's stream hands on DuckDB's failure as an OSError
            return [_damaged("bound_particles", error, path)]
    for fault in (MISFIT, SHARED):
        problems.append(_described(fault, [case[1:] for case in cases if case[0] == fault]))
    return [problem for problem in problems if problem]


def _index_problems(connection: DuckDBPyConnection, path: PathLike) -> list[str | None]:
    """The stored index must be the one that the subhaloes, links and events give."""
    if not index_is_current(connection):
        return [missing_index_message(path)]
    for table in TREE_TABLES:
        connection.execute(f"CREATE TEMP TABLE {table} AS FROM catalogue.{table} LIMIT 0")
    try:
        update_trees(connection)
    except HbtError as error:
        return [f"links: {str(error).splitlines()[0]}"]
    problems = []
    for table, name in (("tracks", "tracks"), ("_stretches", "tree_nodes")):
        columns = ", ".join(declared_tables()[table].columns)
        rows = f"SELECT {columns} FROM catalogue.{table} UNION ALL SELECT {columns} FROM temp.{table}"
        unpaired = f"SELECT DISTINCT track_id FROM (FROM ({rows}) GROUP BY {columns} HAVING count(*) <> 2)"
        fault = f"{name}: not what subhaloes, links and events give"
        problems.append(_described(fault, _cases(connection, unpaired)))
    return problems


def _first_damage(connection: DuckDBPyConnection, path: PathLike) -> str | None:
    """DuckDB tests a block's checksum only when it reads the block, so read every value of every table."""
    tables = connection.execute(
        "SELECT schema_name, table_name FROM duckdb_tables() WHERE database_name = 'catalogue' ORDER BY ALL"
    ).fetchall()
    for schema, table in tables:
        is_lists = (schema, table) == ("main", "bound_particles")  # their own check reads the IDs
        columns = "* EXCLUDE (particle_ids)" if is_lists else "*"
        name = f"catalogue.{identifier(schema)}.{identifier(table)}"
        try:
            connection.execute(f"SELECT bit_xor(hash(COLUMNS({columns}))) FROM {name}")
        except _DAMAGE as error:
            return _damaged(table, error, path)  # after which DuckDB's answers cannot be trusted
    return None


def _damaged(table: str, error: Exception, path: PathLike) -> str:
    return f"{table}: damaged ({str(error).splitlines()[0]}). Copy {path} again, or trace the run anew."


def _missing_columns(connection: DuckDBPyConnection) -> Iterator[str]:
    stored = public_relations(connection, private=True)
    for table, declared in declared_tables().items():
        if table not in stored:
            yield f"{table}: the table has been dropped or renamed"
        elif absent := [name for name in declared.columns if name not in stored[table].columns]:
            yield f"{table}: dropped or renamed columns: {', '.join(absent)}"


def _without_added_columns(sql: str) -> str:
    """A column that a user has added must not be mistaken for one of a check's own names."""
    tables = [
        f"{table} AS NOT MATERIALIZED (SELECT {', '.join(map(identifier, declared.columns))} FROM {table})"
        for table, declared in declared_tables().items()
        if re.search(rf"\b{table}\b", sql)
    ]
    return f"WITH {', '.join(tables)} FROM ({sql})" if tables else sql


def snapshot_ranges(connection: DuckDBPyConnection) -> list[dict[str, int]]:
    """Values of $first and $last that leave out no number, not even one that was never traced."""
    edges = [-(2**31), *(batch[0] for batch in in_batches(connection, 0, _SUBHALOES_AT_ONCE)[1:]), 2**31]
    return [{"first": first, "last": following - 1} for first, following in pairwise(edges)]


def run_check(connection: DuckDBPyConnection, check: Check, batches: list[dict[str, int]]) -> str | None:
    sql = _without_added_columns(check.sql)
    chosen = batches if _IN_BATCH in sql else [{}]
    return _described(check.fault, [case for batch in chosen for case in _cases(connection, sql, batch)])


def _cases(
    connection: DuckDBPyConnection, sql: str, values: dict[str, int] | None = None
) -> list[tuple[int, str]]:
    """If the query finds rows: how many, and the first."""
    rows = connection.execute(f"SELECT *, count(*) OVER () FROM ({sql}) ORDER BY ALL LIMIT 1", values)
    names = [name for name, *_ in rows.description]
    return [
        (count, ", ".join(f"{name} = {value}" for name, value in zip(names, key, strict=False)))
        for *key, count in rows.fetchall()
    ]


def _described(fault: str, cases: list[tuple[int, str]]) -> str | None:
    return f"{fault}: {sum(count for count, _ in cases):,} found, such as {cases[0][1]}" if cases else None
