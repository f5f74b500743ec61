"""A PEP 249 driver for SQLAlchemy that has the file open only while a statement runs.

DuckDB's own connection would lock every writer out for as long as a session or one of its objects exists.
"""

from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hbt_db.query.arguments import plain
from hbt_db.query.running import querying


class Cursor:
    rowcount = -1
    arraysize = 1

    def __init__(self, path: Path) -> None:
        self.path = path
        self.description: Any = None
        self.rows: deque[tuple[Any, ...]] = deque()

    def execute(self, statement: str, parameters: Any = None) -> None:
        with querying(self.path) as connection:
            connection.execute(statement, plain(parameters))
            self.description = connection.description
            self.rows = deque(connection.fetchall())

    def executemany(self, statement: str, parameter_sets: Sequence[Any]) -> None:
        for parameters in parameter_sets:
            self.execute(statement, parameters)

    def fetchone(self) -> tuple[Any, ...] | None:
        return self.rows.popleft() if self.rows else None

    def fetchmany(self, size: int | None = None) -> list[tuple[Any, ...]]:
        return [self.rows.popleft() for _ in range(min(size or self.arraysize, len(self.rows)))]

    def fetchall(self) -> list[tuple[Any, ...]]:
        return self.fetchmany(len(self.rows))

    def close(self) -> None:
        self.rows.clear()


class Connection:
    """Nothing is written or held, so there is nothing to begin, commit, roll back or close."""

    notices = ()  # the dialect derives from PostgreSQL's, which looks for these

    def __init__(self, path: Path) -> None:
        self.path = path

    def cursor(self) -> Cursor:
        return Cursor(self.path)

    def _do_nothing(self) -> None:
        pass

    begin = commit = rollback = close = _do_nothing
