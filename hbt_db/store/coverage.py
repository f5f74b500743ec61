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
from pathlib import Path
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.attaching import UNSOUND_OPTIMISERS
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


def outdated(connection: DuckDBPyConnection) -> list[str]:
    """The tables that have rows which no reader is given."""
    behind = f"""SELECT name FROM measured WHERE name IN {HISTORIES} GROUP BY name
                HAVING max(snapshot) < (SELECT max(snapshot) FROM snapshots) ORDER BY name"""
    return column(connection, behind)


def missing_index_message(path: str | os.PathLike[str]) -> str:
    state = (
        "it is still being traced" if running_trace(Path(path).expanduser()) else "its trace was cut short"
    )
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
    connection.execute(f"SET disabled_optimizers = '{UNSOUND_OPTIMISERS},statistics_propagation'")
    try:
        *_, (_, plan) = connection.execute(f"EXPLAIN (FORMAT json) {statement}", values).fetchall()
    except (duckdb.ProgrammingError, duckdb.NotSupportedError):  # running it will say what is wrong
        return []
    finally:
        connection.execute(f"SET disabled_optimizers = '{UNSOUND_OPTIMISERS}'")
    steps: list[dict[str, Any]] = []
    json.loads(plan, object_hook=steps.append)
    scans = [(step["Table"], step.get("Filters", [])) for step in steps if "Table" in step]
    return [(name.removeprefix("catalogue.main."), [f] if isinstance(f, str) else f) for name, f in scans]


@contextmanager
def guarded(connection: DuckDBPyConnection, path: Path) -> Iterator[None]:
    """Hide what is out of date behind temporary views, which views and macros find too."""
    refused = outdated(connection)
    lent = () if index_is_current(connection) else (*TREE_TABLES, *SITE_TABLES)
    index = _PrivateIndex(connection)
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
            connection.register(name, _LentTable(index, name))
        yield
    except duckdb.InvalidInputException as error:
        if _OUTDATED not in str(error):
            raise
        raise HbtError(str(error).removeprefix("Invalid Input Error: ")) from None
    finally:
        with suppress(duckdb.Error):
            index.close()
            for name in (*refused, *lent):
                connection.execute(f"DROP VIEW IF EXISTS temp.{name}")


class _PrivateIndex:
    """The index brought up to date in the temporary tables of a second connection."""

    def __init__(self, connection: DuckDBPyConnection) -> None:
        self._cursor = connection.cursor()
        self._cursor.execute("USE catalogue")
        self._turn = threading.Lock()
        self._tables: dict[str, Any] = {}

    def schema_of(self, name: str) -> Any:
        with self._turn:
            return self._cursor.execute(f"FROM catalogue.{name} LIMIT 0").to_arrow_table().schema

    def rows_of(self, name: str) -> Any:
        with self._turn:
            if name not in self._tables:
                tables, update = (
                    (TREE_TABLES, update_trees) if name in TREE_TABLES else (SITE_TABLES, extend_sites)
                )
                for table in tables:
                    self._cursor.execute(f"CREATE OR REPLACE TEMP TABLE {table} AS FROM catalogue.{table}")
                update(self._cursor)
                self._tables |= {table: self._cursor.table(table).to_arrow_table() for table in tables}
            return self._tables[name]

    def close(self) -> None:
        self._cursor.close()


class _LentTable:
    """An Arrow stream, whose rows DuckDB asks for only when a statement scans it."""

    def __init__(self, index: _PrivateIndex, name: str) -> None:
        self._index = index
        self._name = name

    def __arrow_c_schema__(self) -> Any:
        return self._index.schema_of(self._name).__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self._index.rows_of(self._name).__arrow_c_stream__(requested_schema)
