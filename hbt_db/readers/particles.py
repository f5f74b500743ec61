"""Reads a slice of a snapshot's rows, which run through the types and, within each, through the parts."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.model.constants import GAS
from hbt_db.model.particle_checks import checked_masses, finite_range, narrow_labels, wrap_positions
from hbt_db.model.snapshot import NO_GROUP, Particles
from hbt_db.readers.interpretation import Interpretation
from hbt_db.readers.parts import Column, Contents, DamagedFile, Field, LabelRule, Part, damaged
from hbt_db.readers.recognition import open_part

# Small enough to be converted and checked in the CPU's cache, large enough to take the GIL seldom.
BLOCK_ROWS = 1 << 18
_BYTES_PER_PARTICLE = 36


@dataclass(frozen=True)
class Layout:
    """The files of one snapshot and what each holds."""

    paths: list[Path]
    contents: list[Contents]

    @property
    def counts(self) -> list[int]:
        return [sum(of_type) for of_type in zip(*(part.counts for part in self.contents), strict=True)]


class Segment(NamedTuple):
    """Consecutive rows of one type in one part."""

    part: int
    kind: int
    start: int  # within that type and part
    rows: slice  # in the arrays being filled


def segments(layout: Layout, start: int, stop: int) -> list[Segment]:
    found, offset = [], 0
    for kind in range(len(layout.contents[0].counts)):
        for index, contents in enumerate(layout.contents):
            low, high = max(start, offset), min(stop, offset + contents.counts[kind])
            if low < high:
                found.append(Segment(index, kind, low - offset, slice(low - start, high - start)))
            offset += contents.counts[kind]
    return found


@cache
def memory_limit() -> float:
    """Bytes that this process could ever hold."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def too_large(path: Path, count: int) -> HbtError:
    return HbtError(
        f"{path}: {count:,} particles need {count * _BYTES_PER_PARTICLE / 1e9:,.1f} GB or more, "
        "which does not fit in memory.\n"
        "Use a larger machine, or a Dask cluster with more workers (--scheduler)."
    )


def read_particles(
    layout: Layout,
    meaning: Interpretation,
    start: int,
    stop: int,
    labels: LabelRule | None,
    thermal: bool,
    velocities: bool,
) -> Particles:
    count = stop - start
    if count * _BYTES_PER_PARTICLE > memory_limit():
        raise too_large(layout.paths[0], count)
    wanted = segments(layout, start, stop)
    try:
        reader = _Reader(layout, meaning, wanted, count, labels, thermal, velocities)
        for index, of_part in groupby(sorted(wanted), key=lambda segment: segment.part):
            with open_part(layout.paths[index]) as part, np.errstate(all="ignore"):
                for segment in of_part:
                    reader.read(part, segment)
        return reader.particles()
    except MemoryError:
        raise too_large(layout.paths[0], count) from None


