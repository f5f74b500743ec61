"""A catalogue's name, and the user's own parameters."""

import re
from collections.abc import Mapping
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.settings.values import parse_value
from hbt_db.store.connection import PathLike, reading, recorded, transaction, writing

Labels = dict[str, float | str]


def stored_labels(connection: DuckDBPyConnection) -> Labels:
    rows = connection.execute("SELECT label, number, text FROM catalogue.labels ORDER BY label").fetchall()
    return {label: text if number is None else number for label, number, text in rows}


def label(path: PathLike, changes: Mapping[str, Any]) -> Labels:
    """Set these labels, or remove those that are None or empty, and return all."""
    values = {name.lower(): _checked(name, value) for name, value in changes.items()}
    if not values:
        with reading(path) as connection:
            return stored_labels(connection)
    with writing(path) as connection, transaction(connection), recorded(connection, "label", values):
        for name, value in values.items():
            connection.execute("DELETE FROM labels WHERE label = ?", [name])
            if value is not None:
                number, text = (None, value) if isinstance(value, str) else (value, None)
                connection.execute("INSERT INTO labels VALUES (?, ?, ?)", [name, number, text])
        return stored_labels(connection)


def _checked(name: str, value: Any) -> float | str | None:
    if not name.isidentifier() or name.lower() == "run":
        raise HbtError(f"{name!r} cannot be a label.\nUse a word such as sigma8, or name for the run's name.")
    if value is None or str(value) == "":
        return None
    if name.lower() == "name" or isinstance(value, bool):
        return str(value)
    try:
        return float(parse_value(float, value))
    except ValueError:
        if not isinstance(value, str) or re.fullmatch(r"[-+]?\d+,\d+", value.strip()):
            raise HbtError(
                f"{name} cannot be {value!r}.\nGive text, or one number with a decimal point and no unit."
            ) from None
        return value
