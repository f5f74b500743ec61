"""The public tables as Parquet files whose columns carry their meaning and unit."""

import csv
import re
from collections.abc import Callable
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from duckdb import DuckDBPyConnection

COLUMNS_FILE = "columns.csv"

_ROWS_AT_ONCE = 2048  # few, because a row may hold a long particle list
_ROW_GROUP_BYTES = 32 * 2**20
_COMMENT = re.compile(r"(.*?)(?: \[([^\[\]]*)\])?", re.DOTALL)


def public_tables(connection: DuckDBPyConnection) -> dict[str, tuple[str, int]]:
    """Each table's comment and about how many rows it has."""
    found = connection.execute(
        "SELECT table_name, coalesce(comment, ''), estimated_size FROM duckdb_tables() "
        "WHERE database_name = current_database() AND schema_name = 'main' "
        "AND regexp_full_match(table_name, '[A-Za-z]\\w*') ORDER BY table_name"
    ).fetchall()
    return {name: (comment, rows) for name, comment, rows in found}


def write_tables(
    connection: DuckDBPyConnection, folder: Path, selected: bool, advance: Callable[[int], None]
) -> None:
    """If `selected`, rows that belong to a track are kept only for those in export_tracks."""
    with (folder / COLUMNS_FILE).open("w", newline="", encoding="utf-8") as file:
        legend = csv.writer(file)
        legend.writerow(["table", "column", "type", "unit", "description"])
        for table, (comment, _) in public_tables(connection).items():
            columns = _columns(connection, table)
            legend.writerows([table, name, *about.values()] for name, about in columns.items())
            owner = next((name for name in ("track_id", "central_track_id") if name in columns), None)
            condition = f'"{owner}" IN (SELECT track_id FROM export_tracks)' if selected and owner else "true"
            reader = connection.execute(f'FROM "{table}" WHERE {condition}').to_arrow_reader(_ROWS_AT_ONCE)
            fields = [
                field.with_metadata({key: columns[field.name][key] for key in ("unit", "description")})
                for field in reader.schema
            ]
            _write(folder / f"{table}.parquet", pa.schema(fields, {"description": comment}), reader, advance)


def _columns(connection: DuckDBPyConnection, table: str) -> dict[str, dict[str, str]]:
    found = connection.execute(
        "SELECT column_name, data_type, coalesce(comment, '') FROM duckdb_columns() "
        "WHERE database_name = current_database() AND schema_name = 'main' AND table_name = ? "
        "ORDER BY column_index",
        [table],
    ).fetchall()
    columns = {}
    for name, kind, comment in found:
        parts = _COMMENT.fullmatch(comment)
        assert parts
        columns[name] = {"type": kind, "unit": parts[2] or "", "description": parts[1]}
    return columns


def _write(
    path: Path, schema: pa.Schema, reader: pa.RecordBatchReader, advance: Callable[[int], None]
) -> None:
    with (
        path.open("wb") as file,
        pq.ParquetWriter(file, schema, compression="zstd", use_dictionary=False) as writer,
    ):
        waiting, size = [], 0
        for rows in reader:
            waiting.append(rows)
            size += rows.nbytes
            if size >= _ROW_GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(waiting, schema))
                waiting, size = [], 0
            advance(len(rows))
        if waiting:
            writer.write_table(pa.Table.from_batches(waiting, schema))
