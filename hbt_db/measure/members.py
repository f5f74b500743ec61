"""Lists of particles about centres, and the sums over them from which properties are made."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, I64, Array, Bools, balanced_cuts, offsets_of, ranges
from hbt_db.compute.jit import bare_kernel, inline, kernel, span
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.sorting import gather
from hbt_db.compute.threads import Team
from hbt_db.model.particles import Particles
from hbt_db.spatial.shells import add_by_search

_PARTICLES_PER_TASK = 1 << 16


class _Part(NamedTuple):
    """Some of the lists, for a kernel."""

    positions: Array  # by member
    masses: F32
    offsets: I64
    centres: F64
    box: float


@inline
def _offset(part: _Part, s: int, i: int) -> tuple[float, float, float]:
    """From centre s to member i, across the box if that is nearer."""
    x, centre, box = part.positions[i], part.centres[s], part.box
    return (
        nearest_image(x[0] - centre[0], box),
        nearest_image(x[1] - centre[1], box),
        nearest_image(x[2] - centre[2], box),
    )


@bare_kernel
def _fill_squares(part: _Part, squares: F64) -> None:
    for s in range(len(part.centres)):
        for i in span(part.offsets[s], part.offsets[s + 1]):
            x, y, z = _offset(part, s, i)
            squares[i] = x * x + y * y + z * z


@bare_kernel
def _sum_shells(part: _Part, squares: F64, edges: F64, sums: F64) -> None:
    for s in range(len(part.centres)):
        own = slice(part.offsets[s], part.offsets[s + 1])
        add_by_search(squares[own], part.masses[own], edges[s], 0, edges.shape[1], sums[s])


@bare_kernel
def _sum_products(part: _Part, velocities: F32, sums: F64) -> None:
    """The sums of m (1, x) times (1, v), or times (1, x) again if there are no velocities."""
    for s in range(len(part.centres)):
        for i in span(part.offsets[s], part.offsets[s + 1]):
            left = right = (1.0,) + _offset(part, s, i)  # noqa: RUF005  # numba cannot unpack into a tuple
            if len(velocities):
                v = velocities[i]
                right = 1.0, np.float64(v[0]), np.float64(v[1]), np.float64(v[2])
            mass = part.masses[i]
            for j in range(4):
                for k in range(4):
                    sums[s, j, k] += mass * left[j] * right[k]


@kernel
def _fill_half_mass_radii(part: _Part, squares: F64, radii: F64) -> None:
    for s in range(len(radii)):
        start, stop = part.offsets[s], part.offsets[s + 1]
        missing = 0.5 * part.masses[start:stop].astype(np.float64).sum() * (1 - 1e-12)  # even an exact half
        for i in start + np.argsort(squares[start:stop]):
            missing -= part.masses[i]
            if missing <= 0:
                radii[s] = np.sqrt(squares[i])
                break


@dataclass(frozen=True)
class Members:
    """List i has the particles rows[offsets[i]:offsets[i + 1]], and lies about centres[i]."""

    particles: Particles
    rows: I32
    offsets: I64
    centres: F64
    box: float
    team: Team

    @cached_property
    def counts(self) -> I64:
        return np.diff(self.offsets)

    @cached_property
    def positions(self) -> Array:
        return gather(self.particles.positions, self.rows, self.team)

    @cached_property
    def masses(self) -> F32:
        return self.particles.masses[self.rows]

    @cached_property
    def squares(self) -> F64:
        """Of each member's distance from its centre."""
        squares = np.empty(len(self.rows))
        self._in_parts(lambda part, _: _fill_squares(part, squares))
        return squares

    def take(self, chosen: Array | slice, counts: I64 | None = None) -> "Members":
        """Some of the lists, or so many of the first members of each."""
        counts = self.counts[chosen] if counts is None else counts
        rows = self.rows[ranges(self.offsets[:-1][chosen], counts)]
        return replace(self, rows=rows, offsets=offsets_of(counts), centres=self.centres[chosen])

    def where(self, is_kept: Bools) -> "Members":
        """The same lists with only some members."""
        places = np.flatnonzero(is_kept)
        return replace(self, rows=self.rows[places], offsets=np.searchsorted(places, self.offsets))

    def total(self, values: Array) -> F64:
        """The sum over each list of a value by member."""
        sums, is_filled = np.zeros(len(self.counts)), self.counts > 0
        sums[is_filled] = np.add.reduceat(values, self.offsets[:-1][is_filled], dtype=np.float64)
        return sums

    def sum_spheres(self, radii: F64) -> F64:
        """The number and the mass of each list's members within each of its row of ascending radii."""
        squares, edges, sums = self.squares, radii**2, np.zeros((len(radii), 2, radii.shape[1]))
        self._in_parts(lambda part, own: _sum_shells(part, squares, edges[own], sums[own]))
        return sums.cumsum(axis=2).swapaxes(0, 1)

    def half_mass_radii(self) -> F64:
        squares, radii = self.squares, np.full(len(self.counts), np.nan)
        self._in_parts(lambda part, own: _fill_half_mass_radii(part, squares, radii[own]))
        return radii

    def moments(self, of_velocity: bool) -> tuple[F64, F64, F64]:
        """Weighted by mass: the mean place from the centre, the mean velocity, and their covariances.

        Without `of_velocity` the place stands for the velocity too. All are NaN for an empty list.
        """
        velocities = gather(self.particles.velocities, self.rows if of_velocity else self.rows[:0], self.team)
        sums = np.zeros((len(self.counts), 4, 4))
        self._in_parts(lambda part, own: _sum_products(part, velocities, sums[own]))
        means = sums / np.where(sums[:, :1, :1] > 0, sums[:, :1, :1], np.nan)
        return means[:, 1:, 0], means[:, 0, 1:], means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:]

    def _in_parts(self, function: Callable[[_Part, slice], None]) -> None:
        """On the team, for runs of lists that hold about as many particles."""
        cuts = balanced_cuts(self.counts, _PARTICLES_PER_TASK)
        members = self.positions, self.masses

        def call(own: slice) -> None:
            function(_Part(*members, self.offsets[own.start :], self.centres[own], self.box), own)

        self.team.map(call, list(map(slice, cuts, cuts[1:])))
