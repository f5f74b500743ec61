"""A leg is one track's motion about another, from one snapshot to the next. Here all is physical."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hbt_db.compute.arrays import F64, I64, Array, Bools, offsets_of
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.measure.orbits.bodies import Space
from hbt_db.measure.orbits.integration import join_snapshots
from hbt_db.measure.orbits.potential import halo_size, squared_speeds
from hbt_db.model.periodic import separation

LEGS_AT_ONCE = 4096  # to bound the memory that their paths take

_FEWEST_STEPS, _MOST_STEPS = 12, 400
_STEPS_PER_PERICENTRE = 4  # in the time that the orbit takes to move by its pericentric distance
_LEGS_PER_TASK = 256


def hermite(
    start: F64, start_slope: F64, end: F64, end_slope: F64, fraction: F64, width: Any = 1
) -> tuple[F64, F64]:
    """The value and slope of the cubic with these ends, a fraction of the way across its width."""
    quadratic = 3 * (end - start) / width - 2 * start_slope - end_slope
    cubic = 2 * (start - end) / width + start_slope + end_slope
    value = start + width * fraction * (start_slope + fraction * (quadratic + fraction * cubic))
    return value, start_slope + fraction * (2 * quadratic + 3 * fraction * cubic)


def lengths(vectors: F64) -> F64:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def either_end(values: F64) -> F64:
    """Values at both ends of each leg, of which one stands in for the other where that is NaN."""
    return np.where(np.isnan(values), values[:, ::-1], values)


def between(values: F64, fractions: F64) -> F64:
    """Linear interpolation of values at both ends of each leg."""
    return (values[:, 0].T * (1 - fractions) + values[:, 1].T * fractions).T


@dataclass(frozen=True)
class Paths:
    """Leg i has the states offsets[i]:offsets[i + 1], at equal steps; velocities are per whole leg."""

    offsets: I64
    states: F64
    is_fitted: Bools
    closest: F64  # to the host, of the orbits from either end under its force alone

    @cached_property
    def n_steps(self) -> I64:
        return np.diff(self.offsets) - 1

    @cached_property
    def nodes(self) -> tuple[I64, F64]:
        """For each state, its leg and the fraction of it that has passed."""
        legs = np.repeat(np.arange(len(self.n_steps)), self.n_steps + 1)
        return legs, (np.arange(len(legs)) - self.offsets[legs]) / self.n_steps[legs]

    def at(self, legs: I64, fractions: F64) -> tuple[F64, F64]:
        """Positions and velocities at any fractions of some legs."""
        n_steps = self.n_steps[legs]
        step = np.minimum((fractions * n_steps).astype(np.int64), n_steps - 1)
        before, after = self.states[self.offsets[legs] + step], self.states[self.offsets[legs] + step + 1]
        within, width = (fractions * n_steps - step)[:, None], 1 / n_steps[:, None]
        return hermite(before[:, :3], before[:, 3:], after[:, :3], after[:, 3:], within, width)


@dataclass(frozen=True)
class Legs:
    """Arrays have a row for each leg, and a column for each of its two snapshots."""

    tracks: Array  # bodies
    hosts: Array  # bodies: what each track moves about
    separations: F64  # comoving
    space: Space

    @classmethod
    def about(cls, tracks: Array, hosts: Array, space: Space) -> "Legs":
        """The legs that start at the nearest periodic image, and stay with it."""
        nearest = separation(tracks["position"], hosts["position"], space.box)
        nearest[:, 1] = nearest[:, 0] + separation(nearest[:, 1], nearest[:, 0], space.box)
        return cls(tracks, hosts, nearest, space)

    @cached_property
    def durations(self) -> F64:
        """In Mpc/h per km/s."""
        return (self.hosts["time"][:, 1] - self.hosts["time"][:, 0]) / self.space.time_unit

    @cached_property
    def sizes(self) -> F64:
        comoving = either_end(halo_size(self.hosts["r200m"], self.hosts["r_half"]))
        return np.where(comoving > 0, comoving, 1) * self.hosts["scale_factor"]  # an orphan has no size

    @cached_property
    def squared_speeds(self) -> F64:
        return squared_speeds(self.hosts.ravel()).reshape(len(self.hosts), 2, -1)

    @cached_property
    def softenings(self) -> F64:
        return (self.hosts["softening"] * self.hosts["scale_factor"]).mean(axis=1)

    def expansion(self, legs: I64, fractions: F64) -> tuple[F64, F64]:
        """The scale factor and the Hubble rate."""
        values = self.hosts["scale_factor"][legs].T
        slopes = values * self.hosts["hubble"][legs].T
        a, growth = hermite(values[0], slopes[0], values[1], slopes[1], fractions, self.durations[legs])
        return a, growth / a

    def _states(self, comoving: F64, peculiar: F64) -> F64:
        positions = comoving * self.hosts["scale_factor"][..., None]
        velocities = peculiar + self.hosts["hubble"][..., None] * positions
        return np.concatenate([positions, velocities * self.durations[:, None, None]], axis=2)

    @cached_property
    def ends(self) -> F64:
        """The states that the catalogue's positions and velocities give."""
        return self._states(self.separations, self.tracks["velocity"] - self.hosts["velocity"])

    @cached_property
    def core_offsets(self) -> F64:
        """What the states of the cores differ by."""
        return self._states(
            self.tracks["core_offset"] - self.hosts["core_offset"],
            self.tracks["core_velocity_offset"] - self.hosts["core_velocity_offset"],
        )

    def core_paths(self, team: Team = SERIAL) -> Paths:
        """The orbit of each track's core about its host's."""
        ends = self.ends + self.core_offsets
        tables = self.squared_speeds * self.durations[:, None, None] ** 2
        offsets = offsets_of(_count_steps(ends, tables, self.softenings) + 1)
        fields = self.sizes, tables, self.softenings
        paths = np.empty((offsets[-1], 6)), np.empty(len(ends), bool), np.empty((len(ends), 2))
        team.over(lambda a, b: join_snapshots(a, b, ends, fields, offsets, paths), len(ends), _LEGS_PER_TASK)
        return Paths(offsets, *paths)

    def at(self, legs: I64, fractions: F64, team: Team = SERIAL) -> F64:
        """Positions, and velocities in km/s, on the paths of `through_snapshots`."""
        states = np.hstack(self.core_paths(team).at(legs, fractions)) - self._wander(legs, fractions)
        states[:, 3:] /= self.durations[legs, None]
        return states

    def _wander(self, legs: I64, fractions: F64) -> F64:
        """A most bound particle wanders about its core and soon gives way to another.

        So its offset in one snapshot fades out by the middle of the leg.
        """
        end = (fractions > 0.5).astype(np.int64)
        away = np.where(end, -0.5, 0.5)[:, None]  # the time from that end to the middle
        offsets, passed, nothing = (
            self.core_offsets[legs, end],
            (fractions - end)[:, None] / away,
            np.zeros(3),
        )
        return np.hstack(hermite(offsets[:, :3], offsets[:, 3:], nothing, nothing, passed, away))

    def through_snapshots(self, cores: Paths) -> Paths:
        """The cores' paths, bent to meet the catalogue's own positions and velocities."""
        states = cores.states - self._wander(*cores.nodes)
        # Free of rounding, so that two legs agree on which side of a snapshot an event lies.
        states[cores.offsets[:-1]] = self.ends[:, 0]
        states[cores.offsets[1:] - 1] = self.ends[:, 1]
        return replace(cores, states=states)


def _count_steps(ends: F64, tables: F64, softenings: F64) -> I64:
    """An even number of steps that resolves the closest passage which each leg might make."""
    positions, velocities = ends[..., :3], ends[..., 3:]
    fastest = np.sqrt(lengths(velocities).max(axis=1) ** 2 + 2 * tables.max(axis=(1, 2)))
    momentum = lengths(np.cross(positions, velocities)).min(axis=1)
    within_reach = lengths(positions).min(axis=1) - fastest / 2
    with np.errstate(invalid="ignore", divide="ignore"):
        closest = np.fmax.reduce([momentum / fastest, within_reach, 2 * softenings])
        wanted = np.nan_to_num(_STEPS_PER_PERICENTRE * fastest / closest)
    return 2 * (np.clip(wanted, _FEWEST_STEPS, _MOST_STEPS).astype(np.int64) // 2)
