"""Crossings of R200m and turning points, found along legs."""

from collections.abc import Callable

import numpy as np

from hbt_db.compute.arrays import F64, I64, Array, Bools
from hbt_db.compute.jit import kernel
from hbt_db.compute.threads import Team
from hbt_db.measure.orbits.legs import Legs, Paths, between, either_end, lengths
from hbt_db.measure.orbits.potential import Potentials

Columns = dict[str, Array]
Signal = Callable[[I64, F64, F64, F64], F64]  # of legs, fractions, positions and velocities

_HALVINGS = 16
_SMALLEST_SWING = 2  # softenings


class Events:
    """Times and distances lie on the paths that `Catalogue.orbit` gives; speeds are the steadier cores'."""

    def __init__(self, legs: Legs, team: Team) -> None:
        self._legs = legs
        self._cores = legs.core_paths(team)
        self._paths = legs.through_snapshots(self._cores)
        self._r200m = either_end(legs.hosts["r200m"]) * legs.hosts["scale_factor"]

    def spans(self) -> Columns:
        """When each pair is followed. Without an R200m, all of a host's group counts as inside."""
        legs = self._legs
        return {
            "track_id": legs.tracks["track_id"][:, 0],
            "host_track_id": legs.hosts["track_id"][:, 0],
            "start_time": legs.hosts["time"][:, 0],
            "end_time": legs.hosts["time"][:, 1],
            "starts_inside": ~(lengths(legs.ends[:, 0, :3]) > self._r200m[:, 0]),
        }

    def crossings(self) -> Columns:
        def depth(rows: I64, fractions: F64, positions: F64, velocities: F64) -> F64:
            return between(self._r200m[rows], fractions) - lengths(positions)

        legs = self._legs
        rows, fractions, is_inward = _zeros(self._paths, depth)
        positions, velocities = self._cores.at(rows, fractions)
        velocities /= legs.durations[rows, None]
        radii = lengths(positions)
        momenta = lengths(np.cross(positions, velocities))
        sizes = between(legs.sizes[rows], fractions)
        moments = self._moments(rows, fractions)
        host_m200m = between(either_end(legs.hosts["m200m"][rows]), fractions)
        both_masses = 1 + moments["m_bound"] / host_m200m  # the track pulls its host too
        potentials = Potentials(between(legs.squared_speeds[rows], fractions) * both_masses[:, None])
        energies = potentials.at(radii / sizes)[1] + lengths(velocities) ** 2 / 2
        return {
            **moments,
            "is_inward": is_inward,
            "v_max": between(either_end(legs.tracks["v_max"][rows]), fractions),
            "host_m200m": host_m200m,
            "v_radial": (positions * velocities).sum(axis=1) / radii,
            "v_tangential": momenta / radii,
            "energy": energies,
            "circularity": np.minimum(momenta / (sizes * potentials.circular_momenta(energies)), 1),
        }

    def turning_points(self) -> Columns:
        def recession(rows: I64, fractions: F64, positions: F64, velocities: F64) -> F64:
            return np.einsum("ij,ij->i", positions, velocities)

        legs = self._legs
        rows, fractions, is_pericentre = _zeros(self._paths, recession)
        moments = self._moments(rows, fractions)
        wander = lengths(legs.core_offsets[rows, :, :3]).sum(axis=1)
        return {
            **moments,
            "is_pericentre": is_pericentre,
            "r_over_r200m": moments["physical_distance"] / between(self._r200m[rows], fractions),
            "speed": lengths(self._cores.at(rows, fractions)[1]) / legs.durations[rows],
            "is_well_sampled": self._paths.converged[rows],
            "noise": np.maximum(wander, _SMALLEST_SWING * legs.softenings[rows]),
        }

    def _moments(self, rows: I64, fractions: F64) -> Columns:
        tracks, hosts = self._legs.tracks, self._legs.hosts
        return {
            "track_id": tracks["track_id"][rows, 0],
            "host_track_id": hosts["track_id"][rows, 0],
            "time": between(hosts["time"][rows], fractions),
            "scale_factor": self._legs.scale_factors(rows, fractions),
            "snapshot": hosts["snapshot"][rows, 1],
            "physical_distance": lengths(self._paths.at(rows, fractions)[0]),
            "m_bound": between(either_end(tracks["m_bound"][rows]), fractions),
        }


def _zeros(paths: Paths, signal: Signal) -> tuple[I64, F64, Bools]:
    """The legs and fractions at which a signal changes sign, and whether it rises there."""
    legs, fractions = paths.nodes
    is_negative = signal(legs, fractions, paths.states[:, :3], paths.states[:, 3:]) < 0
    before = np.flatnonzero((is_negative[:-1] != is_negative[1:]) & (legs[:-1] == legs[1:]))
    rows, rises = legs[before], is_negative[before]
    low, high = fractions[before], fractions[before + 1]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_early = (signal(rows, middle, *paths.at(rows, middle)) < 0) == rises
        low = np.where(is_early, middle, low)
        high = np.where(is_early, high, middle)
    return rows, (low + high) / 2, rises


def without_wiggles(points: Columns) -> Columns:
    """Turning points, less those that differ from the last by mere noise. The extreme of a wiggle stays."""
    order = np.lexsort((points["time"], points["host_track_id"], points["track_id"]))
    pairs = np.column_stack([points["track_id"], points["host_track_id"]])[order]
    kept = _true_swings(
        pairs, *(points[name][order] for name in ("is_pericentre", "physical_distance", "noise"))
    )
    return {name: values[order[kept]] for name, values in points.items() if name != "noise"}


@kernel
def _true_swings(pairs: I64, is_pericentre: Bools, distances: F64, noise: F64) -> I64:
    kept = np.empty(len(pairs), np.int64)
    count = 0
    after_wiggle = False
    for point in range(len(pairs)):
        last = kept[count - 1] if count else point
        same_pair = count > 0 and pairs[last, 0] == pairs[point, 0] and pairs[last, 1] == pairs[point, 1]
        same_kind = is_pericentre[last] == is_pericentre[point]
        swing = distances[point] - distances[last]
        is_wiggle = same_pair and not same_kind and abs(swing) < noise[point]
        if same_pair and same_kind and after_wiggle:
            if (swing < 0) == is_pericentre[point]:
                kept[count - 1] = point
        elif not is_wiggle:
            kept[count] = point
            count += 1
        after_wiggle = is_wiggle
    return kept[:count]
