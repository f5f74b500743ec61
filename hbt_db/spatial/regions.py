"""The cells that spheres touch, and padded regions, which are dealt every particle in such cells."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, Array, Bools, offsets_of
from hbt_db.compute.jit import bare_kernel, inline

_SIDE = 128  # cells, in the grid of padded regions
N_CELLS = _SIDE**3
_ROUNDING = 1.00001


class Grid(NamedTuple):
    """Cells that repeat every `side`, a power of two. That only adds to the particles near a sphere."""

    per_length: float
    side: int

    @classmethod
    def spanning(cls, centres: F64, radii: F64, box: float) -> "Grid":
        """For padded regions. `box` is 0 without periodic boundaries."""
        extent = float(np.ptp(centres, axis=0).max() + 2 * radii.max()) if len(radii) else 0.0
        extent = extent or box or 1.0
        return cls(_SIDE / (box / max(1, box // extent) if box else extent), _SIDE)  # it repeats with the box

    def touched_by(self, centres: F64, radii: F64) -> Bools:
        is_touched = np.zeros(self.side**3, bool)
        mark_cells(self, centres, radii, is_touched)
        return is_touched

    def cells_of(self, positions: Array) -> I32:
        cells = np.empty(len(positions), np.int32)
        locate(self, positions.ravel(), cells)
        return cells


@inline
def cell_range(grid: Grid, centre: float, radius: float) -> tuple[np.int64, np.int64]:
    """Along one axis."""
    first = np.int64(np.floor((centre - _ROUNDING * radius) * grid.per_length))
    last = np.int64(np.floor((centre + _ROUNDING * radius) * grid.per_length))
    return first, min(last + 1, first + grid.side)


@inline
def cell_at(grid: Grid, x: Any, y: Any, z: Any) -> np.uint64:
    mask = grid.side - 1
    return np.uint64(((x & mask) * grid.side + (y & mask)) * grid.side + (z & mask))


@bare_kernel
def mark_cells(grid: Grid, centres: F64, radii: F64, marks: I32 | Bools) -> int:
    """Number from 1, sphere by sphere, the cells that they touch. Returns how many those are."""
    count = 0
    for s in range(len(radii)):
        for x in range(*cell_range(grid, centres[s, 0], radii[s])):
            for y in range(*cell_range(grid, centres[s, 1], radii[s])):
                for z in range(*cell_range(grid, centres[s, 2], radii[s])):
                    if not marks[cell_at(grid, x, y, z)]:
                        count += 1
                        marks[cell_at(grid, x, y, z)] = count
    return count


@bare_kernel
def locate(grid: Grid, flat: Array, cells: I32) -> None:
    for i in range(len(cells)):
        x = np.int32(np.floor(flat[3 * i] * grid.per_length))
        y = np.int32(np.floor(flat[3 * i + 1] * grid.per_length))
        z = np.int32(np.floor(flat[3 * i + 2] * grid.per_length))
        cells[i] = cell_at(grid, x, y, z)


def cut_into_regions(centres: F64, weights: Array, count: int) -> list[I64]:
    """The rows of compact regions of about equal weight, by halving along the longest side."""

    def cut(rows: I64, count: int) -> list[I64]:
        if count == 1 or len(rows) < 2:
            return [rows]
        own = centres[rows]
        rows = rows[np.argsort(own[:, np.ptp(own, axis=0).argmax()])]
        totals = weights[rows].cumsum()
        middle = np.clip(np.searchsorted(totals, totals[-1] * (count // 2) / count), 1, len(rows) - 1)
        return cut(rows[:middle], count // 2) + cut(rows[middle:], count - count // 2)

    return cut(np.arange(len(centres)), count)


class Cover(NamedTuple):
    """Cell c is touched by the spheres of regions[offsets[c]:offsets[c + 1]]."""

    grid: Grid
    offsets: I32
    regions: I32
    n_regions: int


def cover_spheres(centres: F64, radii: F64, regions: Sequence[I64], box: float) -> Cover:
    """`regions` are rows of the spheres."""
    grid = Grid.spanning(centres, radii, box)
    touched = [np.flatnonzero(grid.touched_by(centres[rows], radii[rows])) for rows in regions]
    cells = np.concatenate(touched)
    owners = np.repeat(np.arange(len(regions), dtype=np.int32), [len(each) for each in touched])
    offsets = offsets_of(np.bincount(cells, minlength=N_CELLS)).astype(np.int32)
    return Cover(grid, offsets, owners[np.argsort(cells, kind="stable")], len(regions))


@bare_kernel
def _deal(cover: Cover, cells: I32, cursors: I64, rows: I32) -> None:
    """Given no room for the rows, it only counts them."""
    for i in range(len(cells)):
        for k in range(cover.offsets[cells[i]], cover.offsets[cells[i] + 1]):
            if len(rows):
                rows[cursors[cover.regions[k]]] = i
            cursors[cover.regions[k]] += 1


def rows_by_region(cover: Cover, positions: Array) -> list[I32]:
    """For each region, ascending rows that include all those within its spheres."""
    cells, counts = cover.grid.cells_of(positions), np.zeros(cover.n_regions, np.int64)
    _deal(cover, cells, counts, np.empty(0, np.int32))
    offsets = offsets_of(counts)
    rows = np.empty(offsets[-1], np.int32)
    _deal(cover, cells, offsets.copy(), rows)
    return np.split(rows, offsets[1:-1])
