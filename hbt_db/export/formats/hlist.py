"""Consistent-Trees' halo lists, one file for each snapshot, as halotools reads them."""

from pathlib import Path

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.machine import available_cores
from hbt_db.compute.threads import Team
from hbt_db.export.forests import Array
from hbt_db.export.formats import consistent_columns as shared
from hbt_db.export.job import Job
from hbt_db.export.run import Run, select_haloes
from hbt_db.store.batches import among, in_batches

_LAST_KNOWN = ("m_bound", "v_max", "v_peak", "r_s", "sigma_v", "jx", "jy", "jz", "spin")  # for an orphan
_SO_FAR = ("Mpeak", "Vmax@Mpeak", "Macc", "Vacc", "scale_of_last_MM")
_TREE_IDS = {
    "Tree_root_ID": "root_id",
    "Last_progenitor_depthfirst_ID": "last_progenitor_id",
    "Last_mainleaf_depthfirst_ID": "main_leaf_id",
}

_WITHOUT_ORPHANS = """
CREATE TEMP TABLE export_orphans AS
SELECT snapshot, track_id, central_track_id, x, y, z, vx, vy, vz FROM mock_haloes LIMIT 0;
CREATE TEMP VIEW export_links AS FROM links WHERE kind <> 'splinter'
"""
_SITES = """
SELECT m.snapshot, track_id, galaxy_type, central_track_id, x, y, z, vx, vy, vz,
       step.snapshot AS descendant_snapshot, next_track_id AS descendant_track_id
FROM mock_haloes AS m LEFT JOIN _steps() AS step ON step.previous_snapshot = m.snapshot
WHERE m.{chosen} AND track_id IN (SELECT track_id FROM export_tracks)
"""
_OF_SITES = """
CREATE TEMP VIEW export_orphans AS
SELECT snapshot, track_id, central_track_id, x, y, z, vx, vy, vz FROM export_sites WHERE galaxy_type = 2;
CREATE TEMP VIEW export_links AS
FROM export_sites SEMI JOIN export_tracks AS t ON t.track_id = descendant_track_id
"""
_HALOES = f"""
WITH haloes AS (
    SELECT snapshot, track_id, if(rank = 0, 0, 1) AS galaxy_type, central_track_id,
           s.x, s.y, s.z, s.vx, s.vy, s.vz, m_bound, v_max, v_peak, sigma_v, jx, jy, jz, spin, r_vir,
           coalesce(p.r_s, r_max / {shared.NFW_R_MAX_OVER_R_S}) AS r_s, if(rank = 0, m_vir, NULL) AS m_vir,
           if(rank = 0, m200m, NULL) AS m200m, if(rank = 0, m200c, NULL) AS m200c
    FROM export_subhaloes AS s LEFT JOIN hosts USING (snapshot, host_id)
    LEFT JOIN (SELECT snapshot, track_id, r_s FROM halo_properties) AS p USING (snapshot, track_id)
    UNION ALL BY NAME SELECT *, 2 AS galaxy_type FROM export_orphans
), progenitors AS (
    SELECT descendant_snapshot AS snapshot, descendant_track_id AS track_id, count(*) AS n
    FROM export_links GROUP BY ALL
), onward AS (
    SELECT l.snapshot, l.track_id, descendant_snapshot, descendant_track_id, inner_id AS descendant_inner_id
    FROM export_links AS l
    LEFT JOIN export_nesting AS n ON n.snapshot = descendant_snapshot AND n.track_id = descendant_track_id
)
SELECT haloes.* EXCLUDE (central_track_id), coalesce(n, 0) AS n_progenitors,
       has_merged IS NOT NULL AS has_merged,
       coalesce(COLUMNS('^(central_track_id|inner_id|outer_id|descendant_.*)$'), -1) AS '\\0'
FROM haloes SEMI JOIN export_tracks USING (track_id)
LEFT JOIN export_nesting USING (snapshot, track_id)
LEFT JOIN export_major_mergers USING (snapshot, track_id)
LEFT JOIN progenitors USING (snapshot, track_id)
LEFT JOIN onward USING (snapshot, track_id)
"""


