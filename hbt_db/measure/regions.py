"""Measures a snapshot that is too large to hold, region by region.

Each slice of the files is sorted by cell and shelved. A region then takes the cells that its spheres touch.
How far a subhalo reaches shows only from its particles, so a region that proves too narrow takes more.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, U64, Array, Bools, ranges
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.threads import Team
from hbt_db.model.particles import Particles
from hbt_db.model.snapshot import Snapshot
from hbt_db.parallel.executor import Executor
from hbt_db.parallel.particles import Piece, as_piece, join_pieces, take_piece
from hbt_db.parallel.scratch import Kept, Shelf
from hbt_db.snapshots import Run
from hbt_db.spatial.regions import N_CELLS, cells_of, touched_cells
from hbt_db.store.traced_run import TracedSnapshot

BYTES_PER_FIELD = 16
_BYTES_TO_SORT = 110  # for each particle of a slice, in double precision and with gas
_PARTICLES_PER_SLICE = 1 << 20  # so few are sorted within the cache
_MANY_SLICES = 256  # beyond this they grow as far as memory allows, since every region opens them all
_LEAST_GAIN = 0.9  # halves that need more than this share of the whole's memory are not worth making


class _Slice(NamedTuple):
    """The particles of cells[i] are rows offsets[i]:offsets[i + 1]."""

    particles: Piece
    cells: I32
    offsets: I32

    def take(self, rows: Array, team: Team) -> Piece:
        return take_piece(join_pieces([self.particles]), rows.astype(np.int32), team)


@dataclass(frozen=True)
class Shelved:
    """A snapshot's particles, by cell."""

    header: Snapshot  # without particles
    slices: Sequence[Kept[_Slice]]
    cells_per_length: float

    def count_by_cell(self) -> I64:
        counts = np.zeros(N_CELLS, np.int64)
        for kept in self.slices:
            part = kept.load()
            counts[part.cells] += np.diff(part.offsets)
        return counts


def _sort_slice(
    piece: int,
    pieces: int,
    run: Run,
    traced: TracedSnapshot,
    fields: Sequence[str],
    cells_per_length: float,
    shelf: Shelf,
    team: Team,
) -> tuple[Kept[_Slice], Snapshot, int]:
    snapshot, n_in_place = traced.read_slice(run, piece, pieces, fields, team)
    particles = replace(snapshot.particles, thermal_energies=None)
    keys = cells_of(particles.positions, cells_per_length).astype(np.int64) << 32 | np.arange(len(particles))
    keys.sort()
    order, cells = keys.astype(np.int32), (keys >> 32).astype(np.int32)
    starts = np.flatnonzero(np.diff(cells, prepend=np.int32(-1)))
    offsets = np.append(starts, len(cells)).astype(np.int32)
    part = _Slice(take_piece(as_piece(particles), order, team), cells[starts], offsets)
    return shelf.keep(part), replace(snapshot, particles=particles.take(order[:0])), n_in_place


def shelve(
    executor: Executor,
    run: Run,
    traced: TracedSnapshot,
    fields: Sequence[str],
    cells_per_length: float,
    shelf: Shelf,
) -> Shelved:
    n_bytes = traced.n_particles * (_BYTES_TO_SORT + BYTES_PER_FIELD * len(fields))
    quickest = min(math.ceil(traced.n_particles / _PARTICLES_PER_SLICE), _MANY_SLICES)
    count = max(executor.count_partitions(n_bytes), quickest)
    run = run.at(traced.number, groups=False)
    shared = {"run": run, "traced": traced, "fields": fields, "cells_per_length": cells_per_length}
    sorted_slices = executor.map(_sort_slice, range(count), alone=False, pieces=count, shelf=shelf, **shared)
    slices, headers, in_place = zip(*sorted_slices, strict=True)
    traced.require_centres(run, sum(in_place))
    return Shelved(headers[0], slices, cells_per_length)


class TooNarrow(Exception):
    """A search has left its region, which needs these cells."""

    def __init__(self, cells: Bools) -> None:
        self.cells = cells


@dataclass(frozen=True)
class Region:
    shelved: Shelved
    cells: Bools

    def read(self, team: Team) -> Snapshot:
        def take(kept: Kept[_Slice]) -> Piece:
            part = kept.load()
            own = np.flatnonzero(self.cells[part.cells])
            return part.take(ranges(part.offsets[own], part.offsets[own + 1] - part.offsets[own]), team)

        return replace(
            self.shelved.header,
            particles=join_pieces([take(each) for each in self.shelved.slices]).particles(),
        )

    def require(self, centres: F64, radii: Array) -> None:
        """That it has every particle in these spheres."""
        exists = np.isfinite(radii)
        needed = touched_cells(
            centres[exists], radii[exists].astype(np.float64), self.shelved.cells_per_length
        )
        if np.any(needed & ~self.cells):
            raise TooNarrow(needed | self.cells)

    def find_anywhere(self, ids: U64, team: Team) -> Particles:
        """Those that exist. This looks through all IDs of the snapshot, so it is for strays."""
        index = IdIndex(np.unique(ids), self.shelved.header.origin)
        pieces = []
        for kept in self.shelved.slices:
            part = kept.load()
            pieces.append(
                part.take(np.flatnonzero(index.rows(part.particles.columns["ids"], team) >= 0), team)
            )
        return join_pieces(pieces).particles()


class Demand(NamedTuple):
    """What measuring takes: by site, where it is, how far it reaches and its own bytes; by cell, bytes."""

    places: F64
    reach: F64
    site_bytes: Array
    cell_bytes: Array
    cells_per_length: float

    def cells_for(self, rows: I64) -> Bools:
        return touched_cells(self.places[rows], self.reach[rows], self.cells_per_length)

    def bytes_for(self, rows: I64, cells: Bools | None = None) -> int:
        cells = self.cells_for(rows) if cells is None else cells
        return int(self.site_bytes[rows].sum() + self.cell_bytes.sum(where=cells))


def cut_to_fit(demand: Demand, target: float, room: int) -> Iterator[I64]:
    """The sites of each region, which takes at most `target` bytes unless one host needs more by itself."""
    everything = np.arange(len(demand.places))
    pending = [(everything, demand.bytes_for(everything))]
    while pending:
        rows, n_bytes = pending.pop()
        halves = (
            [(half, demand.bytes_for(half)) for half in _halves(demand, rows)] if n_bytes > target else []
        )
        if halves and (n_bytes > room or max(size for _, size in halves) < _LEAST_GAIN * n_bytes):
            pending += halves
        else:
            yield rows


def _halves(demand: Demand, rows: I64) -> list[I64]:
    """Across the longest side; none if all sites are in one place."""
    places = demand.places[rows]
    along = places[:, np.ptp(places, axis=0).argmax()]
    middle = np.median(along)
    is_low = along <= middle if middle < along.max() else along < middle
    return [rows[is_low], rows[~is_low]] if is_low.any() else []
