"""Where a snapshot's rows are stored. They run through the types and, within each, through the parts."""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.threads import Team
from hbt_db.snapshots.parts import Column, Contents, Part, damaged
from hbt_db.snapshots.recognition import open_part

# Small enough to be converted and checked in the CPU's cache, large enough to take the GIL seldom.
BLOCK_ROWS = 1 << 18
_STREAMED_ROWS = 1 << 22


class Segment(NamedTuple):
    """Consecutive rows of one type in one part."""

    part: int
    kind: int
    source: slice  # among that part's rows of the type
    rows: slice  # in the arrays being filled


Step = tuple[Column, Callable[[Column, Segment], object]]  # a column, and what to do with each block of it


def _blocks(column: Column, segment: Segment) -> Iterator[Segment]:
    # A compressed chunk is unpacked anew by every read that touches it.
    step = max(BLOCK_ROWS, column.chunk_rows) // column.chunk_rows * column.chunk_rows
    start, stop, shift = segment.source.start, segment.source.stop, segment.rows.start - segment.source.start
    for edge in range(start - start % step, stop, step):
        low, high = max(edge, start), min(edge + step, stop)
        yield segment._replace(source=slice(low, high), rows=slice(low + shift, high + shift))


@dataclass(frozen=True)
class Layout:
    """The files of one snapshot and what each holds."""

    reader: type[Part]
    paths: list[Path]
    contents: list[Contents]
    ignored: frozenset[int]  # types that are stored, but left out of the rows
    double_precision: bool  # of positions
    has_thermal_energies: bool  # whether there is gas, and any part has them

    @property
    def path(self) -> Path:
        """The file to name in an error."""
        return self.paths[0]

    @property
    def time(self) -> float:
        return self.contents[0].time

    @cached_property
    def stored_counts(self) -> list[int]:
        return [sum(of_type) for of_type in zip(*(part.counts for part in self.contents), strict=True)]

    @cached_property
    def counts(self) -> list[int]:
        """The rows of each type."""
        return [0 if kind in self.ignored else count for kind, count in enumerate(self.stored_counts)]

    @property
    def present(self) -> list[int]:
        return np.flatnonzero(self.counts).tolist()

    def count(self, kind: int) -> int:
        return len(self.rows_of(kind))

    def rows_of(self, kind: int) -> range:
        return range(sum(self.counts[:kind]), sum(self.counts[: kind + 1]))

    def listed_mass(self, kind: int) -> float:
        """In the files' unit; 0 if each particle has its own."""
        table = self.contents[0].mass_table
        return table[kind] if kind < len(table) and kind not in self.ignored else 0.0

    def part_with(self, kind: int) -> AbstractContextManager[Part]:
        """The first that holds some of this type."""
        first = next(index for index, contents in enumerate(self.contents) if contents.counts[kind])
        return open_part(self.paths[first], self.reader)

    def has(self, kind: int, field: str) -> bool:
        if not self.count(kind):
            return False
        with self.part_with(kind) as part:
            return part.dataset(kind, field) is not None

    def segments(self, rows: range) -> Iterator[Segment]:
        first = 0
        for kind in self.present:
            for index, contents in enumerate(self.contents):
                low, high = max(rows.start, first), min(rows.stop, first + contents.counts[kind])
                if low < high:
                    source = slice(low - first, high - first)
                    yield Segment(index, kind, source, slice(low - rows.start, high - rows.start))
                first += contents.counts[kind]

    def visit(self, rows: range, steps: Callable[[Part, Segment], Iterable[Step]], team: Team) -> None:
        """Takes each segment's steps, a block at a time. Each part is opened once."""
        by_part = defaultdict(list)
        for segment in self.segments(rows):
            by_part[segment.part].append(segment)

        def visit_part(index: int) -> None:
            tasks = []
            with open_part(self.paths[index], self.reader) as part:
                for segment in by_part[index]:
                    for column, step in steps(part, segment):
                        require_rows(part, column, segment.kind, self.contents[index])
                        tasks += [partial(step, column, block) for block in _blocks(column, segment)]
                team.map(operator.call, tasks)

        team.map(visit_part, list(by_part))

    def read(self, field: str, rows: range) -> NDArray[Any]:
        """The stored values of some rows, all of one type."""
        pieces = []
        for segment in self.segments(rows):
            with open_part(self.paths[segment.part], self.reader) as part:
                column = checked_column(part, segment.kind, field)
                require_rows(part, column, segment.kind, self.contents[segment.part])
                pieces.append(column.read(segment.source))
        return np.concatenate(pieces)

    def stretches(self, kind: int, within: range | None = None) -> Iterator[range]:
        """A type's rows, as many at a time as are worth reading together."""
        rows = self.rows_of(kind) if within is None else overlap(self.rows_of(kind), within)
        return (rows[start : start + _STREAMED_ROWS] for start in range(0, len(rows), _STREAMED_ROWS))

    def sample(self, kind: int, field: str, windows: int, window: int) -> NDArray[Any]:
        """Stored values from evenly spaced stretches of a type's rows, or all of them if they are few."""
        rows = self.rows_of(kind)
        if len(rows) <= windows * window:
            return self.read(field, rows)
        starts = np.linspace(0, len(rows) - window, windows).astype(np.int64)
        return np.concatenate([self.read(field, rows[start : start + window]) for start in starts])


def overlap(rows: range, others: range) -> range:
    return range(max(rows.start, others.start), min(rows.stop, others.stop))


def checked_column(part: Part, kind: int, field: str) -> Column:
    column = part.column(kind, field)
    if column.shape[1:] != ((3,) if field in ("positions", "velocities") else ()):
        raise damaged(part.path, f"{column.name} has shape {column.shape}")
    if field in ("ids", "groups", "child_numbers") and column.dtype.kind == "f":
        raise damaged(part.path, f"{column.name} is not stored as integers")
    return column


def require_rows(part: Part, column: Column, kind: int, contents: Contents) -> None:
    if column.shape[0] != contents.counts[kind]:
        claim = f"the header claims {contents.counts[kind]:,} particles of type {kind}"
        raise damaged(part.path, f"{claim}, but {column.name} has shape {column.shape}")
