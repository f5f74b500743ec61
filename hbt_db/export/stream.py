"""The selected nodes as batches of whole forests, from one sorted query that DuckDB may spill to disk."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

BATCH_NODES = 100_000

# Tracks in order of their heads, each from late to early, are the nodes in depth-first order.
_NODES = """
WITH nodes AS (
    SELECT snapshot, track_id, host_id, rank, most_bound_id, n_bound, m_bound,
           x, y, z, vx, vy, vz, jx, jy, jz, v_max, r_max, r_half, sigma_v, spin, e.step, false AS filled
    FROM export_subhaloes JOIN export_steps AS e USING (snapshot)
    UNION ALL BY NAME
    SELECT *, true AS filled FROM export_fillers
)
SELECT part, t.forest_id, head_id, coalesce(descendant_id, -1) AS descendant_id, step, filled, track_id,
       redirected, coalesce(host_id, -1) AS host_id, coalesce(rank, 2147483647) AS rank,
       coalesce(central_track_id, -1) AS central_track_id,
       most_bound_id, n_bound, m_bound, m200c, m200m, m_vir, r_vir,
       x, y, z, vx::REAL AS vx, vy::REAL AS vy, vz::REAL AS vz,
       jx::REAL AS jx, jy::REAL AS jy, jz::REAL AS jz, v_max::REAL AS v_max, r_max::REAL AS r_max,
       r_half::REAL AS r_half, sigma_v::REAL AS sigma_v, spin::REAL AS spin {columns}
FROM nodes AS n
JOIN export_places AS t USING (track_id)
LEFT JOIN (SELECT snapshot, host_id, central_track_id, m200c, m200m, m_vir, r_vir FROM hosts)
    USING (snapshot, host_id)
{joins}
ORDER BY part, head_id, step DESC
"""


def read_batches(connection: DuckDBPyConnection, further: dict[str, list[str]]) -> Iterator[pa.Table]:
    """Each batch lies in one part, and holds about BATCH_NODES nodes unless one forest has more."""
    connection.execute(
        """
        CREATE TEMP TABLE export_places AS
        SELECT track_id, part, forest_id, head_id, descendant_id, redirected
        FROM export_tracks JOIN export_parts USING (forest_id);
        -- As written, only narrow tables are hashed. Reordered, the joins can run out of memory.
        SET disabled_optimizers
            = current_setting('disabled_optimizers') || ',join_order,build_side_probe_side'
        """
    )
    waiting: list[pa.RecordBatch] = []  # the start of a forest whose end has not been seen
    nodes = _NODES.format(
        columns="".join(f", coalesce({name}, -1) AS {name}" for names in further.values() for name in names),
        joins=" ".join(f"LEFT JOIN {table} USING (snapshot, track_id)" for table in further),
    )
    for rows in connection.execute(nodes).to_arrow_reader(BATCH_NODES):
        forests = rows["forest_id"].to_numpy()
        if waiting and waiting[-1]["forest_id"][-1].as_py() == forests[-1]:
            waiting.append(rows)
            continue
        last_start = int(np.argmax(forests == forests[-1]))
        yield from _by_part(pa.Table.from_batches([*waiting, rows[:last_start]]))
        waiting = [rows[last_start:]]
    if waiting:
        yield pa.Table.from_batches(waiting)


def _by_part(rows: pa.Table) -> Iterator[pa.Table]:
    _, starts, sizes = np.unique(rows["part"].to_numpy(), return_index=True, return_counts=True)
    for start, size in zip(starts, sizes, strict=True):
        yield rows.slice(start, size)
