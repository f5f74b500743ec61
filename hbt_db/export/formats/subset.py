"""Selected forests and snapshots as a catalogue of their own, fit to be published."""

import json
import os
from pathlib import Path

from duckdb import DuckDBPyConnection

from hbt_db.export.job import Job
from hbt_db.export.selection import NO_ROWS, owner_of, select_rows, selected
from hbt_db.store import coverage
from hbt_db.store.connection import recorded, transaction
from hbt_db.store.fetching import in_list
from hbt_db.store.histories import begin_history, store_history
from hbt_db.store.index import rebuild_index
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.schema.relations import public_relations
from hbt_db.store.text import identifier, literal

_LISTS_AT_ONCE = 2048

_COLUMNS = """
SELECT column_name, data_type, comment, is_nullable FROM duckdb_columns()
WHERE table_name = ? AND database_name = 'catalogue' AND schema_name = 'main' ORDER BY column_index
"""

_TRACKS = """
CREATE TEMP TABLE subset_tracks AS
SELECT track_id, min(snapshot) AS first_snapshot FROM subhaloes WHERE {} GROUP BY ALL
"""
_IS_KEPT = "IN (SELECT track_id FROM subset_tracks)"

# The whole history of the selected forests, from which links are led over the snapshots that are left out.
_HISTORY = {
    "all_nodes": "SELECT snapshot, track_id AS subhalo_id, track_id FROM subhaloes WHERE {forests}",
    "all_mergers": """
        SELECT track_id, descendant_snapshot, descendant_track_id,
               track_id IN (SELECT track_id FROM events WHERE kind = 'sinking') AS sank
        FROM links WHERE kind = 'merger' AND {forests}""",
    "all_splinters": """
        SELECT snapshot, track_id, descendant_snapshot, descendant_track_id
        FROM links WHERE kind = 'splinter' AND {forests}""",
}
_ORPHAN_RULE = """
SELECT parameters[1], macro_definition FROM duckdb_functions()
WHERE function_name = 'orphan_survives' AND database_name = 'catalogue' LIMIT 1
"""


def write(job: Job, child: DuckDBPyConnection) -> None:
    parent, summary = job.connection, job.summary
    select_rows(job)
    MemoryBudget(child).allow_spilling(MemoryBudget(parent).most_bytes)
    parent.execute(_TRACKS.format(selected(job, "subhaloes", ["snapshot", "track_id"])))
    parent.execute("SET arrow_large_buffer_size = true")
    # Orbits run between neighbouring snapshots.
    unfit = list(coverage.HISTORIES if summary.snapshots else coverage.outdated(parent))
    tables = [name for name, relation in public_relations(parent).items() if relation.is_table]
    tables += ["_orbit_anchors"] if unfit else ["_orbit_anchors", "_orbit_events"]  # the rest are made anew
    left_out = []
    for table in job.display.over([name for name in tables if name != "events" or not summary.snapshots]):
        if (table in unfit or not _copy(job, child, table)) and parent.table(identifier(table)).limit(1):
            left_out.append(table)
    child.execute("DELETE FROM measured WHERE name IN ?", [unfit])
    if summary.snapshots:
        begin_history(child)
        for table, sql in _HISTORY.items():
            _transfer(parent, child, table, sql.format(forests=selected(job, "links", ["track_id"])))
        store_history(child)
    _forget_paths(child, job.catalogue)
    _record(job, child)
    if left_out:
        summary.notes.append(f"Left out, since they do not fit the selection: {', '.join(left_out)}.")
    if not job.options.takes_all_forests:
        summary.notes.append("These forests are no fair sample of the volume, so its densities are NULL.")


