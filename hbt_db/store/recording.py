"""Changes to a catalogue, with the record of the command that made them."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.store.commands import begin_command, finish_command
from hbt_db.store.connection import transaction
from hbt_db.store.fetching import in_list


@contextmanager
def recorded(connection: DuckDBPyConnection, command: str, inputs: Mapping[str, Any]) -> Iterator[None]:
    """One transaction, with its row in `commands`."""
    start = time.perf_counter()
    with transaction(connection):
        command_id = begin_command(connection, command, {}, inputs)
        yield
        finish_command(connection, command_id, {"total": time.perf_counter() - start})


def delete(
    connection: DuckDBPyConnection, tables: Iterable[str], finder: str, numbers: Iterable[int]
) -> None:
    snapshots = in_list(numbers)
    for table in tables:
        connection.execute(f"DELETE FROM {table} WHERE finder = ? AND snapshot {snapshots}", [finder])
