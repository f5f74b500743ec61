"""The public tables and views as Parquet files whose columns carry their meaning and unit."""

import csv
import re
import warnings
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from hbt_db.errors import HbtWarning
from hbt_db.export.destination import in_the_way
from hbt_db.export.job import Job
from hbt_db.export.selection import select_rows, selected
from hbt_db.store.coverage import outdated
from hbt_db.store.schema.relations import Column, Relation, public_relations
from hbt_db.store.text import identifier, inert

_ROWS_AT_ONCE = 2048  # few, because a row may hold a long particle list
_ROW_GROUP_BYTES = 32 * 2**20


def write(job: Job) -> None:
    """Those whose names can be a file's, unless they are out of date."""
    connection = job.connection
    found = public_relations(connection)
    for name in outdated(connection):
        del found[name]
        message = f"Leaving out {name}: the trace has been extended since.\nAdd them with hbt-db measure."
        warnings.warn(message, HbtWarning, stacklevel=2)
    relations = {name: relation for name, relation in found.items() if re.fullmatch(r"\w[\w -]*", name)}
    in_the_way(job.summary.folder, [f"{name}.parquet" for name in relations], job.options.overwrite)
    select_rows(job)
    _write_legend(job.draft / "columns.csv", relations)
    for name, relation in job.display.over(list(relations.items())):
        # A batch of particle lists may hold more than 2^31 IDs.
        connection.execute(f"SET arrow_large_buffer_size = {'particle_ids' in relation.columns}")
        order = "" if relation.is_table or name == "tree_nodes" else "ORDER BY ALL"
        try:
            connection.execute(
                f"FROM {identifier(name)} WHERE {selected(job, name, relation.columns)} {order}"
            )
        except (duckdb.BinderException, duckdb.CatalogException) as error:
            cause = f"the view {name} cannot be exported ({str(error).splitlines()[0]})"
            raise job.refusal(cause, "Mend or drop it, or any column of yours that is in its way") from error
        reader = connection.to_arrow_reader(_ROWS_AT_ONCE)
        schema = described(reader.schema, relation.columns).with_metadata(
            {"description": relation.description}
        )
        _write(job.draft / f"{name}.parquet", schema, reader)


def described(schema: pa.Schema, columns: dict[str, Column]) -> pa.Schema:
    about = {name: {"unit": each.unit, "description": each.description} for name, each in columns.items()}
    return pa.schema(field.with_metadata(about.get(field.name, {})) for field in schema)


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
