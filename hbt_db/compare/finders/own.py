"""Another hbt-db catalogue: other settings, or a twin run."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from hbt_db.compare.finders.base import ROWS_AT_ONCE, Finder
from hbt_db.compare.finders.facts import Facts
from hbt_db.store.connection import reading
from hbt_db.store.fetching import column

_ROWS = """
SELECT snapshot, track_id, track_id AS source_id, host_id, rank, n_bound, m_bound,
       s.x, s.y, s.z, s.vx, s.vy, s.vz, v_max, r_max, r_half, most_bound_id, n_bound_by_type, m_bound_by_type,
       n_particles, m_fof, m200c, r200c, m200m, r200m, m_vir, r_vir
FROM subhaloes AS s LEFT JOIN hosts USING (snapshot, host_id) WHERE snapshot NOT IN {skipped}
"""
_ENDS = "track_id, descendant_snapshot, descendant_track_id FROM links"
_COPIES = {
    "CREATE TEMP TABLE their_rows AS": _ROWS,
    "INSERT INTO all_mergers BY NAME": f"SELECT {_ENDS} WHERE kind = 'merger'",
    "INSERT INTO all_splinters BY NAME": f"SELECT snapshot, {_ENDS} WHERE kind = 'splinter'",
}
_LISTS_AT_ONCE = 2048


class OwnFinder(Finder):
    @staticmethod
    def recognises(path: Path) -> bool:
        return path.suffix == ".duckdb"

    def read(self) -> None:
        with reading(self.path) as other:
            simulation = other.execute("SELECT box_size, expanding FROM simulation").fetchone()
            box_size, self.expanding = simulation or (None, None)
            self.facts, clock = Facts(box_size=box_size), "scale_factor" if self.expanding else "time"
            self.times = dict(other.execute(f"SELECT snapshot, {clock} FROM snapshots").fetchall())
            self.listed = set(column(other, "SELECT snapshot FROM snapshots WHERE has_all_particle_lists"))
            for into, sql in _COPIES.items():
                rows = other.execute(sql.format(skipped=[*self.skipped])).to_arrow_reader(ROWS_AT_ONCE)
                self.connection.register("its_rows", rows).execute(f"{into} FROM its_rows")
        self.ours = {name: name for name in self.theirs}

    def lists(self, number: int) -> Iterator[pa.RecordBatch]:
        with reading(self.path) as other:
            other.execute("SET arrow_large_buffer_size = true")
            sql = "SELECT track_id AS subhalo_id, particle_ids FROM bound_particles WHERE snapshot = ?"
            yield from other.execute(sql, [number]).to_arrow_reader(_LISTS_AT_ONCE)
