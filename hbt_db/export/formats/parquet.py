"""The public tables and views as Parquet files whose columns carry their meaning and unit."""

import csv
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.export.keys import Keys
from hbt_db.store.coverage import outdated
from hbt_db.store.schema.relations import Relation, public_relations
from hbt_db.store.spreadsheets import inert
from hbt_db.store.text import identifier

COLUMNS_FILE = "columns.csv"

_ROWS_AT_ONCE = 2048  # few, because a row may hold a long particle list
_ROW_GROUP_BYTES = 32 * 2**20


def exported_relations(connection: DuckDBPyConnection) -> dict[str, Relation]:
    """The public tables and views whose names can be a file's, but for those that are out of date."""
    found = public_relations(connection)
    for name in outdated(connection):
        del found[name]
        message = f"Leaving out {name}: the trace has been extended since.\nAdd them with hbt-db measure."
        warnings.warn(message, HbtWarning, stacklevel=2)
    return {name: relation for name, relation in found.items() if re.fullmatch(r"\w[\w -]*", name)}


def write_tables(
    connection: DuckDBPyConnection,
    relations: dict[str, Relation],
    folder: Path,
    keys: Keys,
    advance: Callable[[int], None],
) -> None:
    _write_legend(folder / COLUMNS_FILE, relations)
    for name, relation in relations.items():
        # A batch of particle lists may hold more than 2^31 IDs.
        connection.execute(f"SET arrow_large_buffer_size = {'particle_ids' in relation.columns}")
        try:
            reader = connection.execute(_rows_of(name, relation, keys)).to_arrow_reader(_ROWS_AT_ONCE)
        except (duckdb.BinderException, duckdb.CatalogException) as error:
            raise HbtError(
                f"The view {name} cannot be exported ({str(error).splitlines()[0]}).\n"
                "Mend or drop the view, or the column of your own that is in its way."
            ) from error
        fields = [_described(field, relation) for field in reader.schema]
        _write(folder / f"{name}.parquet", pa.schema(fields, {"description": relation.description}), reader)
        advance(1)


def _described(field: pa.Field, relation: Relation) -> pa.Field:
    column = relation.columns.get(field.name)
    return field.with_metadata({"unit": column.unit, "description": column.description}) if column else field


def _rows_of(name: str, relation: Relation, keys: Keys) -> str:
    sql = f"FROM {identifier(name)} WHERE {keys.condition(name, relation.columns)}"
    return sql if relation.is_table or name == "tree_nodes" else f"{sql} ORDER BY ALL"


def _write_legend(path: Path, relations: dict[str, Relation]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        legend = csv.writer(file)
        legend.writerow(["table", "column", "type", "unit", "description"])
        for table, relation in relations.items():
            for name, column in relation.columns.items():
                legend.writerow(map(inert, [table, name, column.type, column.unit, column.description]))


def _write(path: Path, schema: pa.Schema, reader: pa.RecordBatchReader) -> None:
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
        if waiting:
            writer.write_table(pa.Table.from_batches(waiting, schema))
