"""Where all galaxy sites are between two snapshots, in the box's own comoving coordinates."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, I64, Bools
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.measure.orbits.bodies import Space, at_both_ends, fetch_bodies, rows_of
from hbt_db.measure.orbits.legs import LEGS_AT_ONCE, Legs, between, hermite, lengths
from hbt_db.model.cosmology import Cosmology
from hbt_db.model.periodic import separation
from hbt_db.store.connection import PathLike
from hbt_db.store.fetching import stored_cosmology
from hbt_db.store.numbering import components

STATE = ("x", "y", "z", "vx", "vy", "vz")
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # whose multiples have the most evenly spread fractions
ROUNDING = 1e-5  # of a scale factor, so that a rounded redshift still names its snapshot


@dataclass(frozen=True)
class Timeline:
    """The snapshots of a cosmological run. Step i leads from snapshots[i] to the next."""

    snapshots: list[int]
    scale_factors: F64
    cosmology: Cosmology

    @classmethod
    def fetch(cls, connection: DuckDBPyConnection, path: PathLike) -> "Timeline":
        cosmology = stored_cosmology(connection)
        if cosmology is None:
            raise HbtError(
                f"{path}: it has no redshifts to move between, since its run does not expand or states no "
                "cosmology.\nRead its snapshots from mock_haloes."
            )
        found = connection.execute("SELECT snapshot, scale_factor FROM snapshots ORDER BY 1").fetchnumpy()
        return cls(found["snapshot"].tolist(), np.asarray(found["scale_factor"]), cosmology)

    def scale_factor_at(self, redshift: float, subject: str) -> float:
        first, last = self.scale_factors[[0, -1]]
        if not first * (1 - ROUNDING) <= 1 / max(1 + redshift, ROUNDING) <= last * (1 + ROUNDING):
            raise HbtError(
                f"{subject} cannot be {redshift:g}, since the snapshots run from z = {1 / first - 1:.6g} "
                f"to {round(1 / last - 1, 9) + 0:.6g}.\nGive a redshift in that range."
            )
        return float(np.clip(1 / (1 + redshift), first, last))

    def fractions(self, step: int, scale_factors: F64) -> F64:
        """How much of a step's time has passed at each scale factor."""
        start, end = self.cosmology.age(self.scale_factors[step : step + 2])
        return (self.cosmology.age(scale_factors) - start) / (end - start)


