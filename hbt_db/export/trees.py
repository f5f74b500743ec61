"""Taking the selected forests through one format's writer."""

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from duckdb import DuckDBPyConnection

from hbt_db.export.destination import Destination
from hbt_db.export.forests import Forests, build_forests
from hbt_db.export.stream import read_batches
from hbt_db.export.writer import TreeWriter

_SNAPSHOT_NUMBERS, _NODES = "snapshot_numbers.txt", "nodes.parquet"
_NODE_SCHEMA = pa.schema(
    {
        "file": pa.int32(),
        "forest": pa.int64(),
        "row": pa.int64(),
        "id": pa.int64(),
        "snap_num": pa.int32(),
        "snapshot": pa.int32(),
        "track_id": pa.int64(),
        "filled": pa.bool_(),
        "relinked": pa.bool_(),
    }
)


def write_trees(
    connection: DuckDBPyConnection, writer: TreeWriter, place: Destination, advance: Callable[[int], None]
) -> None:
    names = writer.tree_files()
    texts = {**writer.companions(), _SNAPSHOT_NUMBERS: _snapshot_numbers(writer)}
    place.claim([*names, *writer.index_files(), *texts, _NODES])
    for name, text in texts.items():
        (place.draft / name).write_text(text, encoding="utf-8")

    with (
        (place.draft / _NODES).open("wb") as file,
        pq.ParquetWriter(file, _NODE_SCHEMA, compression="zstd", use_dictionary=False) as nodes,
    ):

        def recorded() -> Iterator[Forests]:
            for forests in _batches(connection, writer.prepare(connection)):
                yield forests
                nodes.write_table(pa.table(_whence(writer, forests), _NODE_SCHEMA))
                writer.job.summary.changes.update(forests.changes())
                advance(len(forests))

        for number, batches in groupby(recorded(), lambda forests: int(forests["part"][0])):
            writer.write_part(place.draft / names[number], writer.job.parts[number], batches)


def _batches(connection: DuckDBPyConnection, further: dict[str, list[str]]) -> Iterator[Forests]:
    first_forest = first_node = 0
    for rows in read_batches(connection, further):
        forests = build_forests(
            {name: rows[name].to_numpy() for name in rows.column_names}, first_forest, first_node
        )
        yield forests
        first_forest += len(forests.starts)
        first_node += len(forests)


def _whence(writer: TreeWriter, forests: Forests) -> dict[str, Any]:
    """Where each node is in the export, and what it is in the catalogue."""
    part = writer.job.parts[forests["part"][0]]
    return {
        "file": np.full(len(forests), part.number),
        "forest": forests.first_forest - part.forests_before + forests.forest,
        "row": forests.in_forest(forests.rows),
        "id": writer.node_ids(forests, forests.rows),
        "snap_num": forests["step"],
        "snapshot": writer.run.snapshots[forests["step"]],
        **{name: forests[name] for name in ("track_id", "filled", "relinked")},
    }


def _snapshot_numbers(writer: TreeWriter) -> str:
    run = writer.run
    epochs = enumerate(zip(run.snapshots, run.scale_factors, run.redshifts, strict=True))
    lines = [f"{step} {snapshot} {a} {z}\n" for step, (snapshot, a, z) in epochs]
    return "# snap_num snapshot scale_factor redshift\n" + "".join(lines)
