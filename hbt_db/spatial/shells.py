"""Counts and masses in spherical shells about many centres, and the particles inside spheres.

The kernels compare squares of distances.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, I64, Array, Ragged, offsets_of, ranges
from hbt_db.compute.jit import bare_kernel, inline
from hbt_db.compute.lists import over_lists
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.model.particles import is_uniform
from hbt_db.spatial.search_tree import LEAF_SIZE, SKIP, START, STOP, Nodes, build_nodes

Vector = tuple[float, float, float]

_CENTRES_PER_TASK = 128
# Up to here, a pass over a leaf for each edge beats a search for each particle.
_FEW_EDGES, _FEW_EDGES_AT_EQUAL_MASS = 3, 24
# A node this near an edge is opened, so that a particle on the edge meets the same arithmetic everywhere.
_MARGIN = 1e-9


@dataclass(frozen=True)
class Shells:
    """Centre i has the ascending outer radii edges[offsets[i]:offsets[i + 1]]; its first shell is a ball."""

    centres: F64
    edges: F64
    offsets: I64

    def __post_init__(self) -> None:
        _check_offsets(self.offsets, len(self.centres), len(self.edges))


@dataclass(frozen=True)
class Members:
    """Subhalo i is centred on centres[i] and binds the particles lists[i]:lists[i + 1]."""

    centres: F64
    lists: I64
    positions: Array
    masses: F32
    box: float
    team: Team = SERIAL

    @cached_property
    def own_squares(self) -> F64:
        """The square of each particle's distance from the centre of its subhalo."""
        return member_squares(self.positions, self.lists, self.centres, self.box, self.team)

    def take(self, chosen: I64) -> "Members":
        counts = np.diff(self.lists)[chosen]
        rows = ranges(self.lists[chosen], counts)
        positions = self.positions.take(rows, axis=0)
        return Members(
            self.centres[chosen], offsets_of(counts), positions, self.masses[rows], self.box, self.team
        )


def _check_offsets(offsets: I64, n_lists: int, total: int) -> None:
    if len(offsets) != n_lists + 1 or offsets[0] != 0 or offsets[-1] != total or np.any(np.diff(offsets) < 0):
        raise ValueError(f"offsets must cut {total} items into {n_lists} lists.")


@inline
def offset_from(positions: Array, row: int, centres: F64, c: int, box: float) -> Vector:
    """From centres[c] to positions[row], across the box if that is nearer."""
    return (
        nearest_image(positions[row, 0] - centres[c, 0], box),
        nearest_image(positions[row, 1] - centres[c, 1], box),
        nearest_image(positions[row, 2] - centres[c, 2], box),
    )


@inline
def _square(x: float, y: float, z: float, centre: Vector, box: float) -> float:
    dx = nearest_image(x - centre[0], box)
    dy = nearest_image(y - centre[1], box)
    dz = nearest_image(z - centre[2], box)
    return dx * dx + dy * dy + dz * dz


@inline
def _shell_of(square: float, edges: F64, low: int, high: int) -> int:
    """The first of edges[low:high] that is no smaller than the square, else high."""
    count = high - low
    while count > 1:  # without a branch to mispredict
        half = count >> 1
        low += half * (edges[np.uint64(low + half - 1)] < square)
        count -= half
    return low + (count > 0 and edges[np.uint64(low)] < square)


@inline
def _reach(nodes: Nodes, node: int, centre: Vector) -> tuple[float, float]:
    """Squares between which all particles of a node lie."""
    near = far = 0.0
    for axis in range(3):
        low, high = nodes.bounds[np.uint64(node), axis], nodes.bounds[np.uint64(node), axis + 3]
        half = 0.5 * (high - low)
        gap = abs(nearest_image(low + half - centre[axis], nodes.box))
        near += max(gap - half, 0.0) ** 2
        far += (gap + half) ** 2
    return near * (1 - _MARGIN), far * (1 + _MARGIN)


@inline
def _leaf_squares(nodes: Nodes, start: int, count: int, centre: Vector, squares: F64) -> None:
    places = nodes.coordinates
    for i in range(np.uint64(count)):
        k = np.uint64(start) + i
        squares[i] = _square(places[0, k], places[1, k], places[2, k], centre, nodes.box)


