"""Counts and masses in nested spheres about many centres, and the particles inside them.

The kernels compare squares of distances.
"""

from collections.abc import Callable

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, I64, Array, Ragged, offsets_of
from hbt_db.compute.jit import bare_kernel, inline, unsigned
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.model.particles import is_uniform
from hbt_db.spatial.search_tree import LEAF_SIZE, SKIP, START, STOP, Nodes, build_nodes

_Vector = tuple[float, float, float]

_CENTRES_PER_TASK = 128
# Up to here, a pass over a leaf for each edge beats a search for each particle.
_FEW_EDGES, _FEW_EDGES_AT_EQUAL_MASS = 3, 24
# A node this near an edge is opened, so that a particle on the edge meets the same arithmetic everywhere.
_MARGIN = 1e-9


@inline
def _shell_of(square: float, edges: F64, low: int, high: int) -> int:
    """The first of edges[low:high] that is no smaller than the square, else high."""
    count = high - low
    while count > 1:  # without a branch to mispredict
        half = count >> 1
        low += half * (edges[unsigned(low + half - 1)] < square)
        count -= half
    return low + (count > 0 and edges[unsigned(low)] < square)


@inline
def _reach(nodes: Nodes, node: int, centre: _Vector) -> tuple[float, float]:
    """Squares between which all particles of a node lie."""
    near = far = 0.0
    for axis in range(3):
        low, high = nodes.bounds[unsigned(node), axis], nodes.bounds[unsigned(node), axis + 3]
        half = 0.5 * (high - low)
        gap = abs(nearest_image(low + half - centre[axis], nodes.box))
        near += max(gap - half, 0.0) ** 2
        far += (gap + half) ** 2
    return near * (1 - _MARGIN), far * (1 + _MARGIN)


@inline
def _leaf_squares(nodes: Nodes, start: int, centre: _Vector, squares: F64) -> None:
    for i in range(unsigned(len(squares))):
        dx = nearest_image(nodes.coordinates[0, unsigned(start) + i] - centre[0], nodes.box)
        dy = nearest_image(nodes.coordinates[1, unsigned(start) + i] - centre[1], nodes.box)
        dz = nearest_image(nodes.coordinates[2, unsigned(start) + i] - centre[2], nodes.box)
        squares[i] = dx * dx + dy * dy + dz * dz


@inline
def add_by_search(squares: F64, masses: F32, edges: F64, low: int, high: int, sums: F64) -> None:
    """Add each particle to the count and the mass of its shell, among those from low to high."""
    for i in range(len(squares)):
        shell = _shell_of(squares[i], edges, low, high)
        if shell < high:
            sums[0, shell] += 1
            sums[1, shell] += masses[min(i, len(masses) - 1)]


@inline
def _add_by_edge(squares: F64, masses: F32, edges: F64, low: int, high: int, sums: F64) -> None:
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
        sums[0, shell] += n_inside - n_before
        sums[1, shell] += mass - mass_before
        n_before, mass_before = n_inside, mass


@bare_kernel
def _sum_tree(nodes: Nodes, centres: F64, edges: F64, offsets: I64, scratch: F64, sums: F64) -> None:
    masses = nodes.particle_masses
    for c in range(len(centres)):
        centre = centres[c, 0], centres[c, 1], centres[c, 2]
        first, last = offsets[c], offsets[c + 1]
        while first < last and np.isnan(edges[last - 1]):
            last -= 1
        node = 0
        while node < len(nodes.links) and first < last:
            near, far = _reach(nodes, node, centre)
            if not near <= edges[last - 1]:
                node = nodes.links[node, SKIP]
                continue
            start, stop = nodes.links[node, START], nodes.links[node, STOP]
            inner = _shell_of(near, edges, first, last)
            if far <= edges[inner]:
                sums[0, inner] += stop - start
                sums[1, inner] += nodes.masses[node]
                node = nodes.links[node, SKIP]
                continue
            if stop - start <= LEAF_SIZE:
                squares, own = scratch[: stop - start], masses[start:stop] if len(masses) > 1 else masses
                _leaf_squares(nodes, start, centre, squares)
                outer = min(_shell_of(far, edges, inner, last) + 1, last)
                if outer - inner > (_FEW_EDGES if len(masses) > 1 else _FEW_EDGES_AT_EQUAL_MASS):
                    add_by_search(squares, own, edges, inner, outer, sums)
                else:
                    _add_by_edge(squares, own, edges, inner, outer, sums)
            node += 1
        for shell in range(first + 1, offsets[c + 1]):  # from shells to spheres
            sums[0, shell] += sums[0, shell - 1]
            sums[1, shell] += sums[1, shell - 1]


@bare_kernel
def _list_tree(nodes: Nodes, centres: F64, reach: F64, offsets: I64, scratch: F64, rows: I32) -> None:
    for c in range(len(centres)):
        centre = centres[c, 0], centres[c, 1], centres[c, 2]
        place, node = offsets[c], 0
        while node < len(nodes.links) and place < offsets[c + 1]:
            if _reach(nodes, node, centre)[0] > reach[c]:
                node = nodes.links[node, SKIP]
                continue
            start, stop = nodes.links[node, START], nodes.links[node, STOP]
            if stop - start <= LEAF_SIZE:
                _leaf_squares(nodes, start, centre, scratch[: stop - start])
                for i in range(stop - start):
                    if place < offsets[c + 1]:
                        rows[place] = nodes.rows[start + i]
                        place += scratch[i] <= reach[c]
            node += 1


def one_or_all(masses: Array) -> F32:
    """Masses for a kernel: a single element if they are one value, broadcast."""
    return np.require(masses[:1] if is_uniform(masses) else masses, np.float32, ["C", "W"])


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
        positions = np.require(positions, requirements=["C", "W"])  # as the kernels were compiled for
        self._nodes = build_nodes(positions, one_or_all(masses), float(box_size or 0), team)
        self._team = team
        self._guard = guard

    def sum_spheres(self, centres: F64, radii: Array, offsets: I64 | None = None) -> F64:
        """The number and the mass of all particles within each radius.

        A centre has one radius, or an ascending row of them, or radii[offsets[i]:offsets[i + 1]]. NaN may
        stand at the end, and adds nothing.
        """
        centres, flat = np.require(centres, np.float64, ["C", "W"]), radii.astype(np.float64).ravel()
        lists = (
            np.arange(len(centres) + 1) * np.prod(radii.shape[1:], dtype=int) if offsets is None else offsets
        )
        if self._guard:
            self._guard(centres, np.fmax.reduceat(flat, lists[:-1]))
        edges, sums = flat**2, np.zeros((2, len(flat)))

        def add(start: int, stop: int) -> None:
            _sum_tree(self._nodes, centres[start:stop], edges, lists[start:], np.empty(LEAF_SIZE), sums)

        self._team.over(add, len(centres), _CENTRES_PER_TASK)
        return sums.reshape(2, *radii.shape)

    def rows_within(self, centres: F64, radii: Array) -> Ragged:
        """The rows of the particles in each sphere. One whose radius is NaN is empty."""
        centres, reach = np.require(centres, np.float64, ["C", "W"]), radii.astype(np.float64) ** 2
        offsets = offsets_of(self.sum_spheres(centres, radii)[0].astype(np.int64))
        rows = np.empty(offsets[-1], np.int32)

        def fill(start: int, stop: int) -> None:
            _list_tree(
                self._nodes, centres[start:stop], reach[start:], offsets[start:], np.empty(LEAF_SIZE), rows
            )

        self._team.over(fill, len(centres), _CENTRES_PER_TASK)
        return Ragged(rows, offsets)
