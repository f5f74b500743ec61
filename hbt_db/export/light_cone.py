"""The galaxy sites where they cross an observer's past light cone, in periodic copies of the box."""

import shutil
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, I64
from hbt_db.compute.machine import available_cores
from hbt_db.compute.threads import Team
from hbt_db.export.formats.parquet import described
from hbt_db.export.job import Job, Options
from hbt_db.export.selection import UNKNOWN_CONTAMINATION
from hbt_db.measure.orbits.bodies import Space
from hbt_db.measure.orbits.legs import between, lengths
from hbt_db.measure.orbits.motion import Motion, Timeline, sites_of, spells, with_states
from hbt_db.model.cosmology import SPEED_OF_LIGHT
from hbt_db.store.schema.relations import Column, public_relations

_PAIRS_AT_ONCE = 1_000_000  # of a site and a copy of the box
_MOST_COPIES = 30_000_000  # that are examined for one step
_BYTES_PER_ROW = 100
_NODES_PER_STEP = 513
_OWN_COLUMNS = {
    "ra": Column("DOUBLE", "deg", "Right ascension, from the box's x axis towards its y axis"),
    "dec": Column("DOUBLE", "deg", "Declination, which is 90 along the z axis"),
    "redshift": Column("DOUBLE", "", "Cosmological redshift"),
    "observed_redshift": Column("DOUBLE", "", "With the Doppler shift of its peculiar velocity"),
    "comoving_distance": Column("DOUBLE", "comoving Mpc/h", "From the observer"),
    **{
        f"copy_{axis}": Column(
            "INTEGER", "", f"Its copy of the box along {axis}, which it keeps when it crosses a side"
        )
        for axis in "xyz"
    },
    **{axis: Column("DOUBLE", "comoving Mpc/h", f"From the observer, along {axis}") for axis in "xyz"},
}
_SITES = """
SELECT *, m_peak >= $min_peak_mass
          AND coalesce($share IS NULL OR m_boundary <= $share * coalesce(m_bound, m_peak), false) AS is_wanted
FROM ({}) ORDER BY track_id, snapshot
"""


class _Shell:
    """The part of the cone that one step covers."""

    def __init__(self, timeline: Timeline, step: int, options: Options, limits: tuple[float, float]) -> None:
        self.snapshots = timeline.snapshots[step : step + 2]
        self.observer, self.radius = np.array(options.observer), np.radians(options.radius)
        ra, dec = np.radians(options.direction)
        self.axis = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
        distance = timeline.cosmology.comoving_distance
        scale_factors = np.linspace(
            timeline.scale_factors[step], timeline.scale_factors[step + 1], _NODES_PER_STEP
        )
        self.fractions, self.distances = timeline.fractions(step, scale_factors), distance(scale_factors)
        self.far, self.near = distance(np.clip(limits, *scale_factors[[0, -1]]))
        self.volume = 2 * np.pi / 3 * (1 - np.cos(self.radius)) * (self.far**3 - self.near**3)
        self._cone_scale_factors = np.geomspace(*limits, 8 * _NODES_PER_STEP)[::-1]
        self._cone_distances = distance(self._cone_scale_factors)

    def angles(self, positions: F64) -> F64:
        """Beyond the edge of the field, in radians; negative inside it."""
        return np.arctan2(lengths(np.cross(positions, self.axis)), positions @ self.axis) - self.radius

    def crossing_fractions(self, ends: F64) -> F64:
        """For sites at these distances in the two snapshots. Light is far faster than any of them."""
        fractions = np.full(len(ends), 0.5)
        for _ in range(3):
            fractions = np.interp(-between(ends, fractions), -self.distances, self.fractions)
        return fractions

    def redshifts(self, distances: F64) -> F64:
        """NaN outside the cone's range."""
        return 1 / np.interp(distances, self._cone_distances, self._cone_scale_factors, np.nan, np.nan) - 1


