"""The record of each command that wrote to the catalogue."""

import json
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.store.schema.library import fix_snapshot_at, release_snapshot_at, store_library
from hbt_db.store.text import literal
from hbt_db.version import __version__


def begin_command(
    connection: DuckDBPyConnection, command: str, settings: Mapping[str, Any], inputs: Mapping[str, Any]
) -> int:
    """Record a command that is about to write, and bring the file's views and macros up to date.

    Call it once nothing is left to refuse, and inside a transaction, which saves a sync per view.
    """
    store_library(connection)
    release_snapshot_at(connection)
    [(command_id,)] = connection.execute(
        f"""
        INSERT INTO commands (command_id, command, version, started, settings, inputs)
        SELECT coalesce(max(command_id), 0) + 1, {literal(command)}, {literal(__version__)}, {_now()},
               {_json(settings)}, {_json(inputs)}
        FROM commands
        RETURNING command_id
        """
    ).fetchall()
    return int(command_id)


def finish_command(connection: DuckDBPyConnection, command_id: int, timings: Mapping[str, float]) -> None:
    fix_snapshot_at(connection)
    connection.execute(
        f"UPDATE commands SET finished = {_now()}, timings = {_json(timings)} "
        f"WHERE command_id = {command_id:d}"
    )


def _now() -> str:
    return f"TIMESTAMP '{datetime.now(UTC):%Y-%m-%d %H:%M:%S.%f}'"


def _json(values: Mapping[str, Any]) -> str:
    return literal(json.dumps(dict(values), default=str))
