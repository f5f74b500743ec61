"""The record of each command that wrote to the catalogue."""

import json
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.store.fetching import column, stored_cosmology
from hbt_db.store.schema.library import fix_snapshot_at, renew_public_macros, store_library
from hbt_db.version import __version__


def begin_command(
    connection: DuckDBPyConnection, command: str, settings: Mapping[str, Any], inputs: Mapping[str, Any]
) -> int:
    """Record a command that is about to write, and bring the file's views and macros up to date.

    Call it once nothing is left to refuse, and inside a transaction, which saves a sync per view.
    """
    store_library(connection)
    renew_public_macros(connection)
    [(command_id,)] = connection.execute(
        """INSERT INTO commands (command_id, command, version, started, settings, inputs)
           SELECT coalesce(max(command_id), 0) + 1, ?, ?, ?, ?, ? FROM commands RETURNING command_id""",
        [command, __version__, _now(), _json(settings), _json(inputs)],
    ).fetchall()
    return int(command_id)


def finish_command(connection: DuckDBPyConnection, command_id: int, timings: Mapping[str, float]) -> None:
    _fill_distances(connection)
    fix_snapshot_at(connection)
    connection.execute(
        "UPDATE commands SET finished = ?, timings = ? WHERE command_id = ?",
        [_now(), _json(timings), command_id],
    )


def _fill_distances(connection: DuckDBPyConnection) -> None:
    scale_factors = column(connection, "SELECT scale_factor FROM snapshots WHERE comoving_distance IS NULL")
    if scale_factors and (cosmology := stored_cosmology(connection)):
        with suppress(ValueError):  # a universe that never reaches a = 1
            connection.execute(
                """UPDATE snapshots SET comoving_distance = $distances[list_position($lacking, scale_factor)]
                   WHERE comoving_distance IS NULL""",
                {"distances": cosmology.comoving_distance(scale_factors).tolist(), "lacking": scale_factors},
            )


def _now() -> datetime:
    return datetime.now(UTC).replace(tzinfo=None)


def _json(values: Mapping[str, Any]) -> str:
    return json.dumps(dict(values), default=str)