def _shells(job: Job) -> list[_Shell]:
    options = job.options
    if options.max_redshift is None:
        raise job.refusal("a light cone needs a depth", "Give --max-redshift")
    if len(options.observer) != 3:
        raise job.refusal("the observer is no place", "Give three coordinates in Mpc/h, such as 10,20,30")
    if len(options.direction) != 2 or abs(options.direction[1]) > 90:
        raise job.refusal("the direction is not on the sky", "Give RA and declination, such as 150,2.2")
    timeline = Timeline.fetch(job.connection, job.catalogue)
    earliest = timeline.scale_factor_at(options.max_redshift, f"{job.catalogue}: max_redshift")
    latest = min(timeline.scale_factors[-1], 1)
    if options.min_redshift is not None:
        latest = timeline.scale_factor_at(options.min_redshift, f"{job.catalogue}: min_redshift")
    if earliest >= latest:
        cause = f"a light cone from z = {1 / latest - 1:.6g} to {options.max_redshift:g} is empty"
        raise job.refusal(cause, "Give a larger --max-redshift")
    steps = np.flatnonzero((timeline.scale_factors[1:] > earliest) & (timeline.scale_factors[:-1] < latest))
    return [_Shell(timeline, step, options, (earliest, latest)) for step in steps.tolist()]


