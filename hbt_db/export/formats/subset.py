"""Selected forests and snapshots as a catalogue of their own, fit to be published."""

import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.export.keys import NO_ROWS, Keys, owner_of
from hbt_db.store import coverage
from hbt_db.store.commands import begin_command, finish_command
from hbt_db.store.connection import transaction
from hbt_db.store.fetching import column, in_list
from hbt_db.store.histories import begin_history, derive_events, links_among
from hbt_db.store.index import rebuild_index
from hbt_db.store.schema.relations import public_relations
from hbt_db.store.text import identifier, literal

_LISTS_AT_ONCE = 2048
_ORBIT_TABLES = ("_orbit_anchors", "_orbit_events")  # the other private tables are made anew, or not needed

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
_BRIDGES = f"""
INSERT INTO links BY NAME SELECT * EXCLUDE (subhalo_id, descendant_subhalo_id)
FROM ({links_among("SELECT snapshot, snapshot AS source_snapshot FROM snapshots")})
ANTI JOIN links USING (snapshot, track_id, descendant_track_id, kind) ORDER BY descendant_snapshot, track_id
"""


@dataclass(frozen=True)
class Subset:
    parent: DuckDBPyConnection
    child: DuckDBPyConnection
    keys: Keys

    def write(self, catalogue: Path, selection: dict[str, Any], advance: Callable[[], None]) -> list[str]:
        """Return the tables whose rows were left out."""
        self.parent.execute(_TRACKS.format(self.keys.condition("subhaloes", ["snapshot", "track_id"])))
        self.parent.execute("SET arrow_large_buffer_size = true")
        # Orbits run between neighbouring snapshots.
        unfit = coverage.HISTORIES if self.keys.snapshots is not None else coverage.outdated(self.parent)
        tables = [name for name, relation in public_relations(self.parent).items() if relation.is_table]
        left_out = []
        for table in (*tables, *_ORBIT_TABLES):
            is_unfit = table in unfit or (table == "_orbit_events" and bool(unfit))
            is_derived = table == "events" and self.keys.snapshots is not None
            if not is_derived and (is_unfit or not self._copy(table)):
                left_out += (
                    [table]
                    if column(self.parent, f"SELECT 1 FROM catalogue.{identifier(table)} LIMIT 1")
                    else []
                )
            advance()
        self.child.execute("DELETE FROM measured WHERE name IN ?", [list(unfit)])
        if self.keys.snapshots is not None:
            self._bridge_snapshots()
        _forget_paths(self.child, catalogue)
        [(last_command, last_changed)] = self.parent.execute(
            "SELECT max(command_id), max(started) FROM commands"
        ).fetchall()
        record = {
            "parent": catalogue.name,
            "parent_commands": last_command,
            "parent_changed": last_changed,
        } | selection
        with transaction(self.child):
            command_id = begin_command(self.child, "export", {}, record)
            self._copy_orphan_rule()
            self.child.execute(
                "UPDATE simulation SET selection = ?, resolved_volume = CASE WHEN ? THEN resolved_volume END",
                [json.dumps(record, default=str), self.keys.has_all_forests],
            )
            rebuild_index(self.child)
            finish_command(self.child, command_id, {})
        return [table for table in left_out if not table.startswith("_")]

    def _copy(self, table: str) -> bool:
        """A reference to a track or a host that is left out becomes NULL, or else takes its row with it."""
        columns = {name: about for name, *about in self.parent.execute(_COLUMNS, [table]).fetchall()}
        tests, owner = [self.keys.condition(table, columns)], owner_of(columns)
        if tests == [NO_ROWS]:
            return False
        values = {name: identifier(name) for name in columns}
        for name, (_, _, is_nullable) in columns.items():
            if name == "descendant_snapshot" and self.keys.snapshots is not None:
                tests.append(f"{name} {in_list(self.keys.snapshots)}")
            elif name.endswith("_track_id") and name != owner and is_nullable:
                values[name] = f"CASE WHEN {values[name]} {_IS_KEPT} THEN {values[name]} END"
            elif name.endswith("_track_id") and name != owner:
                tests.append(f"{values[name]} {_IS_KEPT}")
        if table == "orphans":
            is_kept = self.keys.condition("hosts", ["central_track_id"])
            hosts = f"SELECT (snapshot, host_id) FROM hosts WHERE {is_kept}"
            values["host_id"] = f"CASE WHEN (snapshot, host_id) IN ({hosts}) THEN host_id END"
        if owner and self.keys.snapshots is not None:  # an orphan may have no subhalo in these snapshots
            since = "AND first_snapshot <= r.snapshot" if "snapshot" in columns else ""
            is_known = f"EXISTS (FROM subset_tracks AS t WHERE t.track_id = r.{owner} {since})"
            tests.append(f"(r.{owner} IS NULL OR {is_known})")
        self._declare(table, columns)
        selected = ", ".join(f"{value} AS {identifier(name)}" for name, value in values.items())
        self._transfer(table, f"SELECT {selected} FROM {identifier(table)} AS r WHERE {' AND '.join(tests)}")
        return True

    def _declare(self, table: str, columns: dict[str, list[Any]]) -> None:
        """Add the user's own tables and columns, and those of a converted finder."""
        present = [name for name, *_ in self.child.execute(_COLUMNS, [table]).fetchall()]
        if not present:
            declared = ", ".join(f"{identifier(name)} {kind}" for name, (kind, *_) in columns.items())
            self.child.execute(f"CREATE TABLE {identifier(table)} ({declared})")
        for name, (kind, comment, _) in columns.items():
            if name not in present:
                self.child.execute(
                    f"ALTER TABLE {identifier(table)} ADD COLUMN IF NOT EXISTS {identifier(name)} {kind};"
                    f"COMMENT ON COLUMN {identifier(table)}.{identifier(name)} IS {literal(comment)}"
                )

    def _transfer(self, table: str, sql: str) -> None:
        # A join may shuffle rows, and a snapshot's must lie together; lists are too long to sort.
        found = self.parent.sql(sql).columns
        order = " ORDER BY snapshot" if "snapshot" in found and "particle_ids" not in found else ""
        self.child.register("parent_rows", self.parent.execute(sql + order).to_arrow_reader(_LISTS_AT_ONCE))
        self.child.execute(f"INSERT INTO {identifier(table)} BY NAME FROM parent_rows")
        self.child.unregister("parent_rows")

    def _bridge_snapshots(self) -> None:
        begin_history(self.child)
        for table, sql in _HISTORY.items():
            self._transfer(table, sql.format(forests=self.keys.condition("links", ["track_id"])))
        self.child.execute(_BRIDGES)
        derive_events(self.child)

    def _copy_orphan_rule(self) -> None:
        """The catalogue's owner may have replaced it."""
        [(name, rule)] = self.parent.execute(
            """SELECT parameters[1], macro_definition FROM duckdb_functions()
               WHERE function_name = 'orphan_survives' AND database_name = 'catalogue' LIMIT 1"""
        ).fetchall()
        self.child.execute(f"CREATE OR REPLACE MACRO orphan_survives({identifier(name)}) AS {rule}")


def _forget_paths(connection: DuckDBPyConnection, catalogue: Path) -> None:
    """In the records of commands they become null, and in warnings only their last part is left."""
    paths = {str(catalogue.absolute()), str(catalogue.resolve())}
    for command_id, *records in connection.execute(
        "SELECT command_id, settings, inputs FROM commands"
    ).fetchall():
        for record in (parsed := [json.loads(text) for text in records]):
            for name in list(_names_of_paths(record)):
                paths.add(record[name])
                record[name] = None
        connection.execute(
            "UPDATE commands SET settings = ?, inputs = ? WHERE command_id = ?",
            [*map(json.dumps, parsed), command_id],
        )
    for path in sorted(paths, key=len, reverse=True):
        connection.execute("UPDATE warnings SET message = replace(message, ?, ?)", [path, Path(path).name])


def _names_of_paths(record: dict[str, Any]) -> Iterator[str]:
    for name, value in record.items():
        if isinstance(value, str) and os.sep in value and not name.endswith("_unit"):
            yield name
