"""Rows as a table, CSV, JSON or Parquet. They are streamed, so a result may be larger than memory."""

import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from hbt_db.errors import HbtError
from hbt_db.query.file_formats import FileFormat
from hbt_db.store.replacing import DRAFT, replacing
from hbt_db.store.spreadsheets import FORMULA, NUMBER, inert
from hbt_db.store.text import identifier, literal

_FOR_SPREADSHEETS = ("csv", "tsv")
_BATCH = 2048
_LIST_ITEMS_SHOWN = 8

Row = Sequence[Any]


def write_rows(
    connection: DuckDBPyConnection, rows: DuckDBPyRelation, form: FileFormat, output: Path | None
) -> None:
    """Print the rows, or write them to a file that appears only when it is whole."""
    try:
        _deliver(connection, rows, form, output)
        sys.stdout.flush()
    except (OSError, duckdb.IOException) as error:
        is_reading = isinstance(error, duckdb.Error) and DRAFT not in str(error)
        if is_reading or isinstance(error, BrokenPipeError):
            raise
        cause = getattr(error, "strerror", None) or str(error).rpartition(": ")[2]
        raise HbtError(
            f"{output or 'standard output'}: cannot be written ({cause}).\n"
            "Free some space, or write elsewhere."
        ) from error


def _deliver(
    connection: DuckDBPyConnection, rows: DuckDBPyRelation, form: FileFormat, output: Path | None
) -> None:
    if output is not None:
        with replacing(output) as draft:
            _write_file(connection, rows, form, draft)
    elif form.name == "table":
        sys.stdout.writelines(line + "\n" for line in _table_lines(rows))
    else:
        with tempfile.TemporaryDirectory() as folder:
            _write_file(connection, rows, form, draft := Path(folder, DRAFT))
            with draft.open("rb") as content:
                shutil.copyfileobj(content, sys.stdout.buffer)


def _write_file(connection: DuckDBPyConnection, rows: DuckDBPyRelation, form: FileFormat, file: Path) -> None:
    if form.name == "table":
        with file.open("w", encoding="utf-8") as text:
            text.writelines(line + "\n" for line in _table_lines(rows))
        return
    connection.register("_rows", rows)
    rows = connection.sql("FROM _rows")  # in which the names are distinct
    names = map(inert, rows.columns) if form.name in _FOR_SPREADSHEETS else rows.columns
    columns = ", ".join(
        f"{_storable(f'#{place}', kind.id, form.name)} AS {identifier(name)}"
        for place, (name, kind) in enumerate(zip(names, rows.types, strict=True), 1)
    )
    connection.execute(f"COPY (SELECT {columns} FROM _rows) TO {literal(file)} ({form.copy_options})")


def _storable(column: str, kind: str, form: str) -> str:
    if form in ("json", "jsonl") and kind in ("float", "double"):  # JSON has no NaN or infinity
        return f"CASE WHEN isfinite({column}) THEN {column} END"
    if form == "parquet" and kind == "hugeint":  # it would be rounded to a double
        return f"{column}::DECIMAL(38, 0)"
    if form in _FOR_SPREADSHEETS and kind in ("varchar", "enum"):  # as `inert` does
        column = f"{column}::VARCHAR"
        is_formula = f"regexp_matches({column}, '{FORMULA}') AND NOT regexp_full_match({column}, '{NUMBER}')"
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