def write_light_cone(job: Job) -> None:
    connection, shells, box = job.connection, _shells(job), Space.fetch(job.connection).box
    selection = {"min_peak_mass": job.options.min_peak_mass, "share": job.options.max_contamination}
    unknown = "FROM _boundary_masses('hbt-db') WHERE m_boundary IS NULL AND snapshot BETWEEN ? AND ? LIMIT 1"
    span = [int(shells[0].snapshots[0]), int(shells[-1].snapshots[1])]
    if job.options.max_contamination is not None and connection.execute(unknown, span).fetchone():
        raise job.refusal(*UNKNOWN_CONTAMINATION)
    if box:
        _refuse_too_many(job, shells, box)
    # How often each track has gone round the box, so that it keeps its copy when it does.
    turns = pd.DataFrame(np.empty((0, 3), np.int64))
    schema = _schema(connection)
    with (
        Team(available_cores()) as team,
        (job.draft / "light_cone.parquet").open("wb") as file,
        pq.ParquetWriter(file, schema, compression="zstd") as writer,
    ):
        for shell in job.display.over(shells):
            motion = Motion(connection, shell.snapshots[0], shell.snapshots[1], team)
            turns = turns.reindex(motion.track_ids, fill_value=0)
            sites = connection.execute(_SITES.format(sites_of(*shell.snapshots)), selection).to_arrow_table()
            for rows in _crossings(sites, motion, turns.to_numpy(), shell, box):
                writer.write_table(rows.select(schema.names).cast(schema))
                job.summary.nodes += len(rows)
            turns += (motion.ends[:, 1] // box).astype(np.int64) if box else 0


def _schema(connection: DuckDBPyConnection) -> pa.Schema:
    columns = public_relations(connection)["mock_haloes"].columns | _OWN_COLUMNS
    kinds = ", ".join(f'NULL::{column.type} AS "{name}"' for name, column in columns.items())
    return described(connection.sql(f"SELECT {kinds}").to_arrow_table().schema, columns)


def _refuse_too_many(job: Job, shells: list[_Shell], box: float) -> None:
    counting = "SELECT snapshot, count(*) FROM subhaloes WHERE m_peak >= ? GROUP BY snapshot"
    counts = dict(job.connection.execute(counting, [job.options.min_peak_mass]).fetchall())
    n_rows = sum(shell.volume / box**3 * counts.get(shell.snapshots[1], 0) for shell in shells)
    n_copies = max(np.prod([len(each) for each in _spans(shell, box)], dtype=float) for shell in shells)
    free = shutil.disk_usage(job.draft).free
    if n_rows * _BYTES_PER_ROW > free or n_copies > _MOST_COPIES:
        raise job.refusal(
            f"this light cone is too large. It spans {n_copies:.2g} copies of the box between two snapshots "
            f"({_MOST_COPIES:.0e} at most), and holds {n_rows:.2g} subhaloes "
            f"({free / _BYTES_PER_ROW:.2g} fit on the disk)",
            "Lower --max-redshift or --radius, or raise --min-peak-mass",
        )


def _spans(shell: _Shell, box: float) -> list[range]:
    """Along each axis, the copies of the box that bound the shell's part of the field, and one beyond."""
    tilts = np.arccos(shell.axis)
    cosines = np.cos(np.clip([tilts - shell.radius, tilts + shell.radius], 0, np.pi))
    corners = (np.concatenate([shell.near * cosines, shell.far * cosines]) + shell.observer) // box
    return [range(int(each.min()) - 1, int(each.max()) + 2) for each in corners.T]


def _copies(shell: _Shell, box: float, reach: float) -> I64:
    """Those whose middle is within `reach` of the shell's part of the field."""
    if not box:
        return np.zeros((1, 3), np.int64)
    along_x, *across = _spans(shell, box)
    found = []
    for x in along_x:
        copies = np.stack(np.meshgrid([x], *across), axis=-1).reshape(-1, 3)
        middles = (copies + 0.5) * box - shell.observer
        distances = lengths(middles)
        slack = np.where(distances > reach, np.arcsin(reach / np.maximum(distances, reach)), np.pi)
        in_shell = (distances > shell.near - reach) & (distances < shell.far + reach)
        found.append(copies[in_shell & (shell.angles(middles) < slack)])
    return np.concatenate(found)


def _crossings(sites: pa.Table, motion: Motion, turns: I64, shell: _Shell, box: float) -> Iterator[pa.Table]:
    """Of the rows of mock_haloes in the shell's two snapshots."""
    is_wanted = sites["is_wanted"].to_numpy()
    if not is_wanted.any():
        return
    begins, expires = (each[is_wanted] for each in spells(sites, shell.snapshots[1]))
    sites = sites.filter(is_wanted)
    movers = np.searchsorted(motion.track_ids, sites["track_id"].to_numpy())
    ends = motion.ends[movers] - shell.observer
    stray = motion.largest_stray
    copies = _copies(shell, box, reach=lengths(motion.ends - box / 2).max() + stray)
    # Each batch has few sites in many copies, so that an orbit is integrated once.
    n_sites = max(1, _PAIRS_AT_ONCE // max(len(copies), 1))
    for first in range(0, len(sites), n_sites):
        images = ends[first : first + n_sites, None] + copies[:, None] * box
        distances = lengths(images)
        # The snapshots alone decide in which step a site crosses, so that it does in one only.
        rows, in_copy = np.nonzero(
            (distances[..., 0] <= shell.distances[0]) & (distances[..., 1] > shell.distances[-1])
        )
        fractions = shell.crossing_fractions(distances[rows, in_copy])
        straight = between(images[rows, in_copy], fractions)
        may_be_seen = shell.angles(straight) * lengths(straight) < 2 * stray
        rows += first
        is_due = may_be_seen & (begins[rows] <= fractions) & (fractions < expires[rows])
        rows, in_copy = rows[is_due], in_copy[is_due]
        states = motion.at(movers[rows], fractions[is_due])
        states[:, :3] += copies[in_copy] * box - shell.observer
        is_seen = shell.angles(states[:, :3]) <= 0
        is_seen &= np.isfinite(shell.redshifts(lengths(states[:, :3])))
        if is_seen.any():
            labels = copies[in_copy] - turns[movers[rows]]
            yield _on_the_sky(sites.take(rows[is_seen]), states[is_seen], labels[is_seen], shell)


def _on_the_sky(sites: pa.Table, states: F64, copies: I64, shell: _Shell) -> pa.Table:
    x, y, z = states[:, :3].T
    distances = lengths(states[:, :3])
    redshifts = shell.redshifts(distances)
    receding = (states[:, :3] * states[:, 3:]).sum(axis=1) / distances
    sites = with_states(sites, states)
    columns = {
        "ra": np.degrees(np.arctan2(y, x)) % 360,
        "dec": np.degrees(np.arctan2(z, np.hypot(x, y))),
        "redshift": redshifts,
        "observed_redshift": (1 + redshifts) * (1 + receding / SPEED_OF_LIGHT) - 1,
        "comoving_distance": distances,
        **dict(zip(("copy_x", "copy_y", "copy_z"), copies.T, strict=True)),
    }
    for name, values in columns.items():
        sites = sites.append_column(name, pa.array(values))
    return sites
