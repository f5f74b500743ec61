"""A PEP 249 driver for SQLAlchemy that has the file open only while a statement runs.

DuckDB's own connection would lock every writer out for as long as a session or one of its objects exists.
"""

from itertools import islice
from pathlib import Path
from typing import Any

from hbt_db.query.statements import plain, querying
from hbt_db.store.coverage import DEFINITIONS, warn_of_unmeasured


class Driver:
    """A connection and a cursor alike. Nothing is written or held, so there is nothing to end."""

    rowcount = -1
    description: Any = None
    notices = ()  # the dialect derives from PostgreSQL's, which looks for these

    def __init__(self, path: Path) -> None:
        self.path = path

    def cursor(self) -> "Driver":
        return Driver(self.path)

    def execute(self, statement: str, parameters: Any = None) -> None:
        with querying(self.path) as connection:
            if any(name in statement for name in DEFINITIONS):
                warn_of_unmeasured(connection, self.path, statement, plain(parameters))
            self.description = connection.execute(statement, plain(parameters)).description
            self._rows = iter(connection.fetchall())

    def executemany(self, statement: str, parameter_sets: Any) -> None:
        for parameters in parameter_sets:
            self.execute(statement, parameters)

    def fetchone(self) -> Any:
        return next(self._rows, None)

    def fetchmany(self, size: int = 1) -> list[Any]:
        return list(islice(self._rows, size))

    def fetchall(self) -> list[Any]:
        return list(self._rows)

    def close(self) -> None:
        pass

    begin = commit = rollback = close