def write(job: Job) -> None:
    """Orphans bring the links of mock_haloes."""
    connection, run = job.connection, select_haloes(job)
    if job.options.orphans:
        connection.execute(f"CREATE TEMP TABLE export_sites AS {_SITES.format(chosen='snapshot IS NULL')}")
        for numbers in in_batches(connection, run.snapshots[0].item(), shared.HALOES_AT_ONCE):
            connection.execute(f"INSERT INTO export_sites {_SITES.format(chosen=among(numbers))}")
    connection.execute(_OF_SITES if job.options.orphans else _WITHOUT_ORPHANS)
    shared.relate_haloes(connection, run, "export_orphans", across_forests=True)
    tracks = _Tracks(connection, run, job.options.orphans)
    lists = shared.by_snapshot(connection, run, _HALOES)
    with Team(available_cores()) as team:
        for name, (step, haloes) in zip(job.display.over(_file_names(run)), lists, strict=True):
            _write_list(job.draft / name, tracks.columns(haloes, step), run, step, team)
            job.summary.nodes += len(haloes["track_id"])


def _file_names(run: Run) -> list[str]:
    """Named after the scale factor, to five decimals unless snapshots are closer than that."""
    for decimals in range(5, 18):
        names = [f"hlist_{scale:.{decimals}f}.list" for scale in run.scale_factors]
        if len(set(names)) == len(names):
            break
    return names


def _write_list(path: Path, columns: dict[str, Array], run: Run, step: int, team: Team) -> None:
    def text(start: int) -> bytes:
        rows = slice(start, start + shared.LINES_AT_ONCE)
        return shared.as_bytes(shared.lines(*(values[rows] for values in columns.values())))

    notes = f"a = {run.scale_factors[step]}", f"Particle mass: {run.particle_mass:.6e} Msun/h"
    starts = range(0, len(columns["id"]), shared.LINES_AT_ONCE)
    with path.open("wb") as file:
        file.write(shared.header(list(columns), run, *notes))
        for first in range(0, len(starts), 2 * team.size):
            file.writelines(team.map(text, starts[first : first + 2 * team.size]))


