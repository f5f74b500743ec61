"""Which snapshots the derived tables cover."""

import shlex
from pathlib import Path

from duckdb import DuckDBPyConnection

from hbt_db.store.connection import PathLike
from hbt_db.store.notice import running_trace


def index_is_missing(connection: DuckDBPyConnection) -> bool:
    def has_rows(table: str) -> bool:
        return bool(connection.execute(f"SELECT 1 FROM {table} LIMIT 1").fetchall())

    return not has_rows("tracks") and has_rows("subhaloes")  # in this order: a large table is slow to open


def missing_index_message(path: PathLike) -> str:
    if running_trace(Path(path).expanduser()):
        return (
            f"{path}: it is still being traced, and tracks and tree_nodes are stored only at the end.\n"
            "Until then queries, plots and the explorer derive their own; the rest must wait."
        )
    return (
        f"{path}: its trace was cut short, so tracks and tree_nodes are still empty.\n"
        f"Finish it by repeating: hbt-db trace RUN -o {shlex.quote(str(path))}"
    )