@inline
def _add_by_search(
    squares: F64, masses: F32, edges: F64, low: int, high: int, counts: I64, sums: F64
) -> None:
    for i in range(len(squares)):
        shell = _shell_of(squares[i], edges, low, high)
        if shell < high:
            counts[shell] += 1
            sums[shell] += masses[min(i, len(masses) - 1)]


@inline
def _add_by_edge(squares: F64, masses: F32, edges: F64, low: int, high: int, counts: I64, sums: F64) -> None:
    n_before, mass_before = 0, 0.0
    for shell in range(low, high):
        n_inside, mass = 0, 0.0
        for i in range(len(squares)):
            n_inside += squares[i] <= edges[shell]
        if len(masses) == 1:
            mass = n_inside * np.float64(masses[0])
        else:
            for i in range(len(squares)):
                mass += masses[i] * (squares[i] <= edges[shell])
        counts[shell] += n_inside - n_before
        sums[shell] += mass - mass_before
        n_before, mass_before = n_inside, mass


@bare_kernel
def _sum_tree(
    nodes: Nodes, centres: F64, edges: F64, offsets: I64, squares: F64, counts: I64, sums: F64
) -> None:
    masses = nodes.particle_masses
    for c in range(len(centres)):
        centre = centres[c, 0], centres[c, 1], centres[c, 2]
        first, last = offsets[c], offsets[c + 1]
        node = 0
        while node < len(nodes.links) and first < last:
            near, far = _reach(nodes, node, centre)
            if not near <= edges[last - 1]:
                node = nodes.links[node, SKIP]
                continue
            start, stop = nodes.links[node, START], nodes.links[node, STOP]
            inner = _shell_of(near, edges, first, last)
            if far <= edges[inner]:
                counts[inner] += stop - start
                sums[inner] += nodes.masses[node]
                node = nodes.links[node, SKIP]
                continue
            if stop - start <= LEAF_SIZE:
                _leaf_squares(nodes, start, stop - start, centre, squares)
                in_leaf = squares[: stop - start]
                outer = min(_shell_of(far, edges, inner, last) + 1, last)
                own = masses[start:stop] if len(masses) > 1 else masses
                if outer - inner > (_FEW_EDGES if len(masses) > 1 else _FEW_EDGES_AT_EQUAL_MASS):
                    _add_by_search(in_leaf, own, edges, inner, outer, counts, sums)
                else:
                    _add_by_edge(in_leaf, own, edges, inner, outer, counts, sums)
            node += 1


@bare_kernel
def _list_tree(nodes: Nodes, centres: F64, reach: F64, offsets: I64, squares: F64, rows: I32) -> None:
    for c in range(len(centres)):
        centre = centres[c, 0], centres[c, 1], centres[c, 2]
        place = offsets[c]
        node = 0
        while node < len(nodes.links) and place < offsets[c + 1]:
            near, _ = _reach(nodes, node, centre)
            if near > reach[c]:
                node = nodes.links[node, SKIP]
                continue
            start, stop = nodes.links[node, START], nodes.links[node, STOP]
            if stop - start <= LEAF_SIZE:
                _leaf_squares(nodes, start, stop - start, centre, squares)
                for i in range(stop - start):
                    if place < offsets[c + 1]:
                        rows[place] = nodes.rows[start + i]
                        place += squares[i] <= reach[c]
            node += 1


@bare_kernel
def _squares(positions: Array, lists: I64, centres: F64, box: float, squares: F64) -> None:
    for c in range(len(centres)):
        centre = centres[c, 0], centres[c, 1], centres[c, 2]
        for i in range(np.uint64(lists[c]), np.uint64(lists[c + 1])):
            squares[i] = _square(positions[i, 0], positions[i, 1], positions[i, 2], centre, box)


@bare_kernel
def _sum_lists(
    squares: F64, masses: F32, lists: I64, edges: F64, offsets: I64, counts: I64, sums: F64
) -> None:
    for c in range(len(lists) - 1):
        own = slice(lists[c], lists[c + 1])
        _add_by_search(squares[own], masses[own], edges, offsets[c], offsets[c + 1], counts, sums)


