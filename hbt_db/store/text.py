"""Keeps users' text text: in a spreadsheet, and in SQL that takes no parameters, such as ATTACH or a view."""

import os
import re

from hbt_db.errors import HbtError

FORMULA = r"^[=+\-@\t\r]"
NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if re.match(FORMULA, text) and not re.fullmatch(NUMBER, text) else text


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
