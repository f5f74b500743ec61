"""The table `properties`, which has a column for each of the users' properties."""

import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.measure.user.functions import Property
from hbt_db.store.fetching import column
from hbt_db.store.text import identifier, literal


def prepare_column(
    wanted: Property, is_new: bool, connection: DuckDBPyConnection, command_id: int, rows: pa.Table
) -> None:
    """A new property replaces any of its name as its first rows come. Its first values set its type."""
    name = identifier(wanted.name)
    ours = "FROM property_definitions WHERE name = ? AND command_id = ?"
    has_values = rows.num_rows > 0 and rows["value"].null_count < rows.num_rows
    kind = connection.from_arrow(rows.select(["value"])).types[0] if has_values else "DOUBLE"
    if is_new and not connection.execute(ours, [wanted.name, command_id]).fetchall():
        _define(wanted, connection, command_id)
    elif not has_values or kind == connection.sql(f"SELECT {name} FROM properties").types[0]:
        return
    elif column(connection, f"SELECT count({name}) FROM properties")[0]:
        raise HbtError(
            f"{wanted.name}: it now returns {kind}, which is not the kind of value that is stored.\n"
            "Return one kind, or None. The snapshots before this one are stored."
        )
    connection.execute(f"ALTER TABLE properties DROP COLUMN IF EXISTS {name}")
    connection.execute(f"ALTER TABLE properties ADD COLUMN {name} {kind}")
    # COMMENT takes no parameters.
    connection.execute(f"COMMENT ON COLUMN properties.{name} IS {literal(wanted.comment)}")


def _define(wanted: Property, connection: DuckDBPyConnection, command_id: int) -> None:
    connection.execute("DELETE FROM property_definitions WHERE lower(name) = lower(?)", [wanted.name])
    connection.execute("DELETE FROM measured WHERE lower(name) = lower(?)", [wanted.ledger_name])
    columns = ("name", "unit", "description", "arguments", "source", "fingerprint")
    connection.execute(
        f"INSERT INTO property_definitions (command_id, {', '.join(columns)}) VALUES (?, ?, ?, ?, ?, ?, ?)",
        [command_id, *(getattr(wanted, name) for name in columns)],
    )


def store_values(name: str, connection: DuckDBPyConnection, number: int, rows: pa.Table) -> None:
    if not rows.num_rows:
        return
    if rows["value"].null_count == rows.num_rows:  # which suits a column of any type
        rows = rows.set_column(1, "value", pa.nulls(rows.num_rows))
    connection.register("_values", rows)
    connection.execute(
        f"""MERGE INTO properties AS old USING _values AS new
            ON old.snapshot = $1 AND old.track_id = new.track_id
            WHEN MATCHED THEN UPDATE SET {identifier(name)} = new.value
            WHEN NOT MATCHED THEN INSERT (snapshot, track_id, {identifier(name)})
                VALUES ($1, new.track_id, new.value)""",
        [number],
    )
    connection.unregister("_values")
