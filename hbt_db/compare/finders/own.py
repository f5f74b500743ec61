"""Another hbt-db catalogue: other settings, or a twin run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compare.finders.base import Columns, History, Output
from hbt_db.store.fetching import stack

_SUBHALOES = """track_id AS subhalo_id, host_id, rank, n_bound, m_bound, x, y, z, vx, vy, vz,
                v_max, r_max, r_half, most_bound_id, n_bound_by_type, m_bound_by_type,
                coalesce(m_bound_by_type[1], 0) AS m_gas, coalesce(m_bound_by_type[5], 0) AS m_star"""
_NODES = "snapshot, track_id AS subhalo_id, track_id, m_bound, v_max"
_HOSTS = "host_id, n_particles, m_fof, m200c, r200c, m200m, r200m, m_vir, r_vir"


class OwnFinder:
    def __init__(self, connection: DuckDBPyConnection) -> None:
        self._connection = connection
        connection.execute("SET arrow_large_buffer_size = true")
        simulation = connection.execute("SELECT box_size, expanding FROM simulation").fetchone()
        self.box_size, self.expanding = simulation or (None, None)
        clock = "scale_factor" if self.expanding else "time"
        self.times = dict(connection.execute(f"SELECT snapshot, {clock} FROM snapshots").fetchall())

    def _fetch(self, sql: str) -> Columns:
        table: Any = self._connection.sql(sql).to_arrow_table()
        return {name: table[name].combine_chunks() for name in table.column_names}

    def read(self, number: int) -> Output:
        subhaloes = self._fetch(
            f"""SELECT {_SUBHALOES}, particle_ids
                FROM subhaloes LEFT JOIN bound_particles USING (snapshot, track_id)
                WHERE snapshot = {number:d} ORDER BY track_id"""
        )
        lists = subhaloes.pop("particle_ids")
        hosts = self._fetch(f"SELECT {_HOSTS} FROM hosts WHERE snapshot = {number:d}")
        return Output(
            subhaloes, hosts, lists, np.asarray(subhaloes["most_bound_id"]), stack(subhaloes, *"xyz")
        )

    def history(self) -> Iterator[History]:
        for number in self.times:
            here = f"WHERE snapshot = {number:d}"
            ends = "track_id, descendant_snapshot, descendant_track_id"
            yield History(
                self._fetch(f"SELECT {_NODES} FROM subhaloes {here}"),
                self._fetch(f"SELECT {ends} FROM links {here} AND kind = 'merger'"),
                self._fetch(f"SELECT snapshot, {ends} FROM links {here} AND kind = 'splinter'"),
            )
