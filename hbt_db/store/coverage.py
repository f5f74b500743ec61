"""Which snapshots the derived tables cover. Every reader goes through this, so none gets an old answer.

The tree index notes its last snapshot in `_indexed`. A reader of a running or killed trace brings it up to
date for itself, when a statement first needs it. Everything that `measure` fills is recorded in `measured`.
"""

import json
import os
import re
import shlex
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.fetching import OURS, column, lack_of_particles
from hbt_db.store.index import TREE_TABLES, index_is_current, update_trees
from hbt_db.store.notice import running_trace
from hbt_db.store.sites import SITE_TABLES, extend_sites
from hbt_db.store.text import literal

# The tables that `measure` fills, and the version of each one's definition. Raise it when a column is added
# or changes meaning: `measure` then does the snapshots again, and no named query mixes the two.
DEFINITIONS = {
    "profiles": 1,
    "sizes": 2,
    "halo_properties": 2,
    "environments": 1,
    "galaxies": 2,
    "orphan_cores": 1,
    "infalls": 2,
    "passages": 2,
}
# Their rows tell how each orbit goes on, so all of them are out of date once the trace is extended.
HISTORIES = ("infalls", "passages")
_OPTIONAL_IN_OUR_VIEWS = {"orphan_cores"}
_OUTDATED = "the trace has changed since"
# Filters as DuckDB's plans print them. A scan with none that we can read asks for all our snapshots.
_ON_SNAPSHOT = re.compile(r"(?:optional: )?((?:snapshot|AND|OR|IN|[\d\s<>=!(),])+)")
_ON_FINDER = re.compile("finder='(.*)'")


def record(
    connection: DuckDBPyConnection, name: str, snapshots: Iterable[int], command_id: int, finder: str = OURS
) -> None:
    """Note that these snapshots are done, in the transaction that stores their rows."""
    key = [name, finder, list(snapshots)]
    connection.execute("DELETE FROM measured WHERE name = ? AND finder = ? AND snapshot IN ?", key)
    connection.execute(
        "INSERT INTO measured (name, finder, snapshot, command_id, definition) SELECT ?, ?, unnest(?), ?, ?",
        [*key, command_id, DEFINITIONS.get(name, 1)],
    )


def forget_last(connection: DuckDBPyConnection) -> None:
    """Forget what in the last snapshot depends on the next: before one is added, and after a rewind."""
    connection.execute(
        "UPDATE halo_properties SET m_retained = NULL WHERE snapshot = (SELECT max(snapshot) FROM snapshots)"
    )


def covered(connection: DuckDBPyConnection, name: str, finder: str = OURS) -> list[int]:
    """The snapshots that a reader may use, in order: those of the newest definition that is stored."""
    done = """SELECT snapshot FROM measured WHERE name = ? AND finder = ?
              QUALIFY definition = max(definition) OVER () ORDER BY snapshot"""
    return column(connection, done, [name, finder])


def up_to_date(connection: DuckDBPyConnection, name: str, finder: str = OURS) -> list[int]:
    """The snapshots that `measure` need not do again."""
    done = "SELECT snapshot FROM measured WHERE name = ? AND finder = ? AND definition = ? ORDER BY snapshot"
    return column(connection, done, [name, finder, DEFINITIONS.get(name, 1)])


def shortfall(
    connection: DuckDBPyConnection, path: Path, name: str, snapshot: int | None = None, finder: str = OURS
) -> str | None:
    """If the table lacks the snapshot, by default the last, the cause and the command that fills it."""
    if snapshot is None:
        [snapshot] = column(connection, "SELECT max(snapshot) FROM snapshots")
    done = covered(connection, name, finder)
    if snapshot in done or not column(connection, "SELECT 1 FROM subhaloes LIMIT 1"):
        return None
    if refusal := lack_of_particles(connection, path, name):
        return refusal
    whose = "its" if finder == OURS else f"{finder}'s"
    cause = f"{whose} {name} have not been measured"
    if done:
        cause += f" in snapshot {snapshot}, only in {describe_numbers(done)}"
    return f"{path}: {cause}.\nAdd them with: hbt-db measure {shlex.quote(str(path))}"


def require(
    connection: DuckDBPyConnection, path: Path, name: str, snapshot: int | None = None, finder: str = OURS
) -> None:
    if message := shortfall(connection, path, name, snapshot, finder):
        raise HbtError(message)


def lagging(connection: DuckDBPyConnection) -> list[str]:
    """The tables that have been measured, but not up to the last snapshot."""
    behind = f"""SELECT name FROM measured WHERE name[1] <> '_' AND finder = '{OURS}' GROUP BY name
                 HAVING max(snapshot) < (SELECT max(snapshot) FROM snapshots) ORDER BY name"""
    return column(connection, behind)


def outdated(connection: DuckDBPyConnection) -> list[str]:
    """The tables that have rows which no reader is given."""
    return [name for name in lagging(connection) if name in HISTORIES]


def missing_index_message(path: str | os.PathLike[str]) -> str:
    state = "it is still being traced" if running_trace(Path(path).expanduser()) else "it was cut short"
    return (
        f"{path}: {state}, so other DuckDB clients find no trees for its last snapshots.\n"
        f"They are stored at the end of: hbt-db trace RUN -o {shlex.quote(str(path))}"
    )


