"""Rows as a table, CSV, JSON or Parquet. They are streamed, so a result may be larger than memory."""

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from hbt_db.catalogue.text import identifier, literal
from hbt_db.errors import HbtError

_COPY_OPTIONS = {
    "csv": "FORMAT csv, HEADER, COMPRESSION none",
    "json": "FORMAT json, ARRAY, COMPRESSION uncompressed",
    "parquet": "FORMAT parquet, COMPRESSION zstd, ROW_GROUP_SIZE 32768",
}
_SUFFIXES = {".csv": "csv", ".json": "json", ".parquet": "parquet", ".pq": "parquet"}
_DRAFT = ".hbt-db-rows"
_FORMULA = r"^[=+\-@\t\r]"
_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_BATCH = 2048
_LIST_ITEMS_SHOWN = 8

Row = Sequence[Any]


def choose_format(form: str | None, output: Path | None) -> str:
    """The format asked for, else the one the file's name suggests; and whether the file may be written."""
    form = form or _SUFFIXES.get(output.suffix.lower() if output else "", "table")
    if output is None:
        if form == "parquet":
            raise HbtError("Parquet cannot be printed.\nName a file for it with -o FILE.")
    elif output.is_dir() or not output.parent.is_dir():
        cause = "a folder" if output.is_dir() else "its folder does not exist"
        raise HbtError(f"{output}: {cause}.\nName a file in a folder that exists.")
    elif _is_database(output):
        raise HbtError(f"{output}: a DuckDB database or its log, which would be lost.\nName another file.")
    return form


def _is_database(file: Path) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as content:
        return content.read(12)[8:] == b"DUCK" or (file.suffix == ".wal" and file.with_suffix("").exists())


def write_rows(
    connection: DuckDBPyConnection, rows: DuckDBPyRelation, form: str, output: Path | None
) -> None:
    """Print the rows, or write them to a file that appears only when it is whole."""
    try:
        _deliver(connection, rows, form, output)
        sys.stdout.flush()
    except (OSError, duckdb.IOException) as error:
        is_reading = isinstance(error, duckdb.Error) and _DRAFT not in str(error)
        if is_reading or isinstance(error, BrokenPipeError):
            raise
        cause = getattr(error, "strerror", None) or str(error).rpartition(": ")[2]
        raise HbtError(
            f"{output or 'standard output'}: cannot be written ({cause}).\n"
            "Free some space, or write elsewhere."
        ) from error


def _deliver(connection: DuckDBPyConnection, rows: DuckDBPyRelation, form: str, output: Path | None) -> None:
    if output is None and form == "table":
        sys.stdout.writelines(line + "\n" for line in _table_lines(rows))
    elif output is None or (output.exists() and not output.is_file()):  # a pipe or a device
        with tempfile.TemporaryDirectory() as folder:
            _write_file(connection, rows, form, draft := Path(folder, _DRAFT))
            with draft.open("rb") as content:
                if output is None:
                    shutil.copyfileobj(content, sys.stdout.buffer)
                else:
                    with output.open("wb") as sink:
                        shutil.copyfileobj(content, sink)
    else:
        target = output.resolve()
        draft = target.with_name(f"{_DRAFT}-{os.urandom(4).hex()}")
        try:
            _write_file(connection, rows, form, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def _write_file(connection: DuckDBPyConnection, rows: DuckDBPyRelation, form: str, file: Path) -> None:
    if form == "table":
        with file.open("w", encoding="utf-8") as text:
            text.writelines(line + "\n" for line in _table_lines(rows))
        return
    connection.register("_rows", rows)
    rows = connection.sql("FROM _rows")  # in which the names are distinct
    columns = ", ".join(
        f"{_storable(f'#{i + 1}', kind.id, form)} AS {identifier(inert(name) if form == 'csv' else name)}"
        for i, (name, kind) in enumerate(zip(rows.columns, rows.types, strict=True))
    )
    connection.execute(f"COPY (SELECT {columns} FROM _rows) TO {literal(file)} ({_COPY_OPTIONS[form]})")


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if re.match(_FORMULA, text) and not re.fullmatch(_NUMBER, text) else text


def _storable(column: str, kind: str, form: str) -> str:
    if form == "json" and kind in ("float", "double"):  # JSON has no NaN or infinity
        return f"CASE WHEN isfinite({column}) THEN {column} END"
    if form == "parquet" and kind == "hugeint":  # it would be rounded to a double
        return f"{column}::DECIMAL(38, 0)"
    if form == "csv" and kind == "varchar":  # a spreadsheet would run it as a formula
        is_formula = (
            f"regexp_matches({column}, '{_FORMULA}') AND NOT regexp_full_match({column}, '{_NUMBER}')"
        )
        return f"CASE WHEN {is_formula} THEN '''' || {column} ELSE {column} END"
    return column


def _table_lines(rows: DuckDBPyRelation) -> Iterator[str]:
    if rows.columns == ["explain_key", "explain_value"]:
        return (plan for _, plan in rows.fetchall())
    return aligned(rows.columns, iter(lambda: rows.fetchmany(_BATCH), []))


def aligned(columns: Sequence[str], batches: Iterable[Sequence[Row]]) -> Iterator[str]:
    """Lines of a plain table, with numbers to the right. The first batch sets the widths."""
    batches = iter(batches)
    first = next(batches, [])
    widths = [max([len(name), *(len(cell(row[i])) for row in first)]) for i, name in enumerate(columns)]
    is_text = [any(isinstance(row[i], str | list) for row in first) for i in range(len(columns))]

    def line(cells: Iterable[str]) -> str:
        parts = zip(cells, widths, is_text, strict=True)
        return "  ".join(c.ljust(width) if left else c.rjust(width) for c, width, left in parts).rstrip()

    yield line(columns)
    yield line("-" * width for width in widths)
    for row in chain(first, chain.from_iterable(batches)):
        yield line(map(cell, row))


def cell(value: Any) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list):
        rest = [f"... {len(value):,} in all"] if len(value) > _LIST_ITEMS_SHOWN else []
        return "[" + ", ".join([*map(cell, value[:_LIST_ITEMS_SHOWN]), *rest]) + "]"
    text = str(value)
    return text if text.isprintable() else repr(text)[1:-1]
