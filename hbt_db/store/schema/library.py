"""The views and macros of schema/, which live in the file so that any DuckDB client can use them."""

import secrets
import zlib
from functools import cache
from itertools import pairwise

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.resources import SCHEMA
from hbt_db.store.text import identifier

_FILES = ("helpers.sql", "views.sql", "mocks.sql", "macros.sql")  # each may use those before it
_TIE = "_own_catalogue"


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
        connection.execute(_script().replace("CREATE OR REPLACE", "CREATE OR REPLACE TEMPORARY"))


def fix_snapshot_at(connection: DuckDBPyConnection) -> None:
    """Write the snapshots into the macro snapshot_at, until `renew_public_macros` lets them change again.

    DuckDB carries a constant into every join of a view, but not the result of a subquery.
    """
    snapshots = connection.execute("SELECT snapshot, 1 + redshift FROM snapshots ORDER BY 1").fetchall()
    if snapshots:
        cases = [
            f"WHEN 1 + z >= {(a * b) ** 0.5:.17e} THEN {number:d}"
            for (number, a), (_, b) in pairwise(snapshots)
        ]
        cases.append(f"WHEN z IS NOT NULL THEN {snapshots[-1][0]:d}")
        connection.execute(f"CREATE OR REPLACE MACRO snapshot_at(z) AS CASE {' '.join(cases)} END")


def renew_public_macros(connection: DuckDBPyConnection) -> None:
    """Store them as written, tied to the present contents of this file by a name that no other has.

    DuckDB looks for a macro's tables in the default database, not in the macro's own. So a macro of an
    attached catalogue would answer from another. With this name missing there, it fails instead.
    """
    [(former,)] = connection.execute("SELECT _name_of_tie()").fetchall()
    tie = f"_first_use_the_catalogue_of_this_macro_{secrets.token_hex(4)}"
    connection.execute(f"DROP MACRO IF EXISTS {identifier(former)}")
    for statement in connection.extract_statements(_script()):
        if _TIE in statement.query:
            connection.execute(statement.query.replace(_TIE, tie))