def measured_tables_named(connection: DuckDBPyConnection, select: str) -> list[str]:
    """Those that a SELECT names itself, by DuckDB's parser. One that reads `measured` looks after itself."""
    found = "SELECT lower(unnest(json_serialize_sql(?::VARCHAR) ->> '$..table_name'))"
    names = column(connection, found, [select])
    return [] if "measured" in names else [name for name in DEFINITIONS if name in names]


def warn_of_unmeasured(
    connection: DuckDBPyConnection, path: Path, statement: str, values: Any = None
) -> None:
    """SQL gets the rows that there are, as in any client. Their absence must not look like a finding."""
    for name, filters in _scans(connection, statement, values):
        if name in DEFINITIONS and (name not in _OPTIONAL_IN_OUR_VIEWS or name in statement.lower()):
            when = [found[1] for each in filters if (found := _ON_SNAPSHOT.fullmatch(each))] or ["true"]
            asked = column(connection, f"SELECT snapshot FROM snapshots WHERE ({') AND ('.join(when)})")
            finder = next((found[1] for each in filters if (found := _ON_FINDER.fullmatch(each))), OURS)
            lacking = set(asked).difference(covered(connection, name, finder))
            if lacking and (message := shortfall(connection, path, name, max(lacking), finder)):
                warnings.warn(message, HbtWarning, stacklevel=5)


def _scans(connection: DuckDBPyConnection, statement: str, values: Any) -> list[tuple[str, list[str]]]:
    """Each table that a statement reads, also through views and macros, with the filters of that scan."""
    if "/dev/" in statement:  # planning reads the start of a pipe, which can be read only once
        return [(name, []) for name in measured_tables_named(connection, statement)]
    # It would leave out a scan that can find nothing, and a filter that every stored row passes.
    [disabled] = column(connection, "SELECT current_setting('disabled_optimizers')")
    connection.execute(f"SET disabled_optimizers = '{disabled},statistics_propagation'")
    try:
        *_, (_, plan) = connection.execute(f"EXPLAIN (FORMAT json) {statement}", values).fetchall()
    except (duckdb.ProgrammingError, duckdb.NotSupportedError):  # running it will say what is wrong
        return []
    finally:
        connection.execute(f"SET disabled_optimizers = '{disabled}'")
    steps: list[dict[str, Any]] = []
    json.loads(plan, object_hook=steps.append)
    scans = [(step["Table"], step.get("Filters", [])) for step in steps if "Table" in step]
    return [(name.removeprefix("catalogue.main."), [f] if isinstance(f, str) else f) for name, f in scans]


@contextmanager
def guarded(connection: DuckDBPyConnection, path: Path) -> Iterator[None]:
    """Hide what is out of date behind temporary views, which views and macros find too."""
    refused = outdated(connection)
    lent = () if index_is_current(connection) else (*TREE_TABLES, *SITE_TABLES)
    private, turn, built = connection.cursor(), threading.Lock(), dict[str, Any]()
    try:
        for name in refused:
            message = (
                f"{path}: its {name} were measured up to snapshot {covered(connection, name)[-1]}, and "
                f"{_OUTDATED}.\nBring them up to date with: hbt-db measure {shlex.quote(str(path))}"
            )
            # A row of NULLs, since DuckDB would not evaluate the condition for an empty table.
            connection.execute(
                f"CREATE TEMP VIEW {name} AS SELECT stored.* FROM (SELECT 1) "
                f"LEFT JOIN catalogue.{name} AS stored ON true WHERE (SELECT error({literal(message)}))"
            )
        for name in lent:
            connection.register(name, _LentTable(name, private, turn, built))
        yield
    except duckdb.InvalidInputException as error:
        if _OUTDATED not in str(error):
            raise
        raise HbtError(str(error).removeprefix("Invalid Input Error: ")) from None
    finally:
        with suppress(duckdb.Error):
            private.close()
            for name in (*refused, *lent):
                connection.execute(f"DROP VIEW IF EXISTS temp.{name}")


@dataclass
class _LentTable:
    """A table of the index as an Arrow stream, whose rows DuckDB asks for only when a statement scans it."""

    name: str
    private: DuckDBPyConnection  # a second connection, in whose temporary tables the index is completed
    turn: threading.Lock
    built: dict[str, Any]

    def __arrow_c_schema__(self) -> Any:
        with self.turn:
            nothing = self.private.execute(f"USE catalogue; FROM catalogue.{self.name} LIMIT 0")
            return nothing.to_arrow_table().schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        tables, update = (
            (TREE_TABLES, update_trees) if self.name in TREE_TABLES else (SITE_TABLES, extend_sites)
        )
        with self.turn:
            if self.name not in self.built:
                for table in tables:
                    self.private.execute(f"CREATE OR REPLACE TEMP TABLE {table} AS FROM catalogue.{table}")
                update(self.private)
                self.built |= {table: self.private.table(table).to_arrow_table() for table in tables}
            return self.built[self.name].__arrow_c_stream__(requested_schema)
