"""Keys, references and invariants. The tables declare none, which would slow every write; SQL tests them."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.resources import SCHEMA
from hbt_db.store.batches import in_batches
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.coverage import missing_index_message, outdated
from hbt_db.store.fetching import OURS, column
from hbt_db.store.index import TREE_TABLES, index_is_current, update_trees
from hbt_db.store.list_checks import MISFIT, SHARED, faults_of_lists
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.schema.added_columns import our_columns
from hbt_db.store.text import identifier

_SUBHALO = "snapshot, track_id"
_HOST = "snapshot, host_id"
_IMPORTED = "finder, snapshot, subhalo_id"
_BY_SUBHALO = ("halo_properties", "galaxies", "properties", "environments", "finder_columns")

_KEYS = [
    ("commands", "command_id"),
    ("snapshots", "snapshot"),
    ("hosts", _HOST),
    *((table, _SUBHALO) for table in ("subhaloes", "sources", "bound_particles", "orphans")),
    ("sat_of_sat", "snapshot, track_id, levels"),
    ("links", "snapshot, track_id, descendant_track_id, kind"),
    ("events", "snapshot, track_id, kind, other_track_id"),
    ("tracks", "track_id"),
    ("external_snapshots", "finder, snapshot"),
    ("external_hosts", "finder, snapshot, host_id"),
    *((table, _IMPORTED) for table in ("external_subhaloes", "external_particles", "sizes")),
    ("external_links", f"{_IMPORTED}, descendant_subhalo_id, kind"),
    ("matches", "finder, snapshot, side, track_id, subhalo_id"),
    ("profiles", f"{_IMPORTED}, bin"),
    ("measured", "name, finder, snapshot"),
    *((table, _SUBHALO) for table in _BY_SUBHALO),
    ("star_births", "particle_id"),
    ("infalls", "track_id, host_track_id, number"),
    ("passages", "track_id, host_track_id, kind, time"),
    *((table, _SUBHALO) for table in ("orphan_cores", "_orbit_anchors", "_last_cores")),
    ("property_definitions", "name"),
]

# (table, its columns, the table they name a row of, that table's columns). A NULL names nothing.
_REFERENCES = [
    *(
        (table, "snapshot", "snapshots", "snapshot")
        for table in ("hosts", "subhaloes", "orphans", "events", "external_snapshots")
    ),
    *((table, _HOST, "hosts", _HOST) for table in ("subhaloes", "orphans")),
    *(
        (table, _SUBHALO, "subhaloes", _SUBHALO)
        for table in ("sources", "bound_particles", "sat_of_sat", "links", "matches")
    ),
    ("links", "descendant_snapshot, descendant_track_id", "subhaloes", _SUBHALO),
    ("orphans", "snapshot, carrier_track_id", "subhaloes", _SUBHALO),
    ("events", "track_id", "subhaloes", "track_id"),
    ("events", "other_track_id", "subhaloes", "track_id"),
    ("external_subhaloes", "finder, snapshot", "external_snapshots", "finder, snapshot"),
    ("external_subhaloes", f"finder, {_HOST}", "external_hosts", f"finder, {_HOST}"),
    ("external_hosts", "finder, snapshot, central_subhalo_id", "external_subhaloes", _IMPORTED),
    *(
        (table, _IMPORTED, "external_subhaloes", _IMPORTED)
        for table in ("external_particles", "external_links", "matches")
    ),
    ("external_links", "finder, descendant_snapshot, descendant_subhalo_id", "external_subhaloes", _IMPORTED),
    *((table, _SUBHALO, "subhaloes", _SUBHALO) for table in (*_BY_SUBHALO, "star_births")),
    ("measured", "snapshot", "snapshots", "snapshot"),
    *(
        (table, track, "subhaloes", "track_id")
        for table in ("infalls", "passages")
        for track in ("track_id", "host_track_id")
    ),
    ("orphan_cores", _SUBHALO, "orphans", _SUBHALO),
    ("_orbit_anchors", _SUBHALO, "subhaloes", _SUBHALO),
    *((table, "command_id", "commands", "command_id") for table in ("measured", "property_definitions")),
]

_SUBHALOES_AT_ONCE = 500_000
_BYTES_FOR_ANY_CATALOGUE = 700_000_000
_BYTES_PER_TRACK = 700
_DAMAGE = (duckdb.IOException, duckdb.SerializationException)
_IN_BATCH = "BETWEEN $first AND $last"


@dataclass(frozen=True)
class Check:
    fault: str
    sql: str  # selects the keys of the offending rows


def all_checks() -> Iterator[Check]:
    for table, key in _KEYS:
        batch = f"WHERE snapshot {_IN_BATCH}" if "snapshot" in key else ""
        yield Check(
            f"{table}: repeated ({key})",
            f"SELECT {key} FROM {table} {batch} GROUP BY ALL HAVING count(*) > 1",
        )
    for table, columns, target, key in _REFERENCES:
        pairs = list(zip(columns.split(", "), key.split(", "), strict=True))
        conditions = [
            f"a.{ours} {_IN_BATCH if theirs == 'snapshot' else 'NOT NULL'}" for ours, theirs in pairs
        ]
        batch = f"WHERE snapshot {_IN_BATCH}" if "snapshot" in key else ""
        yield Check(
            f"{table}: ({columns}) not in {target}",
            f"SELECT {columns} FROM {table} AS a ANTI JOIN (FROM {target} {batch}) AS b "
            f"ON {' AND '.join(f'a.{ours} = b.{theirs}' for ours, theirs in pairs)} "
            f"WHERE {' AND '.join(conditions)}",
        )
    script = (SCHEMA / "checks.sql").read_text(encoding="utf-8")
    for fault, sql in re.findall(r"^-- (\w+: [^\n]+)\n(.*?);$", script, re.MULTILINE | re.DOTALL):
        yield Check(fault, sql)


def find_problems(path: PathLike) -> list[str]:
    """A line for each check that fails, with the number of cases and the first of them."""
    with reading(path) as connection:
        if missing := list(_missing_columns(connection)):
            return missing
        for name in outdated(connection):  # their rows must be sound all the same
            connection.execute(f"DROP VIEW temp.{name}")
        budget = MemoryBudget(connection)
        [n_tracks] = column(connection, "SELECT count(*) FROM catalogue.tracks")
        budget.allow_in_all(min(budget.most_bytes, _BYTES_FOR_ANY_CATALOGUE + _BYTES_PER_TRACK * n_tracks))
        if unreadable := list(_unreadable_tables(connection, path)):
            return unreadable
        _warn_of_stale_coverage(connection, Path(path))
        batches = snapshot_ranges(connection)
        problems = [run_check(connection, check, batches) for check in all_checks()]
        problems += (
            _index_problems(connection) if index_is_current(connection) else [missing_index_message(path)]
        )
        budget.allow_in_all(min(budget.most_bytes, _BYTES_FOR_ANY_CATALOGUE))  # NumPy needs the rest
        try:
            cases = list(faults_of_lists(connection))
        except (OSError, *_DAMAGE) as error:  # Arrow's stream hands on DuckDB's failure as an OSError
            return [_damaged("bound_particles", error, path)]
    problems += [
        _described(fault, [case[1:] for case in cases if case[0] == fault]) for fault in (MISFIT, SHARED)
    ]
    return [problem for problem in problems if problem]


def _warn_of_stale_coverage(connection: DuckDBPyConnection, path: Path) -> None:
    """The file is sound, and readers are told too, so this is no problem of the check's."""
    stale = column(
        connection,
        """SELECT DISTINCT name FROM measured WHERE name[1] <> '_' AND finder = ? GROUP BY name
           HAVING max(snapshot) < (SELECT max(snapshot) FROM snapshots) ORDER BY name""",
        [OURS],
    )
    if stale:
        message = f"{path}: the last snapshot lacks {', '.join(stale)}.\nAdd them with hbt-db measure."
        warnings.warn(message, HbtWarning, stacklevel=4)


