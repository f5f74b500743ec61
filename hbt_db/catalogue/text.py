"""Values as SQL text.

DuckDB imports pandas, which takes half a second, the first time it binds a Python parameter.
The paths on which start-up counts quote their few values here instead.
"""

import os
from collections.abc import Iterable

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


def number_ranges(numbers: Iterable[int | range]) -> str:
    """Such as "0 to 5, 8", for a message. The middle of a long list is left out."""
    runs: list[list[int]] = []
    for first, last in sorted((n[0], n[-1]) if isinstance(n, range) else (n, n) for n in numbers):
        if runs and first <= runs[-1][1] + 1:
            runs[-1][1] = last
        else:
            runs.append([first, last])
    words = [str(first) if first == last else f"{first} to {last}" for first, last in runs]
    return ", ".join(words if len(words) <= 40 else [*words[:30], "...", *words[-5:]]) or "none"
