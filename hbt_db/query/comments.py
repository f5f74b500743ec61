"""The comments of tables and columns. A unit stands in square brackets at the end of one."""

import re
from functools import cache

from hbt_db.resources import SCHEMA

_COMMENT = re.compile(r"""^COMMENT ON COLUMN "?(\w+)"?\."?(\w+)"? IS\s+'((?:[^']|'')*)'""", re.MULTILINE)
_UNIT = re.compile(r"(.*?) ?\[([^\[\]]*)\]", re.DOTALL)


def split_unit(comment: str) -> tuple[str, str]:
    """The meaning, and the unit or an empty text."""
    found = _UNIT.fullmatch(comment)
    return (found[1], found[2]) if found else (comment, "")


@cache
def schema_text() -> str:
    return "\n".join(file.read_text(encoding="utf-8") for file in sorted(SCHEMA.glob("*.sql")))


@cache
def declared_comments() -> dict[str, dict[str, str]]:
    """By table or view, and column. Asking a file for them would double the time of a small query."""
    comments: dict[str, dict[str, str]] = {}
    for table, column, comment in _COMMENT.findall(schema_text()):
        comments.setdefault(table, {})[column] = comment.replace("''", "'")
    return comments