class _Tracks:
    """The IDs of all tracks' nodes, and what each has been so far. It takes the snapshots in order."""

    def __init__(self, connection: DuckDBPyConnection, run: Run, orphans: bool) -> None:
        self._run = run
        self._has_orphans = orphans
        self._stretches = connection.execute(
            f"""SELECT track_id, last_step - 1 AS step, n_nodes, latest_id, {", ".join(_TREE_IDS.values())},
                       coalesce(next_progenitor_id, -1) AS next_progenitor_id
                FROM _stretches ORDER BY track_id, last_step"""
        ).fetchnumpy()
        self._keys = self._stretches["track_id"] * len(run.snapshots) + self._stretches["step"]
        self._n_nodes = int(self._stretches["n_nodes"].sum())
        self._track_ids = np.unique(self._stretches["track_id"])
        self._past: dict[str, Array] = {
            name: np.zeros(len(self._track_ids), np.float32) for name in (*_LAST_KNOWN, *_SO_FAR)
        }
        self._past["scale_of_last_MM"] = np.zeros(len(self._track_ids))

    def _stretch_of(self, track_ids: Array, steps: Array) -> tuple[Array, Array]:
        """Its row, and the steps until its end; the latter are negative where the track is not resolved."""
        wanted = track_ids * len(self._run.snapshots) + steps
        rows = np.searchsorted(self._keys, wanted).clip(max=len(self._keys) - 1)
        back = self._keys[rows] - wanted
        return rows, np.where(back < self._stretches["n_nodes"][rows], back, -1)

    def _ids(self, track_ids: Array, steps: Array) -> Array:
        """The node_id of tree_nodes, a number beyond those for an orphan, and -1 for no track."""
        rows, back = self._stretch_of(track_ids, steps)
        of_orphans = self._n_nodes + track_ids * len(self._run.snapshots) + steps
        return np.select(
            [track_ids < 0, back < 0], [-1, of_orphans], self._stretches["latest_id"][rows] + back
        )

    def columns(self, haloes: dict[str, Array], step: int) -> dict[str, Array]:
        run, track_ids = self._run, haloes["track_id"]
        steps = np.full(len(track_ids), step)
        is_orphan, is_linked = haloes["galaxy_type"] == 2, haloes["descendant_track_id"] >= 0
        later = np.searchsorted(run.snapshots, haloes["descendant_snapshot"])
        ids, descendant_ids = self._ids(track_ids, steps), self._ids(haloes["descendant_track_id"], later)
        is_main = (
            haloes["descendant_track_id"] == track_ids if self._has_orphans else ids == descendant_ids + 1
        )
        stretches, back = self._stretch_of(track_ids, steps)
        centrals = np.where(haloes["central_track_id"] == track_ids, -1, haloes["central_track_id"])
        so_far = self._advance(haloes, step)
        columns = {
            "id": ids,
            "desc_scale": np.where(is_linked, run.scale_factors[later], 0),
            "desc_id": descendant_ids,
            "num_prog": haloes["n_progenitors"],
            "pid": self._ids(haloes["inner_id"], steps),
            "upid": self._ids(haloes["outer_id"], steps),
            "desc_pid": self._ids(haloes["descendant_inner_id"], later),
            "phantom": is_orphan.astype(np.int8),
            "mmp?": (is_main | ~is_linked).astype(np.int8),
            "Breadth_first_ID": np.full(len(ids), -1),
            "Depth_first_ID": np.where(is_orphan, -1, ids),
            "Snap_num": haloes["snapshot"],
            "Next_coprogenitor_depthfirst_ID": np.where(
                back == 0, self._stretches["next_progenitor_id"][stretches], -1
            ),
            **{
                name: np.where(is_orphan, -1, self._stretches[own][stretches])
                for name, own in _TREE_IDS.items()
            },
            **{name: so_far[name] for name in _SO_FAR},
            "Vpeak": so_far["v_peak"],
            "Type": haloes["galaxy_type"],
            "FoF_central_ID": self._ids(centrals, steps),
        }
        last_known = {name: np.where(is_orphan, so_far[name], haloes[name]) for name in _LAST_KNOWN}
        return shared.with_measures(columns, haloes | last_known, run, steps)

    def _advance(self, haloes: dict[str, Array], step: int) -> dict[str, Array]:
        """Take in a snapshot, and return the past of each of its haloes."""
        rows = np.searchsorted(self._track_ids, haloes["track_id"])
        masses = shared.virial(haloes, self._run.virial_densities[step])[0].astype(np.float32)
        is_resolved = haloes["galaxy_type"] < 2
        is_peak = masses > self._past["Mpeak"][rows]
        is_distinct = is_resolved & ((haloes["outer_id"] < 0) | (self._past["Macc"][rows] == 0))
        changes = {
            **{name: (is_resolved, haloes[name]) for name in _LAST_KNOWN},
            "Mpeak": (is_peak, masses),
            "Vmax@Mpeak": (is_peak, haloes["v_max"]),
            "Macc": (is_distinct, masses),
            "Vacc": (is_distinct, haloes["v_max"]),
            "scale_of_last_MM": (haloes["has_merged"], np.full(len(rows), self._run.scale_factors[step])),
        }
        for name, (is_changed, values) in changes.items():
            self._past[name][rows[is_changed]] = values[is_changed]
        return {name: values[rows] for name, values in self._past.items()}
