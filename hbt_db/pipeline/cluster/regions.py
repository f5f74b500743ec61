"""Overdensity masses on workers: each takes one region's spheres, and fetches the particles near them."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, Array, Bools, offsets_of
from hbt_db.compute.jit import bare_kernel, inline
from hbt_db.compute.sorting import group_by
from hbt_db.engine.bodies import Context
from hbt_db.groups.overdensity import FIRST_MARGIN, Spheres, masses_within
from hbt_db.model.snapshot import is_uniform
from hbt_db.pipeline.cluster.slices import Parcel, Spread, pack, unpack
from hbt_db.pipeline.cluster.station import Station

_PARTICLES_PER_CELL = 4  # of one slice
_MOST_BITS = 8
_Step = int | np.int32


class _Mesh(NamedTuple):
    """Cubic cells that repeat every 2**bits along each axis."""

    per_length: float
    bits: int


def _mesh_over(centres: F64, reach: F64, box: float, slice_size: int) -> _Mesh:
    bits = min(_MOST_BITS, (slice_size // _PARTICLES_PER_CELL).bit_length() // 3)
    extent = float(np.ptp(centres, axis=0).max() + 2 * reach.max())
    period = box / max(1, box // extent) if box else extent
    return _Mesh(2**bits / period, bits)


@inline
def _step(mesh: _Mesh, coordinate: float) -> np.int32:
    return np.int32(np.floor(coordinate * mesh.per_length))


@inline
def _cell(mesh: _Mesh, x: _Step, y: _Step, z: _Step) -> np.uint64:
    mask = (1 << mesh.bits) - 1
    return np.uint64(((x & mask) << mesh.bits | y & mask) << mesh.bits | z & mask)


@bare_kernel
def _touched(mesh: _Mesh, centres: F64, reach: F64, region: int, last_region: I32, cells: I32) -> int:
    count, side = 0, 1 << mesh.bits
    for s in range(len(reach)):
        at, r = centres[s], 1.001 * reach[s]
        x0, y0, z0 = _step(mesh, at[0] - r), _step(mesh, at[1] - r), _step(mesh, at[2] - r)
        for x in range(x0, min(x0 + side, _step(mesh, at[0] + r) + 1)):
            for y in range(y0, min(y0 + side, _step(mesh, at[1] + r) + 1)):
                for z in range(z0, min(z0 + side, _step(mesh, at[2] + r) + 1)):
                    cell = _cell(mesh, x, y, z)
                    if last_region[cell] != region:
                        last_region[cell], cells[count] = region, cell
                        count += 1
    return count


@bare_kernel
def _wanted(mesh: _Mesh, flat: Array, is_wanted: Bools, rows: I32, cells: I32) -> np.int64:
    for i in range(len(cells)):
        cells[i] = _cell(
            mesh, _step(mesh, flat[3 * i]), _step(mesh, flat[3 * i + 1]), _step(mesh, flat[3 * i + 2])
        )
    count = np.uint64(0)
    for i in range(len(cells)):  # apart, so that the loop above vectorises
        cell = cells[i]
        rows[count], cells[count] = i, cell
        count += np.uint64(is_wanted[np.uint64(cell)])
    return np.int64(count)


@bare_kernel
def _distribute(rows: I32, cells: I32, offsets: I64, regions: I32, cursors: I64, listed: I32) -> None:
    """With nowhere to list the rows, it only counts them."""
    for i in range(len(rows)):
        cell = np.uint64(cells[i])
        for k in range(np.uint64(offsets[cell]), np.uint64(offsets[cell + np.uint64(1)])):
            region = np.uint64(regions[k])
            if len(listed):
                listed[np.uint64(cursors[region])] = rows[i]
            cursors[region] += 1


def _sort_by_region(station: Station, number: int, mesh: _Mesh, touched: I32, counts: I64) -> None:
    """`touched` lists the cells of each region in turn, and `counts` says how many each has."""
    positions = station.held["slice", number].positions
    order, offsets = group_by(touched.copy(), 8**mesh.bits, station.team)
    regions = np.repeat(np.arange(len(counts), dtype=np.int32), counts)[order]
    rows, cells = np.empty(len(positions), np.int32), np.empty(len(positions), np.int32)
    count = _wanted(mesh, positions.ravel(), offsets[1:] > offsets[:-1], rows, cells)
    near, sizes = (rows[:count], cells[:count], offsets, regions), np.zeros(len(counts), np.int64)
    _distribute(*near, sizes, rows[:0])
    starts, listed = offsets_of(sizes), np.empty(sizes.sum(), np.int32)
    _distribute(*near, starts[:-1].copy(), listed)
    station.held["by_region", number] = listed, starts


def _neighbours(station: Station, spread: Spread, region: int) -> Parcel:
    rows, offsets = station.held["by_region", spread.number]
    own = rows[offsets[region] : offsets[region + 1]]
    return pack(station.held["slice", spread.number], own, ("positions", "masses"), spread)


def _weigh(
    station: Station, context: Context, spread: Spread, region: int, spheres: Spheres, margin: float
) -> tuple[F64, Bools]:
    columns = unpack(station.ask(_neighbours, spread.to_all(spread, region)), spread)
    positions, masses = columns["positions"], columns["masses"]
    masses = np.array(masses[:1]) if is_uniform(masses) or not len(masses) else masses
    return masses_within(positions, masses, spheres, context.densities(), margin, context.box, station.team)


def _cut_into_regions(spheres: Spheres, count: int) -> list[I64]:
    """Compact regions of about equal mass, by halving along the longest side."""

    def cut(rows: I64, count: int) -> list[I64]:
        if count == 1 or len(rows) < 2:
            return [rows]
        centres = spheres.centres[rows]
        rows = rows[np.argsort(centres[:, np.ptp(centres, axis=0).argmax()])]
        weights = spheres.guesses[rows].cumsum()
        middle = np.clip(np.searchsorted(weights, weights[-1] * (count // 2) / count), 1, len(rows) - 1)
        return cut(rows[:middle], count // 2) + cut(rows[middle:], count - count // 2)

    return cut(np.arange(len(spheres.guesses)), count)


def overdensity_masses(station: Station, context: Context, spread: Spread, spheres: Spheres) -> F64:
    """One worker runs this for all."""
    spheres = spheres.take(np.arange(len(spheres.guesses)))  # aligned, whatever the network made of them
    densities, n_workers = context.densities(), len(spread.workers)
    result = np.full((len(spheres.guesses), len(densities)), np.nan)
    pending, margin = np.arange(len(result) if (densities > 0).any() else 0), FIRST_MARGIN
    while len(pending):
        regions = [pending[rows] for rows in _cut_into_regions(spheres.take(pending), n_workers)]
        reach, slice_size = spheres.reach(densities, margin), context.epoch.n_particles // n_workers
        mesh = _mesh_over(spheres.centres, reach, context.box, slice_size)
        last_region, cells = np.full(8**mesh.bits, -1, np.int32), np.empty(8**mesh.bits, np.int32)
        touched = [
            cells[: _touched(mesh, spheres.centres[rows], reach[rows], k, last_region, cells)].copy()
            for k, rows in enumerate(regions)
        ]
        counts = np.array([len(each) for each in touched])
        station.ask(_sort_by_region, spread.to_all(spread.number, mesh, np.concatenate(touched), counts))
        requests = (
            (spread.workers[k], (context, spread, k, spheres.take(rows), margin))
            for k, rows in enumerate(regions)
        )
        masses, outgrown = map(np.concatenate, zip(*station.ask(_weigh, requests), strict=True))
        rows = np.concatenate(regions)
        result[rows], pending, margin = masses, rows[outgrown], 4 * margin
    return result
