"""Writes and reads the files of particle_store=folder, in tasks.

A file holds a few of the engine's pieces, each as a row group.
"""

import os
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from hbt_db.compute.arrays import I64
from hbt_db.compute.threads import Team
from hbt_db.engine.partitions import KeptLists, keep_lists
from hbt_db.engine.state import Lists
from hbt_db.errors import HbtError
from hbt_db.parallel.scratch import Shelf
from hbt_db.store.insert import as_batch
from hbt_db.tracing.stored_state import as_ragged, piece_as_rows, piece_from_rows
from hbt_db.tracing.stores import list_columns


class WrittenFile(NamedTuple):
    first_track: int
    name: str


class StateFile(NamedTuple):
    first_track: int
    path: Path
    lists_path: Path | None  # of the file with the same pieces, unless this one has the bound IDs itself


def _write(stem: Path, first_track: int, row_groups: list[pa.RecordBatch]) -> WrittenFile:
    # The random part keeps a worker that was given up for lost from overwriting its successor's file.
    path = Path(f"{stem}-{os.urandom(2).hex()}-{first_track}.parquet")
    schema = row_groups[0].schema
    id_columns = [f"{name}.list.element" for name in schema.names if name.endswith("_ids")]
    try:
        with path.open("wb") as file:
            with pq.ParquetWriter(
                file,
                schema,
                compression="zstd",
                use_dictionary=[f"{name}.list.element" for name in schema.names if name.endswith("_flags")],
                column_encoding=dict.fromkeys(id_columns, "DELTA_BINARY_PACKED"),
                write_statistics=["snapshot", "track_id"],
            ) as writer:
                for rows in row_groups:
                    writer.write_batch(rows, row_group_size=len(rows))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise HbtError(
            f"{path}: cannot be written ({error.strerror or error}); everything committed so far is safe.\n"
            "The folder needs free space, and on Dask a file system that all workers share. "
            "Mend that, then repeat the command."
        ) from None
    return WrittenFile(first_track, path.name)


def write_lists(
    run: list[KeptLists], track_ids: I64, number: int, stem: Path, team: Team
) -> WrittenFile | None:
    batches = [as_batch(list_columns(number, each.load(), track_ids)) for each in run]
    row_groups = [rows for rows in batches if len(rows)]
    return _write(stem, run[0].first_track, row_groups) if row_groups else None


def write_state(run: list[KeptLists], with_bound_ids: bool, stem: Path, team: Team) -> WrittenFile:
    return _write(stem, run[0].first_track, [piece_as_rows(each.load(), with_bound_ids) for each in run])


def _row_groups(path: Path) -> list[pa.Table]:
    try:
        with path.open("rb") as content, pq.ParquetFile(content) as file:
            return [file.read_row_group(k, use_threads=False) for k in range(file.num_row_groups)]
    except (OSError, pa.ArrowInvalid) as error:
        raise HbtError(
            f"{path}: cannot be read ({error}).\n"
            "Copy the catalogue's folder again, to a file system that any Dask workers share."
        ) from None


def read_state(file: StateFile, shelf: Shelf, team: Team) -> list[KeptLists]:
    listed = _row_groups(file.lists_path) if file.lists_path else None
    pieces: list[Lists] = []
    first_track = file.first_track
    for k, rows in enumerate(_row_groups(file.path)):
        bound_ids = as_ragged(listed[k]["particle_ids"]).values if listed else None
        pieces.append(piece_from_rows(rows, first_track, bound_ids))
        first_track += len(rows)
    return keep_lists(pieces, shelf)
