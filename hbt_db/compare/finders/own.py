"""Another hbt-db catalogue: other settings, or a twin run."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compare.finders.base import Columns, Finder, Translation, append
from hbt_db.compare.finders.facts import Facts
from hbt_db.store.connection import reading

_ROWS = """
SELECT snapshot, track_id, track_id AS source_id, host_id, rank, n_bound, m_bound,
       s.x, s.y, s.z, s.vx, s.vy, s.vz, v_max, r_max, r_half, most_bound_id, n_bound_by_type, m_bound_by_type,
       n_particles, m_fof, m200c, r200c, m200m, r200m, m_vir, r_vir
FROM subhaloes AS s LEFT JOIN hosts USING (snapshot, host_id)
"""
_ENDS = "track_id, descendant_snapshot, descendant_track_id"
_TABLES = {
    "their_rows": _ROWS,
    "all_mergers": f"SELECT {_ENDS} FROM links WHERE kind = 'merger'",
    "all_splinters": f"SELECT snapshot, {_ENDS} FROM links WHERE kind = 'splinter'",
}
_ROWS_AT_ONCE, _LISTS_AT_ONCE = 250_000, 2048


class OwnFinder(Finder):
    @staticmethod
    def recognises(path: Path) -> bool:
        return path.suffix == ".duckdb"

    def stage(self, connection: DuckDBPyConnection) -> Translation:
        with reading(self.path) as other:
            simulation = other.execute("SELECT box_size, expanding FROM simulation").fetchone()
            box_size, self.expanding = simulation or (None, None)
            self.facts = Facts(box_size=box_size)
            clock = "scale_factor" if self.expanding else "time"
            self.times = dict(other.execute(f"SELECT snapshot, {clock} FROM snapshots").fetchall())
            for table, sql in _TABLES.items():
                reader = other.execute(sql).to_arrow_reader(_ROWS_AT_ONCE)
                append(connection, table, _as_columns(reader.schema.empty_table()))
                for rows in reader:
                    append(connection, table, _as_columns(rows))
        columns = Translation(connection)
        for name in columns.theirs:
            columns.take(name, name)
        return columns

    def lists(self, number: int) -> Iterator[Columns]:
        with reading(self.path) as other:
            other.execute("SET arrow_large_buffer_size = true")
            sql = "SELECT track_id AS subhalo_id, particle_ids FROM bound_particles WHERE snapshot = ?"
            yield from map(_as_columns, other.execute(sql, [number]).to_arrow_reader(_LISTS_AT_ONCE))


def _as_columns(rows: pa.RecordBatch) -> Columns:
    return dict(zip(rows.schema.names, rows.columns, strict=True))
