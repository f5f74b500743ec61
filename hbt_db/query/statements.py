"""The user's own SQL, run read-only: with NumPy values as parameters, and data frames as tables."""

import glob
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from hbt_db.errors import HbtError
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.coverage import warn_of_unmeasured
from hbt_db.store.index import index_is_current

SqlParameters = Sequence[Any] | Mapping[str, Any] | None


def is_pattern(path: PathLike) -> bool:
    """Whether it stands for several files, as runs/*.duckdb does."""
    name = os.path.expanduser(path)
    return glob.escape(name) != name and not os.path.exists(name)


@contextmanager
def querying(path: PathLike) -> Iterator[DuckDBPyConnection]:
    """A connection for what the user asks."""
    with users_failures(path), reading(path) as connection:
        yield connection


@contextmanager
def users_failures(path: PathLike) -> Iterator[None]:
    """Any failure of the user's SQL is theirs to hear of."""
    try:
        yield
    except duckdb.Error as error:
        if "read-only mode" in str(error):
            raise HbtError(
                f"{path}: queries open it read-only, and this one would change it.\n"
                "Use CREATE TEMP TABLE, which lasts as long as its connection, or save the result to a file."
            ) from error
        raise HbtError(f"{path}: {error}") from error


def prepare_sql(
    connection: DuckDBPyConnection, path: PathLike, statement: str, parameters: SqlParameters = None
) -> DuckDBPyRelation | None:
    """The rows of the last statement, still in DuckDB; None if it returns nothing, as COPY does."""
    if not (statements := connection.extract_statements(statement)):
        raise HbtError(f'{path}: the SQL is empty.\nTry "SHOW TABLES".')
    if any(each.type.name == "ATTACH" for each in statements) and not index_is_current(connection):
        raise HbtError(  # DuckDB looks for the tables of any view among the temporary ones first
            f"{path}: its trace has not ended, and its trees would stand in for an attached file's.\n"
            "Finish the trace first."
        )
    *earlier, last = statements
    for each in earlier:
        warn_of_unmeasured(connection, Path(path), each.query)
        connection.execute(each)
    warn_of_unmeasured(connection, Path(path), last.query, plain(parameters))
    return connection.sql(last, params=plain(parameters))


def plain(value: Any) -> Any:
    """With Python's numbers and lists in place of NumPy's and pandas's, which DuckDB refuses."""
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range | set):
        return [plain(each) for each in value]
    if not hasattr(value, "tolist"):
        return value
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind == "M":  # in nanoseconds it would become an integer
        value = value.astype("datetime64[us]")
    return plain(value.tolist()) if kind == "O" else value.tolist()


def callers_tables(statement: str) -> dict[str, Any]:
    """The data frames that a statement names, among the variables of whoever called our caller."""
    caller = sys._getframe(2)
    variables = {**caller.f_globals, **caller.f_locals}
    kinds = {name: type(variables[name]) for name in variables.keys() & re.findall(r"\w+", statement)}
    # pandas, Arrow, Polars and our own Result all offer Arrow's stream. So does a lone column.
    return {
        name: variables[name]
        for name, kind in kinds.items()
        if hasattr(kind, "__arrow_c_stream__") and hasattr(kind, "columns")
    }
