"""Values as SQL text.

DuckDB imports pandas, which takes half a second, the first time it binds a Python parameter.
A trace and a command-line query therefore quote their few values here, as do statements that take no
parameters, such as ATTACH and COMMENT. Everything else binds its values.
"""

import os

from hbt_db.errors import HbtError

Value = bool | int | float | str | os.PathLike[str] | None


def literal(value: Value) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        return f"({value:d})"
    if isinstance(value, float):
        return f"CAST('{float(value)!r}' AS DOUBLE)"
    text = os.fspath(value)
    if "\0" in text or any("\ud800" <= character <= "\udfff" for character in text):
        raise HbtError(f"{text!r}: not valid UTF-8 text, which DuckDB needs.\nUse another name.")
    return "'" + text.replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
