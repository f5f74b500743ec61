"""The comments of tables and columns. A unit stands in square brackets at the end of one."""

import re
from dataclasses import dataclass
from functools import cache

from duckdb import DuckDBPyConnection

from hbt_db.resources import SCHEMA

_COMMENT = re.compile(r"""^COMMENT ON COLUMN "?(\w+)"?\."?(\w+)"? IS\s+'((?:[^']|'')*)'""", re.MULTILINE)
_UNIT = re.compile(r"(.*?) ?\[([^\[\]]*)\]", re.DOTALL)


@dataclass(frozen=True)
class Column:
    """What a column holds."""

    name: str
    type: str
    meaning: str
    unit: str | None

    def __repr__(self) -> str:
        unit = f" [{self.unit}]" if self.unit else ""
        return f"{self.name} ({self.type}): {self.meaning}{unit}"


def split_unit(comment: str | None) -> tuple[str, str | None]:
    """The meaning and the unit."""
    found = _UNIT.fullmatch(comment or "")
    return (found[1], found[2] or None) if found else (comment or "", None)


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


def stored_columns(connection: DuckDBPyConnection) -> dict[str, list[Column]]:
    """The columns of the file's tables and views, users' own included."""
    rows = connection.execute(
        """SELECT table_name, column_name, data_type, comment FROM duckdb_columns()
           WHERE database_name = current_database() AND NOT internal ORDER BY table_name, column_index"""
    ).fetchall()
    columns: dict[str, list[Column]] = {}
    for table, name, sql_type, comment in rows:
        columns.setdefault(table, []).append(Column(name, sql_type, *split_unit(comment)))
    return columns
