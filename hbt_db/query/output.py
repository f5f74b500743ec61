"""Rows as a table, CSV, JSON or Parquet. They are streamed, so a result may be larger than memory."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from hbt_db.errors import HbtError
from hbt_db.query.display import aligned
from hbt_db.store.attaching import is_database
from hbt_db.store.connection import reader_engine
from hbt_db.store.drafting import replacing
from hbt_db.store.text import FORMULA, NUMBER, identifier, inert, literal

_SUFFIXES = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".json": "json",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".parquet": "parquet",
    ".pq": "parquet",
}
_COMPRESSIONS = {".gz": "gzip", ".zst": "zstd"}
_PLAIN_TEXT = ("", ".txt", ".dat", ".out", ".log", ".table")
# Even with --format, these would mislead whatever opens the file next.
_FOREIGN = (
    *(".xls", ".xlsx", ".ods", ".h5", ".hdf5", ".hdf", ".fits", ".ecsv", ".vot", ".npy", ".npz", ".pkl"),
    *(".arrow", ".feather", ".duckdb", ".db", ".sqlite", ".html", ".xml", ".pdf", ".png"),
    *(".zip", ".tar", ".tgz", ".bz2", ".xz"),
)
_COPY_OPTIONS = {
    "csv": "FORMAT csv, HEADER",
    "tsv": "FORMAT csv, HEADER, DELIMITER '\t'",
    "json": "FORMAT json, ARRAY",
    "jsonl": "FORMAT json",
    "parquet": "FORMAT parquet, ROW_GROUP_SIZE 32768, COMPRESSION zstd",
}
_REMEDY = "End the name with .csv, .tsv, .json or .jsonl (then .gz or .zst to compress), .parquet or .txt."
_FOR_SPREADSHEETS = ("csv", "tsv")
_BATCH = 2048


class Destination:
    """Standard output, or a file that holds what its name says and appears only when it is whole."""

    def __init__(self, asked: str | None, file: Path | None) -> None:
        self.file = file
        self.format, self.compression = _format_of(file, asked) if file else (asked or "table", None)
        if self.format == "parquet" and not file:
            raise HbtError("Parquet cannot be printed.\nName a file for it with -o FILE.")

    def write_table(self, table: Any) -> None:
        with reader_engine() as connection:
            self.write(connection, connection.from_arrow(table))

    def write(self, connection: DuckDBPyConnection, rows: DuckDBPyRelation) -> None:
        if self.file and (self.file.is_file() or not self.file.exists()):
            with replacing(self.file) as draft:
                return self._write_file(connection, rows, draft)
        try:
            if self.format == "table" and not self.file:
                sys.stdout.writelines(_table_lines(rows))
            else:
                self._pipe(connection, rows)
            sys.stdout.flush()
        except BrokenPipeError:
            raise
        except OSError as error:
            name = self.file or "standard output"
            raise HbtError(f"{name}: cannot be written ({error.strerror}).\nWrite elsewhere.") from None

    def _pipe(self, connection: DuckDBPyConnection, rows: DuckDBPyRelation) -> None:
        """By way of a file, so that a query that fails prints nothing."""
        with tempfile.TemporaryDirectory() as folder:
            self._write_file(connection, rows, draft := Path(folder, "rows"))
            with draft.open("rb") as content, self.file.open("wb") if self.file else nullcontext() as pipe:
                shutil.copyfileobj(content, pipe or sys.stdout.buffer)

    def _write_file(self, connection: DuckDBPyConnection, rows: DuckDBPyRelation, file: Path) -> None:
        if self.format == "table":
            with file.open("w", encoding="utf-8") as text:
                return text.writelines(_table_lines(rows))
        connection.register("_rows", rows)
        rows = connection.sql("FROM _rows")  # in which the names are distinct
        names = map(inert, rows.columns) if self.format in _FOR_SPREADSHEETS else rows.columns
        columns = ", ".join(
            f"{_storable(f'#{place}', kind.id, self.format)} AS {identifier(name)}"
            for place, (name, kind) in enumerate(zip(names, rows.types, strict=True), 1)
        )
        options = _COPY_OPTIONS[self.format] + f", COMPRESSION {self.compression}" * bool(self.compression)
        connection.execute(f"COPY (SELECT {columns} FROM _rows) TO {literal(file)} ({options})")


def _format_of(file: Path, asked: str | None) -> tuple[str, str | None]:
    """The format and the compression that a file's name gives, if that file may be written."""
    if file.is_dir() or not file.parent.is_dir():
        cause = "a folder" if file.is_dir() else "its folder does not exist"
        raise HbtError(f"{file}: {cause}.\nName a file in a folder that exists.")
    if is_database(file) or (file.suffix == ".wal" and is_database(file.with_suffix(""))):
        raise HbtError(f"{file}: a DuckDB database or its log, which would be lost.\nName another file.")
    compression = _COMPRESSIONS.get(file.suffix.lower())
    suffix = (Path(file.stem) if compression else file).suffix.lower()
    named = _SUFFIXES.get(suffix)
    if named and asked and named != asked:
        raise HbtError(f"{file}: the name says {named}, but --format says {asked}.\nChange one of them.")
    if suffix in _FOREIGN or not (named or asked or suffix in _PLAIN_TEXT):
        raise HbtError(f"{file}: hbt-db does not write rows as {suffix} files.\n{_REMEDY}")
    name = named or asked or "table"
    if compression and name in ("table", "parquet"):
        raise HbtError(f"{file}: the format {name} is not written as a {file.suffix} file.\n{_REMEDY}")
    return name, compression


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
        return (f"{plan}\n" for _, plan in rows.fetchall())
    return (f"{line}\n" for line in aligned(rows.columns, iter(lambda: rows.fetchmany(_BATCH), [])))