def _plain(values: Array, dtype: type | None = None) -> Array:
    """As the kernels were compiled for."""
    return np.require(values, dtype, ["C", "W"])


def one_or_all(masses: Array) -> F32:
    """Masses for a kernel: a single element if they are one value, broadcast."""
    return _plain(masses[:1] if is_uniform(masses) else masses, np.float32)


class ParticleTree:
    """A node that lies within one shell is added whole.

    Single-precision masses add up exactly in double precision, so sums do not depend on the tree's shape.
    """

    def __init__(
        self,
        positions: Array,
        masses: Array,
        box_size: float | None,
        team: Team = SERIAL,
        guard: Callable[[F64, F64], None] | None = None,
    ) -> None:
        """`guard(centres, radii)` sees each search first, and raises if particles may be lacking for it."""
        self._nodes = build_nodes(_plain(positions), one_or_all(masses), float(box_size or 0), team)
        self._guard = guard

    def sum_shells(self, shells: Shells, team: Team = SERIAL) -> tuple[I64, F64]:
        """The number and the mass of all particles in each shell."""
        if self._guard:
            has_shells = np.diff(shells.offsets) > 0
            self._guard(shells.centres[has_shells], shells.edges[shells.offsets[1:][has_shells] - 1])
        counts, sums = np.zeros(len(shells.edges), np.int64), np.zeros(len(shells.edges))
        centres, edges = _plain(shells.centres, np.float64), np.square(shells.edges, dtype=np.float64)

        def add(start: int, stop: int) -> None:
            offsets = shells.offsets[start : stop + 1]
            _sum_tree(self._nodes, centres[start:stop], edges, offsets, np.empty(LEAF_SIZE), counts, sums)

        team.over(add, len(centres), _CENTRES_PER_TASK)
        return counts, sums

    def sum_spheres(self, centres: F64, radii: F64, team: Team = SERIAL) -> tuple[I64, F64]:
        """The number and the mass of all particles in each sphere."""
        return self.sum_shells(Shells(centres, radii, np.arange(len(radii) + 1)), team)

    def rows_within(self, centres: F64, radii: F64, team: Team = SERIAL) -> Ragged:
        """The rows of the particles in each sphere. One whose radius is NaN is empty."""
        centres, radii = _plain(centres, np.float64), _plain(radii, np.float64)
        offsets = offsets_of(self.sum_spheres(centres, radii, team)[0])
        rows = np.empty(offsets[-1], np.int32)

        def fill(start: int, stop: int) -> None:
            part = slice(start, stop)
            _list_tree(
                self._nodes,
                centres[part],
                radii[part] ** 2,
                offsets[start : stop + 1],
                np.empty(LEAF_SIZE),
                rows,
            )

        team.over(fill, len(centres), _CENTRES_PER_TASK)
        return Ragged(rows, offsets)


def member_squares(positions: Array, lists: I64, centres: F64, box: float, team: Team = SERIAL) -> F64:
    """The squared distance of positions[lists[i]:lists[i + 1]] from centre i, the short way round the box."""
    _check_offsets(lists, len(centres), len(positions))
    positions, centres, squares = _plain(positions), _plain(centres, np.float64), np.empty(len(positions))

    def fill(start: int, stop: int) -> None:
        _squares(positions, lists[start : stop + 1], centres[start:stop], box, squares)

    over_lists(fill, lists, team)
    return squares


def sum_members(
    squares: F64, masses: Array, lists: I64, shells: Shells, team: Team = SERIAL
) -> tuple[I64, F64]:
    """The number and the mass of each centre's own members in its shells."""
    _check_offsets(lists, len(shells.centres), min(len(squares), len(masses)))
    counts, sums = np.zeros(len(shells.edges), np.int64), np.zeros(len(shells.edges))
    masses, edges = _plain(masses, np.float32), np.square(shells.edges, dtype=np.float64)

    def add(start: int, stop: int) -> None:
        part = slice(start, stop + 1)
        _sum_lists(squares, masses, lists[part], edges, shells.offsets[part], counts, sums)

    over_lists(add, lists, team)
    return counts, sums
