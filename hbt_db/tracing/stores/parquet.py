"""Writes and reads the files of particle_store=folder, on the threads or workers that have the lists.

A file holds a few of the engine's pieces, each as a row group.
"""

import os
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hbt_db.compute.arrays import I64, balanced_cuts
from hbt_db.compute.threads import Team
from hbt_db.engine.state import Lists
from hbt_db.errors import HbtError
from hbt_db.store.insert import as_batch
from hbt_db.tracing.stored_state import as_ragged, piece_as_rows, piece_from_rows
from hbt_db.tracing.stores import list_columns

_IDS_PER_FILE = 1 << 20


class WrittenFile(NamedTuple):
    first_track: int
    name: str


class StateFile(NamedTuple):
    first_track: int
    path: Path
    lists_path: Path | None  # of the file with the same pieces, unless this one has the bound IDs itself


def _by_file(pieces: list[Lists]) -> list[list[Lists]]:
    pieces = [lists for lists in pieces if lists.n_tracks]
    cuts = balanced_cuts(np.array([len(lists.bound.ids) for lists in pieces], np.int64), _IDS_PER_FILE)
    return [pieces[start:stop] for start, stop in pairwise(cuts)]


def _write(stem: Path, first_track: int, row_groups: list[pa.RecordBatch]) -> WrittenFile:
    path = Path(f"{stem}-{first_track}.parquet")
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
    pieces: list[Lists], track_ids: dict[int, I64], number: int, stem: Path, team: Team
) -> list[WrittenFile]:
    """`track_ids` has those of each piece, under its first track."""

    def write(together: list[Lists]) -> WrittenFile | None:
        batches = [as_batch(list_columns(number, each, track_ids[each.first_track])) for each in together]
        row_groups = [rows for rows in batches if len(rows)]
        return _write(stem, together[0].first_track, row_groups) if row_groups else None

    return [written for written in team.map(write, _by_file(pieces)) if written]


def write_state(pieces: list[Lists], with_bound_ids: bool, stem: Path, team: Team) -> list[WrittenFile]:
    def write(together: list[Lists]) -> WrittenFile:
        row_groups = [piece_as_rows(lists, with_bound_ids) for lists in together]
        return _write(stem, together[0].first_track, row_groups)

    return team.map(write, _by_file(pieces))


def _row_groups(path: Path) -> list[pa.Table]:
    try:
        with path.open("rb") as content, pq.ParquetFile(content) as file:
            return [file.read_row_group(k, use_threads=False) for k in range(file.num_row_groups)]
    except (OSError, pa.ArrowInvalid) as error:
        raise HbtError(
            f"{path}: cannot be read ({error}).\n"
            "Copy the catalogue's folder again, to a file system that any Dask workers share."
        ) from None


def _read_state_file(file: StateFile) -> list[Lists]:
    listed = _row_groups(file.lists_path) if file.lists_path else None
    pieces = []
    first_track = file.first_track
    for k, rows in enumerate(_row_groups(file.path)):
        bound_ids = as_ragged(listed[k]["particle_ids"]).values if listed else None
        pieces.append(piece_from_rows(rows, first_track, bound_ids))
        first_track += len(rows)
    return pieces


def read_state(files: list[StateFile], team: Team) -> list[Lists]:
    return [lists for pieces in team.map(_read_state_file, files) for lists in pieces]
