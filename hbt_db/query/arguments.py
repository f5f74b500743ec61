"""What a notebook hands to SQL: NumPy values as parameters, and data frames as tables."""

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from duckdb import DuckDBPyConnection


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
    caller = inspect.currentframe()
    for _ in range(2):
        caller = caller and caller.f_back
    variables = {**caller.f_globals, **caller.f_locals} if caller else {}
    named = variables.keys() & re.findall(r"\w+", statement)
    return {name: variables[name] for name in named if _is_table(variables[name])}


def _is_table(value: Any) -> bool:
    # pandas, Arrow, Polars and our own Result all offer Arrow's stream. So does a lone column.
    return hasattr(type(value), "__arrow_c_stream__") and hasattr(type(value), "columns")


@contextmanager
def lent_tables(connection: DuckDBPyConnection, tables: Mapping[str, Any]) -> Iterator[None]:
    """Make `tables` known for a block. A variable called `hosts` must not hide the catalogue's table."""
    taken = set()
    if tables:
        listed = connection.execute("SELECT lower(table_name) FROM information_schema.tables").fetchall()
        taken = {name for (name,) in listed}
    free = [name for name in tables if name.lower() not in taken]
    for name in free:
        connection.register(name, tables[name])
    try:
        yield
    finally:
        for name in free:
            connection.unregister(name)
