"""A snapshot that is too large to hold, read region by region.

Each slice of the files is sorted by cell and shelved. A region then takes the cells that its spheres touch.
How far a subhalo reaches shows only from its particles, so a region that proves too narrow takes more.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, U64, Array, Bools, ranges
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.threads import Team
from hbt_db.model.snapshot import Snapshot
from hbt_db.parallel.executor import Executor
from hbt_db.parallel.particles import Piece, as_piece, join_pieces, take_piece
from hbt_db.parallel.scratch import Kept, Shelf
from hbt_db.snapshots import Run
from hbt_db.spatial.regions import N_CELLS, Grid
from hbt_db.store.traced_run import TracedSnapshot

BYTES_PER_FIELD = 16
PARTICLES_PER_SLICE = 1 << 20  # so few are sorted within the cache
_BYTES_TO_SORT = 110  # for each particle of a slice, in double precision and with gas
_MANY_SLICES = 256  # beyond this they grow as far as memory allows, since every region opens them all


class _Slice(NamedTuple):
    """The particles of cells[i] are rows offsets[i]:offsets[i + 1]."""

    particles: Piece
    cells: I32
    offsets: I32


@dataclass
class TooNarrow(Exception):
    """A search has left its region, which needs these cells."""

    cells: Bools


@dataclass(frozen=True)
class Region:
    """Some cells of a shelved snapshot."""

    header: Snapshot  # without particles
    slices: Sequence[Kept[_Slice]]
    grid: Grid
    cells: Bools

    def count_by_cell(self) -> I64:
        counts = np.zeros(N_CELLS, np.int64)
        for part in map(Kept.load, self.slices):
            counts[part.cells] += np.diff(part.offsets)
        return counts

    def read(self, team: Team) -> Snapshot:
        def own_rows(part: _Slice) -> I64:
            own = np.flatnonzero(self.cells[part.cells])
            return ranges(part.offsets[own], part.offsets[own + 1] - part.offsets[own])

        return replace(self.header, particles=self._take(own_rows, team).particles())

    def require(self, centres: F64, radii: F64) -> None:
        """That it has every particle in these spheres."""
        exists = np.isfinite(radii)
        needed = self.grid.touched_by(centres[exists], radii[exists])
        if np.any(needed & ~self.cells):
            raise TooNarrow(needed | self.cells)

    def find_anywhere(self, ids: U64, team: Team) -> Piece:
        """Those that exist. This looks through all IDs of the snapshot, so it is for strays."""
        index = IdIndex(np.unique(ids), self.header.origin)
        return self._take(
            lambda part: np.flatnonzero(index.rows(part.particles.columns["ids"], team) >= 0), team
        )

    def _take(self, rows_of: Callable[[_Slice], Array], team: Team) -> Piece:
        parts = map(Kept.load, self.slices)
        return join_pieces(
            [take_piece(join_pieces([p.particles]), rows_of(p).astype(np.int32), team) for p in parts]
        )


def shelve(
    executor: Executor, run: Run, traced: TracedSnapshot, fields: Sequence[str], grid: Grid, shelf: Shelf
) -> Region:
    """The whole snapshot."""
    run = run.at(traced.number, groups=False)
    traced.require_header(run)
    n_bytes = traced.n_particles * (_BYTES_TO_SORT + BYTES_PER_FIELD * len(fields))
    quickest = min(math.ceil(traced.n_particles / PARTICLES_PER_SLICE), _MANY_SLICES)
    count = max(executor.count_partitions(n_bytes), quickest)

    def sort_slice(piece: int, run: Run, team: Team) -> tuple[Kept[_Slice], Snapshot, int]:
        snapshot, n_in_place = traced.read_slice(run, piece, count, fields, team)
        particles = replace(snapshot.particles, thermal_energies=None)
        keys = grid.cells_of(particles.positions).astype(np.int64) << 32 | np.arange(len(particles))
        keys.sort()
        order, cells = keys.astype(np.int32), (keys >> 32).astype(np.int32)
        starts = np.flatnonzero(np.diff(cells, prepend=np.int32(-1)))
        offsets = np.append(starts, len(cells)).astype(np.int32)
        part = _Slice(take_piece(as_piece(particles), order, team), cells[starts], offsets)
        return shelf.keep(part), replace(snapshot, particles=particles.take(order[:0])), n_in_place

    slices, headers, in_place = zip(*executor.map(sort_slice, range(count), run=run), strict=True)
    traced.require_centres(run, sum(in_place))
    return Region(headers[0], slices, grid, np.ones(N_CELLS, bool))
