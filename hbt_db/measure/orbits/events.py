"""Crossings of R200m and turning points, found along legs."""

from collections.abc import Callable

import numpy as np

from hbt_db.compute.arrays import F64, I64, Array, Bools
from hbt_db.compute.jit import kernel
from hbt_db.compute.threads import Team
from hbt_db.measure.measurement import Columns
from hbt_db.measure.orbits.integration import UNRESOLVED
from hbt_db.measure.orbits.legs import Legs, Paths, between, either_end, lengths
from hbt_db.measure.orbits.potential import energies_and_circular_momenta

Signal = Callable[[I64, F64, F64, F64], F64]  # of legs, fractions, positions and velocities

_HALVINGS = 16
_LARGEST_ERROR = 0.4  # of a distance that is well sampled
# Calibrated on traces with every fourth snapshot, by benchmarks/orbit_accuracy.py.
_ERROR_PER_DRIFT = 0.35
_ERROR_PER_WANDER = 0.15  # of the centres about their cores
_ERROR_PER_REACH = 0.3  # of an apocentre beyond the snapshots' distances


class Events:
    """Times and distances lie on the paths that `Catalogue.orbit` gives; speeds are the steadier cores'."""

    def __init__(self, legs: Legs, team: Team) -> None:
        self._legs = legs
        self._cores = legs.core_paths(team)
        self._paths = legs.through_snapshots(self._cores)
        self._r200m = either_end(legs.hosts["r200m"]) * legs.hosts["scale_factor"]

    def starts(self, are_new: Bools) -> Columns:
        """Of the pairs that were not followed before. Without an R200m, all of a group counts as inside."""
        rows = np.flatnonzero(are_new)
        is_outside = lengths(self._legs.ends[rows, 0, :3]) > self._r200m[rows, 0]
        return self._moments(rows, np.zeros(len(rows)), np.where(is_outside, "start", "start_inside"))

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
        moments = self._moments(rows, fractions, np.where(is_inward, "entry", "exit"))
        host_m200m = between(either_end(legs.hosts["m200m"][rows]), fractions)
        both_masses = 1 + moments["m_bound"] / host_m200m  # the track pulls its host too
        tables = between(legs.squared_speeds[rows], fractions) * both_masses[:, None]
        energies, circular = energies_and_circular_momenta(tables, radii / sizes, lengths(velocities))
        return {
            **moments,
            "v_max": between(either_end(legs.tracks["v_max"][rows]), fractions),
            "host_m200m": host_m200m,
            "v_radial": (positions * velocities).sum(axis=1) / radii,
            "v_tangential": momenta / radii,
            "energy": energies,
            "circularity": np.minimum(momenta / (sizes * circular), 1),
        }

    def turning_points(self) -> Columns:
        def recession(rows: I64, fractions: F64, positions: F64, velocities: F64) -> F64:
            return np.einsum("ij,ij->i", positions, velocities)

        legs = self._legs
        rows, fractions, is_pericentre = _zeros(self._paths, recession)
        moments = self._moments(rows, fractions, np.where(is_pericentre, "pericentre", "apocentre"))
        distances = moments["physical_distance"]
        wander = lengths(legs.core_offsets[rows, :, :3]).sum(axis=1)
        reach = between(np.abs(distances[:, None] - lengths(legs.ends[rows, :, :3])), fractions)
        errors = np.where(
            is_pericentre, self._pericentre_errors(rows, fractions, distances), _ERROR_PER_REACH * reach
        )
        errors = np.hypot(errors, _ERROR_PER_WANDER * wander)
        is_known = (errors < _LARGEST_ERROR * distances) & (distances > legs.softenings[rows])
        return {
            **moments,
            "distance_error": errors,
            "r_over_r200m": distances / between(self._r200m[rows], fractions),
            "speed": lengths(self._cores.at(rows, fractions)[1]) / legs.durations[rows],
            "is_well_sampled": is_known & self._paths.is_fitted[rows],
            "noise": np.maximum(wander, UNRESOLVED * legs.softenings[rows]),
        }

    def _pericentre_errors(self, rows: I64, fractions: F64, distances: F64) -> F64:
        """A pericentre is the angular momentum over the speed, and is as uncertain as that momentum.

        The host alone would conserve it, so what differs from the snapshots' is the fitted force's work.
        A distance beyond that of the free orbits is the most suspect, since friction only lowers it.
        """
        positions, velocities = self._cores.at(rows, fractions)
        momenta = np.cross(positions, velocities)
        ends = self._legs.ends[rows] + self._legs.core_offsets[rows]
        seen = np.cross(ends[..., :3], ends[..., 3:])
        drift = between(lengths(seen - momenta[:, None]), fractions)
        before, after = self._cores.closest[rows].T
        excess = np.maximum(distances - before ** (1 - fractions) * after**fractions, 0)
        return np.hypot(_ERROR_PER_DRIFT * drift / lengths(velocities), excess)

    def _moments(self, rows: I64, fractions: F64, kinds: Array) -> Columns:
        tracks, hosts = self._legs.tracks, self._legs.hosts
        return {
            "track_id": tracks["track_id"][rows, 0],
            "host_track_id": hosts["track_id"][rows, 0],
            "kind": kinds,
            "time": between(hosts["time"][rows], fractions),
            "scale_factor": self._legs.expansion(rows, fractions)[0],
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
        low, high = np.where(is_early, (middle, high), (low, middle))
    return rows, (low + high) / 2, rises


@kernel
def true_swings(pairs: I64, is_pericentre: Bools, distances: F64, noise: F64) -> I64:
    """Of turning points in order of pair and time, those that differ from the last by more than noise.

    The extreme of a wiggle stays.
    """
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
