"""The selected forests for a format of trees: in batches, from one sorted query that DuckDB may spill."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hbt_db.export import plan
from hbt_db.export.forests import Array, Forests, InconsistentTrees, Rows
from hbt_db.export.job import Job
from hbt_db.export.run import Run, doubts_of_volume, select_haloes
from hbt_db.store.fetching import column

Fields = dict[str, tuple[str, Array]]  # a format's names, each with its type there and its values

_COARSE_STEP = 0.25  # of the softening
_NODE_SCHEMA = pa.schema(
    {
        "file": pa.int32(),
        **dict.fromkeys(["forest", "row", "id"], pa.int64()),
        **dict.fromkeys(["snap_num", "snapshot"], pa.int32()),
        "track_id": pa.int64(),
        **dict.fromkeys(["filled", "relinked"], pa.bool_()),
    }
)

# Tracks in order of their heads, each from late to early, are the nodes in depth-first order.
_NODES = """
CREATE TEMP TABLE export_places AS
SELECT track_id, part, forest_id, head_id, descendant_id, redirected
FROM export_tracks JOIN export_parts USING (forest_id);
-- As written, only narrow tables are hashed. Reordered, the joins can run out of memory.
SET disabled_optimizers = current_setting('disabled_optimizers') || ',join_order,build_side_probe_side';

SELECT forest_id, head_id, coalesce(descendant_id, -1) AS descendant_id, step, filled, track_id,
       redirected, coalesce(host_id, -1) AS host_id, coalesce(rank, 2147483647) AS rank,
       coalesce(central_track_id, -1) AS central_track_id,
       most_bound_id, n_bound, m_bound, m200c, m200m, m_vir, r_vir, x, y, z,
       COLUMNS('^([vj][xyz]|v_max|r_max|r_half|sigma_v|spin)$')::REAL {columns}
FROM (SELECT *, false AS filled FROM export_subhaloes
      UNION ALL BY NAME SELECT *, true AS filled FROM export_fillers)