def _index_problems(connection: DuckDBPyConnection) -> list[str | None]:
    """The stored index must be the one that the subhaloes, links and events give."""
    for table in TREE_TABLES:
        connection.execute(f"CREATE TEMP TABLE {table} AS FROM catalogue.{table} LIMIT 0")
    try:
        update_trees(connection)
    except HbtError as error:
        return [f"links: {str(error).splitlines()[0]}"]
    problems = []
    for table, name in (("tracks", "tracks"), ("_stretches", "tree_nodes")):
        columns = ", ".join(our_columns()[table])
        rows = f"SELECT {columns} FROM catalogue.{table} UNION ALL SELECT {columns} FROM temp.{table}"
        unpaired = f"SELECT DISTINCT track_id FROM (FROM ({rows}) GROUP BY {columns} HAVING count(*) <> 2)"
        problems.append(
            _described(f"{name}: not what subhaloes, links and events give", _cases(connection, unpaired))
        )
    return problems


def _unreadable_tables(connection: DuckDBPyConnection, path: PathLike) -> Iterator[str]:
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
            yield _damaged(table, error, path)
            return  # after such a failure DuckDB's further answers cannot be trusted


def _damaged(table: str, error: Exception, path: PathLike) -> str:
    return f"{table}: damaged ({str(error).splitlines()[0]}). Copy {path} again, or trace the run anew."


def _missing_columns(connection: DuckDBPyConnection) -> Iterator[str]:
    for table, columns in our_columns().items():
        try:
            present = connection.sql(f"FROM {table}").columns
        except duckdb.CatalogException:
            yield f"{table}: the table has been dropped or renamed"
            continue
        if absent := [name for name in columns if name not in present]:
            yield f"{table}: dropped or renamed columns: {', '.join(absent)}"


def _without_added_columns(sql: str) -> str:
    """A column that a user has added must not be mistaken for one of a check's own names."""
    tables = [
        f"{table} AS NOT MATERIALIZED (SELECT {', '.join(map(identifier, columns))} FROM {table})"
        for table, columns in our_columns().items()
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
