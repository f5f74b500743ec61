"""Keys, references and invariants. The tables declare none, which would slow every write; SQL tests them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.resources import SCHEMA
from hbt_db.store.batches import snapshot_batches
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.coverage import missing_index_message, outdated
from hbt_db.store.index import index_is_current
from hbt_db.store.schema.added_columns import our_columns
from hbt_db.store.text import identifier

_SUBHALO = "snapshot, track_id"
_HOST = "snapshot, host_id"
_IMPORTED = "finder, snapshot, subhalo_id"
_MEASURED = ("halo_properties", "galaxies", "properties")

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
    *((table, _SUBHALO) for table in _MEASURED),
    ("star_births", "particle_id"),
    ("infalls", "track_id, host_track_id, number"),
    ("passages", "track_id, host_track_id, kind, time"),
    *((table, _SUBHALO) for table in ("orphan_cores", "_orbit_anchors")),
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
    ("subhaloes", _SUBHALO, "sources", _SUBHALO),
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
    *((table, _SUBHALO, "subhaloes", _SUBHALO) for table in (*_MEASURED, "star_births")),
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

_IDS_PER_BATCH = 4_000_000


@dataclass(frozen=True)
class Check:
    fault: str
    sql: str  # selects the keys of the offending rows

    @property
    def needs_index(self) -> bool:
        return bool(re.search(r"\b(tracks|tree_nodes)\b", self.sql))


def all_checks() -> Iterator[Check]:
    for table, key in _KEYS:
        yield Check(
            f"{table}: repeated ({key})", f"SELECT {key} FROM {table} GROUP BY ALL HAVING count(*) > 1"
        )
    for table, columns, target, key in _REFERENCES:
        pairs = list(zip(columns.split(", "), key.split(", "), strict=True))
        yield Check(
            f"{table}: ({columns}) not in {target}",
            f"SELECT {columns} FROM {table} AS a ANTI JOIN {target} AS b "
            f"ON {' AND '.join(f'a.{ours} = b.{theirs}' for ours, theirs in pairs)} "
            f"WHERE {' AND '.join(f'a.{ours} IS NOT NULL' for ours, _ in pairs)}",
        )
    script = (SCHEMA / "checks.sql").read_text(encoding="utf-8")
    for fault, sql in re.findall(r"^-- (\w+: [^\n]+)\n(.*?);$", script, re.MULTILINE | re.DOTALL):
        yield Check(fault, sql)


def find_problems(path: PathLike) -> list[str]:
    """A line for each check that fails, with the number of cases and the first of them."""
    with reading(path) as connection:
        if unreadable := list(_unreadable_tables(connection, path)):
            return unreadable
        if missing := list(_missing_columns(connection)):
            return missing
        unindexed = not index_is_current(connection)
        for name in outdated(connection):
            connection.execute(f"DROP VIEW temp.{name}")
        problems = [
            problem
            for check in all_checks()
            if not (unindexed and check.needs_index) and (problem := run_check(connection, check))
        ]
    return [*problems, missing_index_message(path)] if unindexed else problems


def _unreadable_tables(connection: DuckDBPyConnection, path: PathLike) -> Iterator[str]:
    """DuckDB tests a block's checksum only when it reads the block, so read every value of every table."""
    tables = connection.execute(
        "SELECT schema_name, table_name FROM duckdb_tables() WHERE database_name = 'catalogue' ORDER BY ALL"
    ).fetchall()
    for schema, table in tables:
        try:
            connection.execute(
                f"SELECT bit_xor(hash(COLUMNS(*))) FROM catalogue.{identifier(schema)}.{identifier(table)}"
            )
        except (duckdb.IOException, duckdb.SerializationException) as error:
            cause = str(error).splitlines()[0]
            yield f"{table}: damaged ({cause}). Copy {path} again, or trace the run anew."
            return  # after such a failure DuckDB's further answers cannot be trusted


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


def run_check(connection: DuckDBPyConnection, check: Check) -> str | None:
    count, example = 0, None
    # Taken whole, every particle of the run would spill at once.
    batches = snapshot_batches(connection, "n_bound", _IDS_PER_BATCH) if "$snapshots" in check.sql else [""]
    for sql in (check.sql.replace("$snapshots", batch) for batch in batches):
        rows = connection.sql(
            f"SELECT *, count(*) OVER () FROM ({_without_added_columns(sql)}) ORDER BY ALL LIMIT 1"
        )
        for *key, n in rows.fetchall():
            count += n
            example = example or ", ".join(f"{c} = {v}" for c, v in zip(rows.columns, key, strict=False))
    return f"{check.fault}: {count:,} found, such as {example}" if count else None
