"""A connection that can stay open across a notebook's cells, and locks nobody out meanwhile."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError, UnknownNameError
from hbt_db.query.arguments import callers_tables, lent_tables
from hbt_db.query.collecting import collect_sql
from hbt_db.query.result import Result
from hbt_db.query.running import SqlParameters, prepare_sql, users_failures
from hbt_db.store.connection import attached, reader_engine


class Connection:
    """What `Catalogue.connect` returns: a place for temporary tables, views, macros and data frames.

    It has the file open only while a statement runs. So it never stands in the way of `measure`,
    `add_property` or `trace`, and its next statement sees what they wrote.

    In a `with` block it gives DuckDB's own connection instead, with lazy relations and streaming. That one
    has the file open until the block ends, and closes then.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._engine: DuckDBPyConnection | None = reader_engine()
        self._turn = threading.RLock()
        self._block: ExitStack | None = None

    def sql(self, statement: str, parameters: SqlParameters = None) -> Result:
        """Run SQL as `Catalogue.sql` does. What it makes with CREATE TEMP lasts until `close`."""
        with self._file_open() as connection, lent_tables(connection, callers_tables(statement)):
            temporary = connection.execute(
                "SELECT table_name FROM duckdb_tables() WHERE temporary UNION ALL "
                "SELECT view_name FROM duckdb_views() WHERE temporary AND NOT internal AND comment IS NULL"
            ).fetchall()
            rows = prepare_sql(connection, self._path, statement, parameters)
            return collect_sql(connection, statement, rows, hidden=[name for (name,) in temporary])

    def register(self, name: str, table: Any) -> Self:
        """Name a data frame, an Arrow table or a `Result` for this connection's SQL, without a copy."""
        with self._turn, users_failures(self._path):
            self._open_engine().register(name, table)
        return self

    def unregister(self, name: str) -> Self:
        """Forget what `register` has named."""
        with self._turn, users_failures(self._path):
            self._open_engine().unregister(name)
        return self

    def close(self) -> None:
        """Drop the temporary tables, and free their memory."""
        with self._turn:
            if self._engine is not None:
                self._engine.close()
            self._engine = None

    def __enter__(self) -> DuckDBPyConnection:
        with ExitStack() as block:
            block.callback(self.close)
            connection = block.enter_context(attached(self._open_engine(), self._path))
            connection.execute("SET python_enable_replacements = true")  # finds the user's data frames
            self._block = block.pop_all()
        return connection

    def __exit__(self, *failure: Any) -> None:
        block, self._block = self._block, None
        if block is not None:
            block.__exit__(*failure)

    def __getattr__(self, name: str) -> Any:
        advice = ""
        if hasattr(DuckDBPyConnection, name):
            advice = " DuckDB's own has; get that one by: with catalogue.connect() as connection:"
        raise UnknownNameError(f"This connection has no attribute {name!r}.{advice}")

    def __repr__(self) -> str:
        return f"<{'Closed connection' if self._engine is None else 'Connection'} to {self._path}>"

    def _open_engine(self) -> DuckDBPyConnection:
        if self._engine is None:
            raise HbtError(
                f"{self._path}: this connection is closed.\nMake another with catalogue.connect()."
            )
        return self._engine

    @contextmanager
    def _file_open(self) -> Iterator[DuckDBPyConnection]:
        with self._turn, users_failures(self._path):
            if self._block is not None:
                yield self._open_engine()
                return
            with attached(self._open_engine(), self._path) as connection:
                try:
                    yield connection
                finally:
                    with suppress(duckdb.TransactionException):
                        connection.execute("ROLLBACK")  # a transaction left open would keep the lock
