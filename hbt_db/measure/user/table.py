"""The table `properties`, which has a column for each of the users' properties."""

import json
import warnings

from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import or_null
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.measure.measurement import Columns
from hbt_db.measure.user.functions import Property
from hbt_db.store.connection import PathLike
from hbt_db.store.fetching import column
from hbt_db.store.insert import insert
from hbt_db.store.text import identifier, literal

PREFIX = "properties."


def ledger_name(name: str) -> str:
    """What the table `measured` calls a property."""
    return PREFIX + name


def _column_named(connection: DuckDBPyConnection, name: str) -> str | None:
    """SQL ignores the case of names."""
    columns = connection.table("properties").columns
    return next((each for each in columns if each.lower() == name.lower()), None)


def needs_new_column(connection: DuckDBPyConnection, path: PathLike, wanted: Property, replace: bool) -> bool:
    """False if the very same property is there, and goes on. A finished one of its name is refused."""
    taken = _column_named(connection, wanted.name)
    if taken is None or replace:
        return True
    same = "FROM property_definitions WHERE name = ? AND fingerprint = ?"
    if taken == wanted.name and connection.execute(same, [taken, wanted.fingerprint]).fetchall():
        return False
    ever_finished = "SELECT bool_or(finished NOT NULL) FROM measured NATURAL JOIN commands WHERE name = ?"
    if column(connection, ever_finished, [ledger_name(taken)]) == [False]:
        message = f"{path}: {taken!r} was never finished and its function has changed, so it starts again."
        warnings.warn(message, HbtWarning, stacklevel=2)
        return True
    raise HbtError(
        f"{path}: it already has a property {taken!r}, made by another function or other arguments.\n"
        "Choose another name, or discard its values with --replace (replace=True in Python)."
    )


def add_column(wanted: Property, connection: DuckDBPyConnection, command_id: int) -> None:
    """An empty column, in the place of any that has the name."""
    name = wanted.name
    connection.execute("DELETE FROM property_definitions WHERE lower(name) = lower(?)", [name])
    connection.execute("DELETE FROM measured WHERE lower(name) = lower(?)", [ledger_name(name)])
    comment = (wanted.description or "A user's property") + (f" [{wanted.unit}]" if wanted.unit else "")
    connection.execute(f"ALTER TABLE properties DROP COLUMN IF EXISTS {identifier(name)}")
    connection.execute(f"ALTER TABLE properties ADD COLUMN {identifier(name)} DOUBLE")
    # COMMENT takes no parameters.
    connection.execute(f"COMMENT ON COLUMN properties.{identifier(name)} IS {literal(comment)}")
    connection.execute(
        """INSERT INTO property_definitions
               (name, unit, description, arguments, source, fingerprint, command_id)
           VALUES (?, ?, ?, ?, ?, ?, ?)""",
        [
            name,
            wanted.unit,
            wanted.description,
            json.dumps(wanted.arguments),
            wanted.source,
            wanted.fingerprint,
            command_id,
        ],
    )


def store_values(name: str, connection: DuckDBPyConnection, number: int, columns: Columns) -> None:
    connection.execute("CREATE OR REPLACE TEMP TABLE _values (track_id BIGINT, value DOUBLE)")
    insert(connection, "_values", {"track_id": columns["track_id"], "value": or_null(columns["value"])})
    connection.execute(
        f"""MERGE INTO properties AS old USING _values AS new
            ON old.snapshot = $1 AND old.track_id = new.track_id
            WHEN MATCHED THEN UPDATE SET {identifier(name)} = new.value
            WHEN NOT MATCHED THEN INSERT (snapshot, track_id, {identifier(name)})
                VALUES ($1, new.track_id, new.value)""",
        [number],
    )