class _Reader:
    def __init__(
        self,
        layout: Layout,
        meaning: Interpretation,
        wanted: list[Segment],
        count: int,
        rule: LabelRule | None,
        thermal: bool,
        velocities: bool,
    ) -> None:
        self.layout, self.scales, self.rule = layout, meaning.scales, rule
        self.box_size = meaning.simulation.box_size
        double_precision = any(contents.double_precision for contents in layout.contents)
        self.ids = np.empty(count, np.uint64)
        self.positions = np.empty((count, 3), np.float64 if double_precision else np.float32)
        self.velocities = (
            np.empty((count, 3), np.float32) if velocities else np.broadcast_to(np.float32("nan"), (count, 3))
        )
        self.labels = np.empty(count, np.int64) if rule else None
        self.energies = np.zeros(count, np.float32) if thermal else None
        kinds = [segment.kind for segment in wanted]
        lengths = [segment.rows.stop - segment.rows.start for segment in wanted]
        self.types = _repeated(np.array(kinds, np.uint8), lengths)
        listed = self.scales.masses(np.array([self._listed_mass(segment) for segment in wanted]))
        self.masses = _repeated(listed, lengths) if listed.all() else np.repeat(listed, lengths)
        self.masses_are_stored = not listed.all()

    def _listed_mass(self, segment: Segment) -> float:
        return self.layout.contents[segment.part].mass_table[segment.kind]

    def particles(self) -> Particles:
        masses = checked_masses(self.masses) if self.masses_are_stored else self.masses
        labels = None if self.labels is None else narrow_labels(self.labels)
        return Particles(self.ids, self.positions, self.velocities, masses, self.types, labels, self.energies)

    def read(self, part: Part, segment: Segment) -> None:
        try:
            self._read_positions(part, segment)
            for stored, out in (
                self._blocks(part, segment, "velocities", self.velocities)
                if self.velocities.flags.writeable
                else ()
            ):
                _scale(stored, self.scales.velocity, out)
                finite_range(out, "velocities")
            for stored, out in self._blocks(part, segment, "ids", self.ids):
                # IDs are unsigned, whatever type a file gives them.
                if stored is not out:
                    np.copyto(out, stored.view(f"u{stored.itemsize}"))
            self._read_masses(part, segment)
            if self.energies is not None and segment.kind == GAS:
                for stored, out in self._blocks(part, segment, "thermal_energies", self.energies):
                    _scale(stored, self.scales.energy, out)
                    if finite_range(out, "thermal energies")[0] < 0:
                        raise ValueError("some thermal energies are negative")
            if self.labels is not None and self.rule:
                for stored, out in self._blocks(part, segment, "groups", self.labels):
                    np.copyto(out, stored, casting="unsafe")
                    out[(out < 0) | (out == self.rule.no_group)] = NO_GROUP
        except ValueError as error:
            cause = f"for particles of type {segment.kind}, {error}"
            if "outside a box" in cause:
                remedy = "If the run has no periodic boundaries, set periodic=false; else restore the file."
                raise DamagedFile(f"{part.path}: {cause}.\n{remedy}") from None
            raise damaged(part.path, cause) from None

    def _read_positions(self, part: Part, segment: Segment) -> None:
        for stored, out in self._blocks(part, segment, "positions", self.positions):
            factor = self.scales.position
            if stored.dtype.kind != "f":
                if self.box_size is None or stored.dtype.kind != "u":
                    raise ValueError("integer positions must be unsigned, and in a periodic box")
                factor = self.box_size / 2 ** (8 * stored.itemsize)
            _scale(stored, factor, out)
            wrap_positions(out, self.box_size)

    def _read_masses(self, part: Part, segment: Segment) -> None:
        if self._listed_mass(segment):
            if not 0 < self.masses[segment.rows.start] < np.inf:
                raise ValueError("the header's mass is out of range")
            return
        for stored, out in self._blocks(part, segment, "masses", self.masses):
            out[:] = self.scales.masses(stored)
            checked_masses(out)

    def _blocks(
        self, part: Part, segment: Segment, name: Field, target: NDArray[Any]
    ) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
        """Pairs of stored values and their place in `target`: one and the same if the dtypes agree."""
        column = part.column(segment.kind, name)
        claimed = self.layout.contents[segment.part].counts[segment.kind]
        if column.shape != (claimed, *target.shape[1:]):
            claim = f"the header claims {claimed:,} particles of type {segment.kind}"
            raise damaged(part.path, f"{claim}, but {column.name} has shape {column.shape}")
        if target.dtype.kind != "f" and column.dtype.kind == "f":
            raise damaged(part.path, f"{column.name} is not stored as integers")
        return _read_blocks(column, segment.start, target[segment.rows])


def _read_blocks(
    column: Column, start: int, target: NDArray[Any]
) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
    # A compressed chunk is unpacked anew by every read that touches it.
    step = max(BLOCK_ROWS, column.chunk_rows) // column.chunk_rows * column.chunk_rows
    is_direct = column.dtype == target.dtype
    buffer = None if is_direct else np.empty((min(step, len(target)), *target.shape[1:]), column.dtype)
    for edge in range(-(start % step), len(target), step):
        row = max(edge, 0)
        out = target[row : edge + step]
        stored = out if buffer is None else buffer[: len(out)]
        column.read_into(stored, start + row)
        yield stored, out


def _scale(stored: NDArray[Any], factor: float, out: NDArray[Any]) -> None:
    if stored is not out and stored.dtype == np.float64:
        np.multiply(stored, factor, out=out, casting="unsafe")
        return
    if stored is not out:
        np.copyto(out, stored, casting="unsafe")
    if factor != 1:
        out *= factor


def _repeated(values: NDArray[Any], lengths: list[int]) -> NDArray[Any]:
    if len(values) and (values == values[0]).all():
        return np.broadcast_to(values[0], sum(lengths))
    return np.repeat(values, lengths)
