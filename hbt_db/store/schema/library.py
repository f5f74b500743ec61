"""The views and macros of schema/, which live in the file so that any DuckDB client can use them."""

import zlib
from functools import cache

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.resources import SCHEMA

_FILES = ("helpers.sql", "views.sql", "mocks.sql", "macros.sql")  # each may use those before it


@cache
def _script() -> str:
    return "\n".join((SCHEMA / name).read_text(encoding="utf-8") for name in _FILES)


def _digest() -> int:
    return zlib.crc32(_script().encode())


def library_is_current(connection: DuckDBPyConnection) -> bool:
    try:
        return connection.execute("SELECT _library_digest()").fetchall() == [(_digest(),)]
    except duckdb.CatalogException:
        return False


def store_library(connection: DuckDBPyConnection) -> None:
    """Write this release's views and macros into the file, unless they are there."""
    if not library_is_current(connection):
        connection.execute(f"{_script()}\nCREATE OR REPLACE MACRO _library_digest() AS {_digest()}")


def lend_library(connection: DuckDBPyConnection) -> None:
    """Give a reader this release's views and macros, as temporary ones, if the file holds others."""
    if not library_is_current(connection):
        for statement in connection.extract_statements(_script()):
            if statement.type == duckdb.StatementType.CREATE:
                connection.execute(
                    statement.query.replace("CREATE OR REPLACE", "CREATE OR REPLACE TEMPORARY", 1)
                )