def _copy(job: Job, child: DuckDBPyConnection, table: str) -> bool:
    """A reference to a track or a host that is left out becomes NULL, or else takes its row with it."""
    columns = {name: about for name, *about in job.connection.execute(_COLUMNS, [table]).fetchall()}
    tests, owner, snapshots = [selected(job, table, columns)], owner_of(columns), job.summary.snapshots
    if tests == [NO_ROWS]:
        return False
    values = {name: identifier(name) for name in columns}
    for name, (_, _, is_nullable) in columns.items():
        if name == "descendant_snapshot" and snapshots:
            tests.append(f"{name} {in_list(snapshots)}")
        elif name.endswith("_track_id") and name != owner and is_nullable:
            values[name] = f"CASE WHEN {values[name]} {_IS_KEPT} THEN {values[name]} END"
        elif name.endswith("_track_id") and name != owner:
            tests.append(f"{values[name]} {_IS_KEPT}")
    if table == "orphans":
        hosts = f"SELECT (snapshot, host_id) FROM hosts WHERE {selected(job, 'hosts', ['central_track_id'])}"
        values["host_id"] = f"CASE WHEN (snapshot, host_id) IN ({hosts}) THEN host_id END"
    if owner and snapshots:  # an orphan may have no subhalo in these snapshots
        since = "AND first_snapshot <= r.snapshot" if "snapshot" in columns else ""
        is_known = f"EXISTS (FROM subset_tracks AS t WHERE t.track_id = r.{owner} {since})"
        tests.append(f"(r.{owner} IS NULL OR {is_known})")
    # The user's own tables and columns, and those of a converted finder, are new to the child.
    target = identifier(table)
    declared = ", ".join(f"{identifier(name)} {kind}" for name, (kind, *_) in columns.items())
    present = [name for name, *_ in child.execute(_COLUMNS, [table]).fetchall()]
    child.execute(f"CREATE TABLE IF NOT EXISTS {target} ({declared})")
    for name, (kind, comment, _) in columns.items():
        if name not in present:
            child.execute(f"ALTER TABLE {target} ADD COLUMN IF NOT EXISTS {identifier(name)} {kind}")
            child.execute(f"COMMENT ON COLUMN {target}.{identifier(name)} IS {literal(comment)}")
    listed = ", ".join(f"{value} AS {identifier(name)}" for name, value in values.items())
    _transfer(job.connection, child, table, f"SELECT {listed} FROM {target} AS r WHERE {' AND '.join(tests)}")
    return True


def _transfer(parent: DuckDBPyConnection, child: DuckDBPyConnection, table: str, sql: str) -> None:
    # A join may shuffle rows, and a snapshot's must lie together; lists are too long to sort.
    found = parent.sql(sql).columns
    order = " ORDER BY snapshot" if "snapshot" in found and "particle_ids" not in found else ""
    child.register("parent_rows", parent.execute(sql + order).to_arrow_reader(_LISTS_AT_ONCE))
    child.execute(f"INSERT INTO {identifier(table)} BY NAME FROM parent_rows")
    child.unregister("parent_rows")


def _record(job: Job, child: DuckDBPyConnection) -> None:
    """Its parent and its selection, and the rule for orphans, which the owner may have replaced."""
    [(last, when)] = job.connection.execute("SELECT max(command_id), max(started) FROM commands").fetchall()
    record = {"parent": job.catalogue.name, "parent_commands": last, "parent_changed": when}
    record |= job.options.selection | {"snapshots": job.summary.snapshots}
    [(name, rule)] = job.connection.execute(_ORPHAN_RULE).fetchall()
    with transaction(child), recorded(child, "export", record):
        child.execute(f"CREATE OR REPLACE MACRO orphan_survives({identifier(name)}) AS {rule}")
        child.execute(
            "UPDATE simulation SET selection = ?, resolved_volume = CASE WHEN ? THEN resolved_volume END",
            [json.dumps(record, default=str), job.options.takes_all_forests],
        )
        rebuild_index(child)


def _forget_paths(child: DuckDBPyConnection, catalogue: Path) -> None:
    """In the records of commands they become null, and in warnings only their last part is left."""
    paths = {str(catalogue.absolute()), str(catalogue.resolve())}
    for number, *texts in child.execute("SELECT command_id, settings, inputs FROM commands").fetchall():
        for record in (records := [json.loads(text) for text in texts]):
            for name, value in record.items():
                if isinstance(value, str) and os.sep in value and not name.endswith("_unit"):
                    paths.add(value)
                    record[name] = None
        update = "UPDATE commands SET settings = ?, inputs = ? WHERE command_id = ?"
        child.execute(update, [*map(json.dumps, records), number])
    for path in sorted(paths, key=len, reverse=True):
        child.execute("UPDATE warnings SET message = replace(message, ?, ?)", [path, Path(path).name])
