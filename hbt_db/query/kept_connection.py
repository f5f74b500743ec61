"""A connection that can stay open across a notebook's cells, and locks nobody out meanwhile."""

import threading
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any, Self

from duckdb import DuckDBPyConnection

from hbt_db.errors import UnknownNameError
from hbt_db.query.collecting import collect_sql
from hbt_db.query.result import Result
from hbt_db.query.statements import SqlParameters, callers_tables, users_failures
from hbt_db.store.connection import attached, reader_engine
from hbt_db.store.fetching import column

_USERS_TABLES = """
SELECT table_name FROM duckdb_tables() WHERE temporary UNION ALL
SELECT view_name FROM duckdb_views() WHERE temporary AND NOT internal AND comment IS NULL"""


class Connection:
    """What `Catalogue.connect` returns: a place for temporary tables, views, macros and data frames.

    It has the file open only while a statement runs. So it never stands in the way of `measure`,
    `add_property` or `trace`, and its next statement sees what they wrote.

    In a `with` block it gives DuckDB's own connection instead, with lazy relations and streaming. That one
    has the file open until the block ends, and closes then.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._engine = reader_engine()
        self._turn = threading.RLock()
        self._block: ExitStack | None = None

    def sql(self, statement: str, parameters: SqlParameters = None) -> Result:
        """Run SQL as `Catalogue.sql` does. What it makes with CREATE TEMP lasts until `close`."""
        frames, engine = callers_tables(statement), self._engine
        with self._turn, users_failures(self._path):
            hidden = column(engine, _USERS_TABLES)
            with nullcontext() if self._block else attached(engine, self._path):
                return collect_sql(engine, self._path, statement, parameters, frames, hidden)

    def register(self, name: str, table: Any) -> Self:
        """Name a data frame, an Arrow table or a `Result` for this connection's SQL, without a copy."""
        with self._turn, users_failures(self._path):
            self._engine.register(name, table)
        return self

    def unregister(self, name: str) -> Self:
        """Forget what `register` has named."""
        with self._turn, users_failures(self._path):
            self._engine.unregister(name)
        return self

    def close(self) -> None:
        """Drop the temporary tables, and free their memory."""
        with self._turn:
            self._engine.close()

    def __enter__(self) -> DuckDBPyConnection:
        with ExitStack() as block:
            block.callback(self.close)
            block.enter_context(attached(self._engine, self._path))
            self._block = block.pop_all()
        return self._engine.execute("SET python_enable_replacements = true")  # finds the user's data frames

    def __exit__(self, *failure: Any) -> None:
        assert self._block
        self._block.__exit__(*failure)

    def __getattr__(self, name: str) -> Any:
        advice = ""
        if hasattr(DuckDBPyConnection, name):
            advice = " DuckDB's own has; get that one by: with catalogue.connect() as connection:"
        raise UnknownNameError(f"This connection has no attribute {name!r}.{advice}")

    def __repr__(self) -> str:
        return f"<Connection to {self._path}>"