class Motion:
    """The tracks of two neighbouring snapshots. Each orbits a heavier one, or else follows a cubic."""

    def __init__(self, connection: DuckDBPyConnection, earlier: int, later: int, team: Team) -> None:
        self._team = team
        self._space = Space.fetch(connection)
        self._start, self._end = (fetch_bodies(connection, f"snapshot = {n:d}") for n in (earlier, later))
        self.track_ids = np.union1d(self._start["track_id"], self._end["track_id"])
        [(*scale_factors, duration)] = connection.execute(
            """SELECT a.scale_factor, b.scale_factor, b.duration
               FROM snapshots AS a, _steps() AS b WHERE a.snapshot = ? AND b.snapshot = ?""",
            [earlier, later],
        ).fetchall()
        early, late = rows_of(self._start, self.track_ids), rows_of(self._end, self.track_ids)
        self._is_in_both = (early >= 0) & (late >= 0)
        # Rows of both snapshots' bodies together; the one that has a track stands in for the other.
        late = np.where(late >= 0, late + len(self._start), early)
        self._rows = np.column_stack([np.where(early >= 0, early, late), late])
        self._velocities = self._both("velocity")
        self._slopes = self._velocities * duration / np.array(scale_factors)[:, None]
        self.ends = self._unwrapped_ends(is_new=early < 0)  # positions, by track and snapshot
        self._hosts = self._choose_hosts()
        # No path strays farther than this from the straight line between its ends.
        self.largest_stray = float(lengths(self._slopes).max(initial=0))

    def _both(self, field: str) -> F64:
        return np.concatenate([self._start[field], self._end[field]])[self._rows]

    def _find(self, track_ids: I64) -> I64:
        """The rows of those tracks that are in both snapshots; -1 for the others."""
        rows = np.searchsorted(self.track_ids, track_ids).clip(max=len(self.track_ids) - 1)
        return np.where((self.track_ids[rows] == track_ids) & self._is_in_both[rows], rows, -1)

    def _unwrapped_ends(self, is_new: Bools) -> F64:
        """A track that is in one snapshot only keeps its place in its halo, or else drifts."""
        start, end = self._both("position").swapaxes(0, 1)
        shifts = separation(end, start, self._space.box)
        partial = np.flatnonzero(~self._is_in_both)
        centrals = self._find(self._both("central_id")[partial, 0])
        shifts[partial] = np.where(
            centrals[:, None] >= 0, shifts[centrals], self._slopes[partial].mean(axis=1)
        )
        self._slopes[partial] = shifts[partial, None]
        start[is_new] -= shifts[is_new]
        return np.stack([start, start + shifts], axis=1)

    def _choose_hosts(self) -> I64:
        """A track's parent if that stays the same, else its later central, else its earlier one; or -1."""
        parents, centrals = self._both("parent_id"), self._both("central_id")
        masses = np.nan_to_num(self._both("m_bound")[:, 1])
        hosts = np.full(len(masses), -1)
        for track_ids in (*centrals.T, np.where(parents[:, 0] == parents[:, 1], parents[:, 0], -1)):
            rows = self._find(track_ids)
            hosts = np.where((rows >= 0) & (masses[rows] > masses) & self._is_in_both, rows, hosts)
        return hosts

    def at(self, rows: I64, fractions: F64) -> F64:
        """Positions, continuous with `ends`, and peculiar velocities, at fractions of the step."""
        states = np.zeros((len(rows), 6))
        waiting, movers = np.arange(len(rows)), rows
        while len(waiting):
            is_free = self._hosts[movers] < 0
            states[waiting[is_free]] += self._on_cubics(movers[is_free], fractions[waiting[is_free]])
            waiting, movers = waiting[~is_free], movers[~is_free]
            states[waiting] += self._on_orbits(movers, fractions[waiting])
            movers = self._hosts[movers]
        straight = between(self.ends[rows], fractions)
        states[:, :3] = straight + separation(states[:, :3], straight, self._space.box)
        return states

    def _on_cubics(self, rows: I64, fractions: F64) -> F64:
        """The cubic's own slope would carry the wander of the most bound particles into the velocity."""
        ends, slopes = self.ends[rows], self._slopes[rows]
        positions, _ = hermite(ends[:, 0], slopes[:, 0], ends[:, 1], slopes[:, 1], fractions[:, None])
        return np.hstack([positions, between(self._velocities[rows], fractions)])

    def _on_orbits(self, rows: I64, fractions: F64) -> F64:
        states = np.empty((len(rows), 6))
        movers, legs_of = np.unique(rows, return_inverse=True)
        for first in range(0, len(movers), LEGS_AT_ONCE):
            batch = movers[first : first + LEGS_AT_ONCE]
            tracks = at_both_ends(self._start, self._end, self.track_ids[batch])
            hosts = at_both_ends(self._start, self._end, self.track_ids[self._hosts[batch]])
            legs = Legs.about(tracks, hosts, self._space)
            wanted = np.flatnonzero((legs_of >= first) & (legs_of < first + LEGS_AT_ONCE))
            physical = legs.at(legs_of[wanted] - first, fractions[wanted], self._team)
            scale_factors, hubbles = legs.expansion(legs_of[wanted] - first, fractions[wanted])
            states[wanted, :3] = physical[:, :3] / scale_factors[:, None]
            states[wanted, 3:] = physical[:, 3:] - hubbles[:, None] * physical[:, :3]
        return states


def sites_of(*snapshots: int) -> str:
    """SQL for their rows of mock_haloes. DuckDB takes an equality into all the view's joins, but no range."""
    return " UNION ALL ".join(f"FROM mock_haloes WHERE snapshot = {number:d}" for number in snapshots)


def spells(sites: pa.Table, later: int) -> tuple[F64, F64]:
    """For the rows of mock_haloes in two snapshots, the fractions of the step between which each one holds.

    The nearer snapshot's row holds, unless the site is born, ends or changes its central. Nothing tells
    when those things happen, so they are spread evenly over the step, and counts change smoothly.
    """
    is_later = (sites["snapshot"].to_numpy() == later).astype(np.int64)
    track_ids, rows = np.unique(sites["track_id"].to_numpy(), return_inverse=True)
    centrals = np.full((len(track_ids), 2), -1)
    centrals[rows, is_later] = np.searchsorted(track_ids, sites["central_track_id"].to_numpy())
    changes = centrals[:, 0] != centrals[:, 1]
    # A central that changes takes its satellites along, so that none is ever left without it.
    followers, ends = np.nonzero((centrals >= 0) & changes[centrals])
    leaders = components(len(track_ids), followers, centrals[followers, ends])
    moments = np.where(changes, (track_ids[leaders] + later + 1) * _GOLDEN_RATIO % 1, 0.5)[rows]
    return np.where(is_later, moments, 0), np.where(is_later, np.inf, moments)


def with_states(sites: pa.Table, states: F64) -> pa.Table:
    for name, values in zip(STATE, states.T, strict=True):
        place = sites.column_names.index(name)
        sites = sites.set_column(place, name, pa.array(values).cast(sites[name].type))
    return sites