JOIN export_steps USING (snapshot) JOIN export_places USING (track_id)
LEFT JOIN (SELECT snapshot, host_id, central_track_id, m200c, m200m, m_vir, r_vir FROM hosts)
    USING (snapshot, host_id)
{joins}
ORDER BY part, head_id, step DESC
"""


@dataclass(frozen=True)
class Trees:
    job: Job
    run: Run
    parts: list[plan.Span]  # one for each file
    batches: list[plan.Span]
    nodes_file: pq.ParquetWriter

    def read(self, **further: list[str]) -> Iterator[tuple[plan.Span, Iterator[Forests]]]:
        """Each file's batches. `further` names more tables by snapshot and track_id, and their columns."""
        sql = _NODES.format(
            columns="".join(
                f", coalesce({name}, -1) AS {name}" for each in further.values() for name in each
            ),
            joins=" ".join(f"LEFT JOIN {table} USING (snapshot, track_id)" for table in further),
        )
        reader = self.job.connection.execute(sql).to_arrow_reader(plan.BATCH_NODES)
        return groupby(self._batches_of(reader), lambda forests: forests.part)

    def _batches_of(self, reader: pa.RecordBatchReader) -> Iterator[Forests]:
        waiting = reader.schema.empty_table()
        for batch in self.job.display.over(self.batches):
            while len(waiting) < batch.nodes:
                waiting = pa.concat_tables([waiting, pa.table(reader.read_next_batch())])
            rows, waiting = waiting[: batch.nodes], waiting[batch.nodes :]
            columns = {name: rows[name].to_numpy() for name in rows.column_names}
            forests = Forests(columns, batch, self.parts[batch.file])
            yield forests
            self.nodes_file.write_table(pa.table(self._whence(forests), _NODE_SCHEMA))
            self.job.summary.changes.update(forests.changes())

    def _whence(self, forests: Forests) -> dict[str, Any]:
        """Where each node is in the export, and what it is in the catalogue."""
        return {
            "file": np.full(len(forests), forests.part.file),
            "forest": forests.first_forest + forests.forest,
            "row": forests.in_forest(forests.rows),
            "id": self.node_ids(forests, forests.rows),
            "snap_num": forests["step"],
            "snapshot": self.run.snapshots[forests["step"]],
            **{name: forests[name] for name in ("track_id", "filled", "relinked")},
        }

    def nodes_by_step(self) -> Array:
        counts = """SELECT count(track_id) FROM export_steps LEFT JOIN export_keys USING (snapshot)
                    GROUP BY step ORDER BY step"""
        return np.array(column(self.job.connection, counts))

    def node_ids(self, forests: Forests, rows: Rows) -> Rows:
        """IDs that are unique in the export and, as ytree needs of text files, all of one width."""
        first = forests.span.nodes_before + 10 ** len(str(self.job.summary.nodes))
        return np.where(rows >= 0, first + rows, -1)

    def single_positions(self, forests: Forests, units_per_mpc: float = 1) -> Array:
        """Positions in single precision, which must not round up to the side of the box, in any unit."""
        inside = np.float32(self.run.box_size * units_per_mpc * (1 - 2e-7))
        return np.minimum((forests.vector("") * units_per_mpc).astype(np.float32), inside)

    def note_rounding(self) -> None:
        """For a format that has single positions."""
        step, softening = float(np.spacing(np.float32(self.run.box_size))), self.run.softenings[-1]
        if step > _COARSE_STEP * softening > 0:
            self.job.summary.notes.append(
                f"This format rounds positions to as much as {step / softening:.2g} softenings; "
                "consistent-trees, galacticus and parquet do not."
            )

    def fit(self, name: str, kind: str, values: Any, remedy: str = "Choose another format") -> Array:
        """The values in the format's type, unless that would change more than their precision."""
        values, dtype = np.asarray(values), np.dtype(kind)
        if dtype.kind == "f":
            misfit = ~(np.abs(values) <= np.finfo(dtype).max)  # catches NaN too
        else:
            misfit = (values < np.iinfo(dtype).min) | (values > np.iinfo(dtype).max)
        if np.any(misfit):
            cause = f"{values[misfit].flat[0]} does not fit {name}, which this format stores as {dtype.name}"
            raise self.job.refusal(cause, remedy)
        return values.astype(dtype, order="C", copy=False)

    def fit_all(self, fields: Fields) -> dict[str, Array]:
        return {name: self.fit(name, kind, values) for name, (kind, values) in fields.items()}

    def write_lines(self, name: str, lines: list[Any]) -> None:
        """One of the small files that a model needs to start."""
        (self.job.draft / name).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")

    def title(self, words: str) -> str:
        """Of a parameter file, which outlasts the command's notes."""
        return " ".join([words, *doubts_of_volume(self.job, self.run)])

    def folder_for(self, model: str, forbidden: str) -> str:
        """The export's folder as a parameter file can name it."""
        folder = str(self.job.summary.folder.resolve())
        if folder.isprintable() and not set(folder) & set(forbidden):
            return folder
        self.job.summary.notes.append(
            f"{model} cannot read this folder's path from a parameter file, so run it inside the folder."
        )
        return "."


def write_trees(write_format: Callable[[Trees], None], job: Job) -> None:
    connection, options, summary, run = job.connection, job.options, job.summary, select_haloes(job)
    if options.files > summary.forests:
        raise job.refusal(f"a forest cannot be split, and there are only {summary.forests}", "Lower --files")
    if options.drop_never_central:
        summary.changes.update(*column(connection, plan.DROP_NEVER_CENTRAL))
    plan.fill_gaps(connection, run.box_size)
    summary.changes.update(*column(connection, plan.OMISSIONS))
    parts, batches = plan.share_out(connection, options.files)
    summary.nodes = sum(part.nodes for part in parts)
    job.display.say(f"Writing {summary.nodes:,} nodes")
    with (
        (job.draft / "nodes.parquet").open("wb") as file,
        pq.ParquetWriter(file, _NODE_SCHEMA, compression="zstd", use_dictionary=False) as nodes_file,
    ):
        trees = Trees(job, run, parts, batches, nodes_file)
        try:
            write_format(trees)
        except InconsistentTrees as error:
            raise job.refusal(str(error), "See what is wrong with hbt-db check") from None
    epochs = enumerate(zip(run.snapshots, run.scale_factors, run.redshifts, strict=True))
    lines = [f"{step} {snapshot} {a} {z}" for step, (snapshot, a, z) in epochs]
    trees.write_lines("snapshot_numbers.txt", ["# snap_num snapshot scale_factor redshift", *lines])
