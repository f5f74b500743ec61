"""Values as SQL text, where DuckDB takes no parameters: in ATTACH, COMMENT, SET and the bodies of views."""

import os

from hbt_db.errors import HbtError


def literal(value: float | str | os.PathLike[str] | None) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, int | float):
        return f"CAST('{float(value)!r}' AS DOUBLE)"
    text = os.fspath(value)
    if "\0" in text or any("\ud800" <= character <= "\udfff" for character in text):
        raise HbtError(f"{text!r}: not valid UTF-8 text, which DuckDB needs.\nUse another name.")
    return "'" + text.replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
