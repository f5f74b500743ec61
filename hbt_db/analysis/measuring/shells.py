"""Counts and masses in spherical shells about many centres."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.arrays import F64, I64
from hbt_db.compute.jit import kernel, subroutine
from hbt_db.compute.threads import SERIAL, Team

_LEAF = 32
_KEY_BITS = 21


@dataclass(frozen=True)
class Shells:
    """Centre i has the ascending outer radii edges[offsets[i]:offsets[i + 1]]; its first shell is a ball."""

    centres: F64
    edges: F64
    offsets: I64

    def __post_init__(self) -> None:
        _check_offsets(self.offsets, len(self.centres), len(self.edges))


def _check_offsets(offsets: I64, n_lists: int, total: int) -> None:
    if len(offsets) != n_lists + 1 or offsets[0] != 0 or offsets[-1] != total or np.any(np.diff(offsets) < 0):
        raise ValueError(f"offsets must cut {total} items into {n_lists} lists.")


@subroutine
def _separation(a: float, b: float, box: float) -> float:
    gap = abs(a - b)
    return box - gap if 0 < box < 2 * gap else gap


@subroutine
def _distance(positions: F64, row: int, centres: F64, centre: int, box: float) -> float:
    square = 0.0
    for axis in range(3):
        square += _separation(positions[row, axis], centres[centre, axis], box) ** 2
    return np.sqrt(square)


@subroutine
def _shell_of(radius: float, edges: F64, low: int, high: int) -> int:
    """The first of edges[low:high] that is no smaller than the radius, else high."""
    while low < high:
        middle = (low + high) >> 1
        if edges[middle] < radius:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _morton_keys(positions: F64, low: float, scale: float, keys: I64) -> None:
    for row in range(len(keys)):
        key = 0
        for axis in range(3):
            bits = int((positions[row, axis] - low) * scale)
            bits = (bits | bits << 32) & 0x1F00000000FFFF
            bits = (bits | bits << 16) & 0x1F0000FF0000FF
            bits = (bits | bits << 8) & 0x100F00F00F00F00F
            bits = (bits | bits << 4) & 0x10C30C30C30C30C3
            key |= ((bits | bits << 2) & 0x1249249249249249) << axis
        keys[row] = key


@kernel
def _fill_nodes(positions: F64, masses: F64, bounds: F64, node_mass: F64, counts: I64) -> None:
    """Node i has children 2i and 2i + 1; the upper half of the nodes are leaves of consecutive rows."""
    n_leaves = len(counts) // 2
    for row in range(len(masses)):
        node = n_leaves + row // _LEAF
        counts[node] += 1
        node_mass[node] += masses[row]
        for axis in range(3):
            bounds[node, axis] = min(bounds[node, axis], positions[row, axis])
            bounds[node, axis + 3] = max(bounds[node, axis + 3], positions[row, axis])
    for node in range(n_leaves - 1, 0, -1):
        counts[node] = counts[2 * node] + counts[2 * node + 1]
        node_mass[node] = node_mass[2 * node] + node_mass[2 * node + 1]
        for axis in range(3):
            bounds[node, axis] = min(bounds[2 * node, axis], bounds[2 * node + 1, axis])
            bounds[node, axis + 3] = max(bounds[2 * node, axis + 3], bounds[2 * node + 1, axis + 3])


@kernel
def _sum_tree(
    positions: F64,
    masses: F64,
    bounds: F64,
    node_mass: F64,
    node_count: I64,
    box: float,
    centres: F64,
    edges: F64,
    offsets: I64,
    counts: I64,
    sums: F64,
) -> None:
    n_leaves = len(node_count) // 2
    stack = np.empty(128, np.int64)
    for centre in range(len(centres)):
        first, stop = offsets[centre], offsets[centre + 1]
        stack[0], top = 1, 1
        while top:
            top -= 1
            node = stack[top]
            if node_count[node] == 0:
                continue
            near = far = 0.0
            for axis in range(3):
                low, high = bounds[node, axis], bounds[node, axis + 3]
                half = 0.5 * (high - low)
                gap = _separation(low + half, centres[centre, axis], box)
                near += max(gap - half, 0.0) ** 2
                far += (gap + half) ** 2
            # The margins send a particle on an edge through the same arithmetic as a member.
            inner = _shell_of(np.sqrt(near) * (1 - 1e-9), edges, first, stop)
            if inner == stop:
                continue
            if np.sqrt(far) * (1 + 1e-9) <= edges[inner]:
                counts[inner] += node_count[node]
                sums[inner] += node_mass[node]
            elif node < n_leaves:
                stack[top], stack[top + 1] = 2 * node + 1, 2 * node
                top += 2
            else:
                start = (node - n_leaves) * _LEAF
                for row in range(start, start + node_count[node]):
                    shell = _shell_of(_distance(positions, row, centres, centre, box), edges, inner, stop)
                    if shell < stop:
                        counts[shell] += 1
                        sums[shell] += masses[row]


@kernel
def _radii(positions: F64, lists: I64, centres: F64, box: float, radii: F64) -> None:
    for centre in range(len(centres)):
        for row in range(lists[centre], lists[centre + 1]):
            radii[row] = _distance(positions, row, centres, centre, box)


@kernel
def _sum_lists(radii: F64, masses: F64, lists: I64, edges: F64, offsets: I64, counts: I64, sums: F64) -> None:
    for centre in range(len(lists) - 1):
        first, stop = offsets[centre], offsets[centre + 1]
        for row in range(lists[centre], lists[centre + 1]):
            shell = _shell_of(radii[row], edges, first, stop)
            if shell < stop:
                counts[shell] += 1
                sums[shell] += masses[row]


def _floats(values: NDArray[Any]) -> F64:
    return np.require(values, np.float64, ["C", "W"])


class ParticleTree:
    """All particles of a snapshot. A node that lies within one shell is added whole, so sums are exact."""

    def __init__(self, positions: NDArray[Any], masses: NDArray[Any], box_size: float | None) -> None:
        self._box = float(box_size or 0)
        positions = _floats(positions)
        low, high = (positions.min(), positions.max()) if len(positions) else (0.0, 0.0)
        keys = np.empty(len(positions), np.int64)
        _morton_keys(positions, low, (2**_KEY_BITS - 1) / ((high - low) or 1.0), keys)
        order = np.argsort(keys)
        self._positions, self._masses = positions.take(order, axis=0), _floats(masses[order])
        n_nodes = 2 << (max(len(order) - 1, 0) // _LEAF).bit_length()
        bounds = np.tile(np.repeat([np.inf, -np.inf], 3), (n_nodes, 1))
        self._nodes = bounds, np.zeros(n_nodes), np.zeros(n_nodes, np.int64)
        _fill_nodes(self._positions, self._masses, *self._nodes)

    def sum_shells(self, shells: Shells, team: Team = SERIAL) -> tuple[I64, F64]:
        """The number and the mass of all particles in each shell."""
        counts, sums = np.zeros(len(shells.edges), np.int64), np.zeros(len(shells.edges))
        centres, edges = _floats(shells.centres), _floats(shells.edges)

        def add(start: int, stop: int) -> None:
            chunk = centres[start:stop], edges, shells.offsets[start : stop + 1]
            _sum_tree(self._positions, self._masses, *self._nodes, self._box, *chunk, counts, sums)

        team.over(add, len(centres), 64)
        return counts, sums


def member_radii(positions: NDArray[Any], lists: I64, centres: F64, box_size: float | None) -> F64:
    """The distance of positions[lists[i]:lists[i + 1]] from centre i, across the box if that is nearer."""
    _check_offsets(lists, len(centres), len(positions))
    radii = np.empty(len(positions))
    _radii(_floats(positions), lists, _floats(centres), float(box_size or 0), radii)
    return radii


def sum_members(radii: F64, masses: NDArray[Any], lists: I64, shells: Shells) -> tuple[I64, F64]:
    """The number and the mass of each centre's own members in its shells."""
    _check_offsets(lists, len(shells.centres), min(len(radii), len(masses)))
    counts, sums = np.zeros(len(shells.edges), np.int64), np.zeros(len(shells.edges))
    _sum_lists(radii, _floats(masses), lists, _floats(shells.edges), shells.offsets, counts, sums)
    return counts, sums
