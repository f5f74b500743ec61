"""Padded regions: each has some spheres, and is dealt every particle that may lie in one of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, Array, Bools, offsets_of
from hbt_db.compute.jit import bare_kernel, inline

_SIDE = 128  # cells, after which the grid repeats: that only adds particles to a region
N_CELLS = _SIDE**3
_ROUNDING = 1e-6  # of a cell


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

    cells_per_length: float
    offsets: I32
    regions: I32
    n_regions: int


@inline
def _cell(x: Any, y: Any, z: Any) -> int:
    return ((x & _SIDE - 1) * _SIDE + (y & _SIDE - 1)) * _SIDE + (z & _SIDE - 1)


@bare_kernel
def _mark(lows: I64, highs: I64, is_touched: Bools) -> None:
    for s in range(len(lows)):
        for x in range(lows[s, 0], highs[s, 0]):
            for y in range(lows[s, 1], highs[s, 1]):
                for z in range(lows[s, 2], highs[s, 2]):
                    is_touched[_cell(x, y, z)] = True


def cells_per_length_for(centres: F64, radii: F64, box: float) -> float:
    """The scale of a grid that spans the spheres. `box` is 0 without periodic boundaries."""
    extent = float(np.ptp(centres, axis=0).max() + 2 * radii.max()) if len(radii) else 0.0
    extent = extent or box or 1.0
    return _SIDE / (box / max(1, box // extent) if box else extent)  # it repeats with the box


def touched_cells(centres: F64, radii: F64, cells_per_length: float) -> Bools:
    middles, reach = centres * cells_per_length, radii[:, None] * cells_per_length + _ROUNDING
    lows = np.floor(middles - reach).astype(np.int64)
    is_touched = np.zeros(N_CELLS, bool)
    _mark(lows, np.minimum(np.floor(middles + reach) + 1, lows + _SIDE).astype(np.int64), is_touched)
    return is_touched


def cover_spheres(centres: F64, radii: F64, regions: Sequence[I64], box: float) -> Cover:
    """`regions` are rows of the spheres."""
    cells_per_length = cells_per_length_for(centres, radii, box)
    touched = [
        np.flatnonzero(touched_cells(centres[rows], radii[rows], cells_per_length)) for rows in regions
    ]
    cells = np.concatenate(touched)
    owners = np.repeat(np.arange(len(regions), dtype=np.int32), [len(each) for each in touched])
    offsets = offsets_of(np.bincount(cells, minlength=N_CELLS)).astype(np.int32)
    return Cover(cells_per_length, offsets, owners[np.argsort(cells, kind="stable")], len(regions))


@bare_kernel
def _locate(flat: Array, scale: float, cells: I32) -> None:
    for i in range(len(cells)):
        x, y, z = flat[3 * i] * scale, flat[3 * i + 1] * scale, flat[3 * i + 2] * scale
        cells[i] = _cell(np.int64(np.floor(x)), np.int64(np.floor(y)), np.int64(np.floor(z)))


def cells_of(positions: Array, cells_per_length: float) -> I32:
    cells = np.empty(len(positions), np.int32)
    _locate(positions.ravel(), cells_per_length, cells)
    return cells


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
    cells, counts = cells_of(positions, cover.cells_per_length), np.zeros(cover.n_regions, np.int64)
    _deal(cover, cells, counts, np.empty(0, np.int32))
    offsets = offsets_of(counts)
    rows = np.empty(offsets[-1], np.int32)
    _deal(cover, cells, offsets.copy(), rows)
    return np.split(rows, offsets[1:-1])
