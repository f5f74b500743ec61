"""Where a snapshot's rows are stored. They run through the types and, within each, through the parts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbt_db.snapshots.parts import Column, Contents, Field, Part, damaged, read_rows
from hbt_db.snapshots.recognition import open_part

# Small enough to be converted and checked in the CPU's cache, large enough to take the GIL seldom.
BLOCK_ROWS = 1 << 18


class Segment(NamedTuple):
    """Consecutive rows of one type in one part."""

    part: int
    kind: int
    start: int  # within that type and part
    rows: slice  # in the arrays being filled

    @property
    def length(self) -> int:
        return self.rows.stop - self.rows.start


class Block(NamedTuple):
    column: Column
    start: int  # in the column
    rows: slice  # in the arrays being filled

    def read(self, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """The stored values: `out` itself if it has their dtype."""
        if out is None or out.dtype != self.column.dtype:
            return read_rows(self.column, self.start, self.start + self.rows.stop - self.rows.start)
        self.column.read_into(out, self.start)
        return out


def blocks(column: Column, segment: Segment) -> Iterator[Block]:
    # A compressed chunk is unpacked anew by every read that touches it.
    step = max(BLOCK_ROWS, column.chunk_rows) // column.chunk_rows * column.chunk_rows
    for edge in range(-(segment.start % step), segment.length, step):
        first = max(edge, 0)
        last = min(edge + step, segment.length)
        yield Block(
            column, segment.start + first, slice(segment.rows.start + first, segment.rows.start + last)
        )


@dataclass(frozen=True)
class Layout:
    """The files of one snapshot and what each holds."""

    reader: type[Part]
    paths: list[Path]
    contents: list[Contents]
    ignored: frozenset[int]  # types that are stored, but left out of the rows
    double_precision: bool  # of positions
    has_thermal_energies: bool  # whether there is gas, and any part has them

    def without(self, types: frozenset[int]) -> "Layout":
        return replace(self, ignored=self.ignored | types)

    @cached_property
    def stored_counts(self) -> list[int]:
        return [sum(of_type) for of_type in zip(*(part.counts for part in self.contents), strict=True)]

    @cached_property
    def counts(self) -> list[int]:
        """The rows of each type."""
        return [0 if kind in self.ignored else count for kind, count in enumerate(self.stored_counts)]

    def count(self, kind: int) -> int:
        return self.counts[kind] if kind < len(self.counts) else 0

    def rows_of(self, kind: int) -> range:
        first = sum(self.counts[:kind])
        return range(first, first + self.count(kind))

    def first_part_with(self, kind: int) -> int:
        return next(index for index, contents in enumerate(self.contents) if contents.counts[kind])

    def listed_mass(self, kind: int) -> float:
        """In the files' unit; 0 if each particle has its own."""
        table = self.contents[0].mass_table
        return table[kind] if kind < len(table) and kind not in self.ignored else 0.0

    def open(self, part: int) -> Part:
        return open_part(self.paths[part], self.reader)

    def segments(self, start: int, stop: int) -> list[Segment]:
        """In the order of the rows."""
        found = []
        offset = 0
        for kind in np.flatnonzero(self.counts).tolist():
            for index, contents in enumerate(self.contents):
                low = max(start, offset)
                high = min(stop, offset + contents.counts[kind])
                if low < high:
                    found.append(Segment(index, kind, low - offset, slice(low - start, high - start)))
                offset += contents.counts[kind]
        return found

    def segments_by_part(self, start: int, stop: int) -> list[list[Segment]]:
        in_order = sorted(self.segments(start, stop), key=lambda segment: segment.part)
        return [list(segments) for _, segments in groupby(in_order, key=lambda segment: segment.part)]

    def column(self, part: Part, segment: Segment, name: Field) -> Column:
        return checked_column(part, segment.kind, name, self.contents[segment.part].counts[segment.kind])

    def stream(self, kind: int, name: Field) -> Iterator[NDArray[Any]]:
        """All stored values of a type, a block at a time."""
        rows = self.rows_of(kind)
        for segment in self.segments(rows.start, rows.stop):
            with self.open(segment.part) as part:
                yield from (block.read() for block in blocks(self.column(part, segment, name), segment))

    def sample(self, kind: int, name: Field, windows: int, window: int) -> NDArray[Any]:
        """Stored values from evenly spaced stretches of a type's rows, or all of them if they are few."""
        rows = self.rows_of(kind)
        if len(rows) <= windows * window:
            segments = self.segments(rows.start, rows.stop)
        else:
            starts = np.linspace(rows.start, rows.stop - window, windows).astype(np.int64).tolist()
            segments = [segment for start in starts for segment in self.segments(start, start + window)]
        pieces = []
        for index, of_part in groupby(segments, key=lambda segment: segment.part):
            with self.open(index) as part:
                for segment in of_part:
                    column = self.column(part, segment, name)
                    pieces.append(read_rows(column, segment.start, segment.start + segment.length))
        return np.concatenate(pieces)


def checked_column(part: Part, kind: int, name: Field, count: int) -> Column:
    column = part.column(kind, name)
    if column.shape != ((count, 3) if name in ("positions", "velocities") else (count,)):
        claim = f"the header claims {count:,} particles of type {kind}"
        raise damaged(part.path, f"{claim}, but {column.name} has shape {column.shape}")
    if name in ("ids", "groups", "child_numbers") and column.dtype.kind == "f":
        raise damaged(part.path, f"{column.name} is not stored as integers")
    return column
