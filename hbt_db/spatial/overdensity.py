"""Spherical-overdensity masses.

From a first guess, R is set to the radius at which M(<R) has the wanted density, again and again. That
ends at the self-consistent sphere nearest the guess. Masses are summed as integers, so a result depends
neither on the order of the particles nor on those outside the sphere.

The particles are found in a grid, since building the search tree would alone cost a trace more than all this.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, I64, Array, Bools, balanced_cuts
from hbt_db.compute.jit import bare_kernel, span, unsigned
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.sorting import CHUNK, group_by
from hbt_db.compute.threads import Team
from hbt_db.spatial.regions import Grid, cell_at, cell_range, locate, mark_cells

FIRST_MARGIN = 1.5  # how far beyond its guess a sphere's particles are looked for at first
_STEP = 1.15  # ... and how much of that is gathered at a time
_PARTICLES_PER_TASK = 1 << 15
_CELLS_PER_SPHERE = 2048  # enough against aliasing; more would only fall out of the cache


class Spheres(NamedTuple):
    centres: F64
    guesses: F64  # of the mass
    particle_masses: F64  # typical ones, which set the precision

    def take(self, chosen: Array | slice) -> "Spheres":
        return Spheres(*(column[chosen] for column in self))

    def reach(self, densities: F64, margin: float) -> F64:
        return margin * radius_of(self.guesses, np.nanmin(densities))


def radius_of(mass: Array, density: Array | np.float64) -> F64:
    return np.cbrt(mass / (4 / 3 * np.pi * density))


def _grid_for(reach: F64, count: int, box: float) -> Grid:
    most_cells = min(_CELLS_PER_SPHERE * len(reach), max(count, 128**3))
    side = 1 << (most_cells.bit_length() - 1) // 3
    size = 2 * float(np.median(reach))
    if not box:
        return Grid(1 / size, side)
    across = 1 << max(0, round(np.log2(box / size)))
    return Grid(across / box, min(side, across))


@bare_kernel
def _label(grid: Grid, labels: I32, flat: Array, cells: I32) -> None:
    locate(grid, flat, cells)
    for i in range(len(cells)):
        cells[i] = labels[np.uint64(cells[i])] - 1


class _Cells(NamedTuple):
    """The cell with the label k > 0 has the particles order[offsets[k - 1]:offsets[k]]."""

    grid: Grid
    box: float
    labels: I32
    order: I32
    offsets: I64


def _sort_into_cells(positions: Array, centres: F64, reach: F64, box: float, team: Team) -> _Cells:
    grid = _grid_for(reach, len(positions), box)
    labels, cells = np.zeros(grid.side**3, np.int32), np.empty(len(positions), np.int32)
    count = mark_cells(grid, centres, reach, labels)
    team.shared(lambda a, b: _label(grid, labels, positions[a:b].ravel(), cells[a:b]), len(cells), CHUNK)
    return _Cells(grid, box, labels, *group_by(cells, count, team))


@bare_kernel
def _gather(
    cells: _Cells,
    positions: Array,
    masses: F32,
    centre: F64,
    radius: float,
    unit: float,
    squares: F32,
    weights: I64,
) -> int:
    """List and count the particles within the radius: their squared distances, and masses in this unit."""
    grid = cells.grid
    cx, cy, cz = centre[0], centre[1], centre[2]
    limit = 1.00001 * radius * radius
    count = 0
    for x in range(*cell_range(grid, centre[0], radius)):
        for y in range(*cell_range(grid, centre[1], radius)):
            for z in range(*cell_range(grid, centre[2], radius)):
                label = cells.labels[cell_at(grid, x, y, z)]
                for k in range(np.uint64(cells.offsets[label - 1]), np.uint64(cells.offsets[label])):
                    row = np.uint64(cells.order[k])
                    dx = nearest_image(positions[row, 0] - cx, cells.box)
                    dy = nearest_image(positions[row, 1] - cy, cells.box)
                    dz = nearest_image(positions[row, 2] - cz, cells.box)
                    squared = dx * dx + dy * dy + dz * dz
                    squares[np.uint64(count)] = squared
                    weights[np.uint64(count)] = row
                    count += squared <= limit
    last = len(masses) - 1
    for k in span(0, count):  # from rows to masses, for those alone that are inside
        weights[k] = np.int64(masses[unsigned(min(weights[k], last))] * unit)
    return count


@bare_kernel
def _grow(
    cells: _Cells,
    positions: Array,
    masses: F32,
    spheres: Spheres,
    reach: F64,
    densities: F64,
    squares: F32,
    weights: I64,
    found: F64,
) -> None:
    for s in range(len(reach)):
        unit, gathered, count = 2.0 ** (26 - np.floor(np.log2(spheres.particle_masses[s]))), 0.0, 0
        for d in range(len(densities)):
            mass, before = spheres.guesses[s], -1.0
            while mass != before and mass < np.inf:
                radius = (mass / (4 / 3 * np.pi * densities[d])) ** (1 / 3)
                if radius > reach[s]:
                    mass = np.inf
                    break
                if radius > gathered:
                    gathered = min(_STEP * radius, reach[s])
                    count = _gather(
                        cells, positions, masses, spheres.centres[s], gathered, unit, squares, weights
                    )
                total, limit = 0, np.float32(radius * radius)
                for k in range(np.uint64(count)):
                    total += weights[k] * (squares[k] <= limit)
                mass, before = total / unit, mass
            found[s, d] = mass


def masses_within(
    positions: Array, masses: F32, spheres: Spheres, densities: F64, margin: float, box: float, team: Team
) -> tuple[F64, Bools]:
    """Mass by sphere and density, NaN if it has none, and which spheres outgrew the margin.

    `masses` may have one element for all. Particles beyond `spheres.reach` are not needed.
    """
    result = np.full((len(spheres.guesses), len(densities)), np.nan)
    defined = np.argsort(densities)[: np.count_nonzero(densities > 0)]  # the widest sphere first
    if not len(result) or not len(defined):
        return result, np.zeros(len(result), bool)
    reach = spheres.reach(densities, margin)
    cells, found = _sort_into_cells(positions, spheres.centres, reach, box, team), result[:, defined].copy()
    costs = (spheres.guesses / spheres.particle_masses).astype(np.int64) + 50
    cuts = balanced_cuts(costs, max(_PARTICLES_PER_TASK, int(costs.sum()) // (2 * team.size)))

    def grow(k: int) -> None:
        part = slice(cuts[k], cuts[k + 1])
        room = np.empty(len(cells.order) + 1, np.float32), np.empty(len(cells.order) + 1, np.int64)
        _grow(
            cells, positions, masses, spheres.take(part), reach[part], densities[defined], *room, found[part]
        )

    team.map(grow, range(len(cuts) - 1))
    result[:, defined] = np.where(found > 1.5 * spheres.particle_masses[:, None], found, np.nan)
    return result, np.isinf(result).any(axis=1)
