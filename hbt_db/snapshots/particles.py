"""Reads a slice of a snapshot's rows. One thread reads, converts and checks each block of a field."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.machine import available_memory
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER, GAS, STARS
from hbt_db.model.particle_checks import (
    checked_masses,
    finite_range,
    has_blank_rows,
    narrow_labels,
    wrap_positions,
)
from hbt_db.model.particles import NO_GROUP, Particles
from hbt_db.snapshots.facts import LabelRule
from hbt_db.snapshots.interpretation import Interpretation
from hbt_db.snapshots.layout import Block, Layout, Segment, blocks
from hbt_db.snapshots.parts import DamagedFile, Field, Part, damaged
from hbt_db.snapshots.run import FIND_GROUPS

_BYTES_PER_PARTICLE = 36
Array = NDArray[Any]


@dataclass(frozen=True)
class Request:
    """What to read."""

    start: int
    stop: int
    box_size: float | None
    labels: LabelRule | None  # to read the groups that particles carry
    velocities: bool
    thermal_energies: bool


def read_particles(layout: Layout, meaning: Interpretation, request: Request, team: Team) -> Particles:
    """With their IDs as they are stored."""
    count = request.stop - request.start
    least_bytes = count * _BYTES_PER_PARTICLE
    try:
        if least_bytes > available_memory():
            raise MemoryError
        reader = _Reader(layout, meaning, request, team)
        team.map(reader.read_part, layout.segments_by_part(request.start, request.stop))
        return reader.particles()
    except MemoryError:
        raise HbtError(
            f"{layout.paths[0]}: {count:,} particles need {least_bytes / 1e9:,.1f} GB or more, "
            "which does not fit in memory.\n"
            "Use a larger machine, or free some of this one's memory."
        ) from None


def _bad_values(path: Path, kind: int, fault: str) -> DamagedFile:
    cause = f"for particles of type {kind}, {fault}"
    if "outside a box" in fault or "periodic box" in fault:
        remedy = "If the run has no periodic boundaries, set periodic=false; else check the file."
    elif "zero or negative" in fault:
        remedy = f"If they are tracers, set ignore_types={kind}; else replace the file."
    elif "group labels" in fault:
        remedy = f"Repeat the command when the file is whole, or {FIND_GROUPS}."
    elif "exactly zero" in fault:
        remedy = "Repeat the command when the file is whole. If zeros are meant, use Snapshot.from_arrays."
    else:
        return damaged(path, cause)
    return DamagedFile(f"{path}: {cause}.\n{remedy}")


def _require_written(values: Array, what: str) -> None:
    if has_blank_rows(values):
        raise ValueError(f"a stretch of the {what} is exactly zero, so not all were written")


class _Reader:
    def __init__(self, layout: Layout, meaning: Interpretation, request: Request, team: Team) -> None:
        self.layout = layout
        self.request = request
        self.team = team
        self.scales = meaning.scales
        self.expanding = meaning.simulation.expanding
        self.has_evolved = self.expanding or meaning.epoch.time > 0  # initial conditions may well be at rest
        count = request.stop - request.start
        segments = layout.segments(request.start, request.stop)
        kinds = {segment.kind for segment in segments}
        listed = {self._listed_mass(segment) for segment in segments}

        self.ids = np.empty(count, np.uint64)
        self.positions = np.empty((count, 3), np.float64 if layout.double_precision else np.float32)
        self.velocities = np.empty((count, 3), np.float32) if request.velocities else None
        self.labels = np.empty(count, np.int64) if request.labels else None
        self.energies = np.zeros(count, np.float32) if request.thermal_energies else None
        # Stars may turn out to be wind.
        self.types = _unfilled(
            count, np.uint8, kinds.pop() if len(kinds) == 1 and STARS not in kinds else None
        )
        self.masses = _unfilled(
            count, np.float32, listed.pop() if len(listed) == 1 and 0 not in listed else None
        )

    def _listed_mass(self, segment: Segment) -> float:
        """0 if each particle has its own."""
        stored = self.layout.contents[segment.part].mass_table[segment.kind]
        mass = float(self.scales.masses(np.array([stored]))[0])
        if stored and not 0 < mass < np.inf:
            raise damaged(self.layout.paths[segment.part], f"the mass of type {segment.kind} is out of range")
        return mass

    def read_part(self, segments: list[Segment]) -> None:
        with self.layout.open(segments[0].part) as part:
            tasks = []
            for segment in segments:
                self._fill_from_header(segment)
                for name, step in self._steps(part, segment).items():
                    column = self.layout.column(part, segment, name)
                    tasks += [(segment.kind, step, block) for block in blocks(column, segment)]
            self.team.map(lambda task: self._run(part.path, *task), tasks)

    def _fill_from_header(self, segment: Segment) -> None:
        if self.types.flags.writeable:
            self.types[segment.rows] = segment.kind
        if (mass := self._listed_mass(segment)) and self.masses.flags.writeable:
            self.masses[segment.rows] = mass

    def _steps(self, part: Part, segment: Segment) -> dict[Field, Callable[[Block], None]]:
        """How to read each field. A step raises ValueError with the fault that it finds."""
        steps: dict[Field, Callable[[Block], None]] = {"positions": self._read_positions}
        if self.velocities is not None:
            # Gas is written first, so that it is never blank alone. It may be at rest on purpose.
            may_rest = not self.has_evolved or (segment.kind == GAS and self.layout.count(DARK_MATTER) > 0)
            steps["velocities"] = partial(self._read_velocities, may_rest)
        steps["ids"] = self._read_ids
        if not self._listed_mass(segment):
            steps["masses"] = self._read_masses
        if self.energies is not None and segment.kind == GAS:
            steps["thermal_energies"] = self._read_energies
        if self.labels is not None:
            steps["groups"] = self._read_labels
        if segment.kind == STARS and part.has(STARS, "wind_marks"):
            steps["wind_marks"] = self._retype_wind
        return steps

    def _run(self, path: Path, kind: int, step: Callable[[Block], None], block: Block) -> None:
        try:
            with np.errstate(all="ignore"):
                step(block)
        except ValueError as error:
            raise _bad_values(path, kind, str(error)) from None

    def _read_positions(self, block: Block) -> None:
        out = self.positions[block.rows]
        stored = block.read(out)
        _require_written(stored, "positions")
        factor = self.scales.position
        if stored.dtype.kind != "f":
            if self.request.box_size is None or stored.dtype.kind != "u":
                raise ValueError("integer positions must be unsigned, and in a periodic box")
            factor = self.request.box_size / 2 ** (8 * stored.itemsize)
        _scale(stored, factor, out)
        wrap_positions(out, self.request.box_size)

    def _read_velocities(self, may_rest: bool, block: Block) -> None:
        assert self.velocities is not None
        out = self.velocities[block.rows]
        _scale(block.read(out), self.scales.velocity, out)
        finite_range(out, "velocities")
        if not may_rest:
            _require_written(out, "velocities")

    def _read_ids(self, block: Block) -> None:
        out = self.ids[block.rows]
        stored = block.read(out)
        if has_blank_rows(stored):
            raise ValueError("a stretch of the IDs is zero, so they are duplicate, or not all were written")
        if stored is not out:  # IDs are unsigned, whatever type a file gives them
            np.copyto(out, stored.view(f"u{stored.itemsize}"))

    def _read_masses(self, block: Block) -> None:
        self.masses[block.rows] = checked_masses(self.scales.masses(checked_masses(block.read())))

    def _read_energies(self, block: Block) -> None:
        assert self.energies is not None
        out = self.energies[block.rows]
        _scale(block.read(out), self.scales.energy, out)
        if finite_range(out, "thermal energies")[0] < 0:
            raise ValueError("some thermal energies are negative")
        if self.has_evolved:
            _require_written(out, "thermal energies")

    def _read_labels(self, block: Block) -> None:
        assert self.labels is not None and self.request.labels
        rule = self.request.labels
        out = self.labels[block.rows]
        np.copyto(out, block.read(out), casting="unsafe")
        out[(out < 0) | (out == rule.no_group)] = NO_GROUP
        if rule.lowest > 0:
            _require_written(out, "group labels")

    def _retype_wind(self, block: Block) -> None:
        marks = block.read()
        # Without expansion, the stars of the initial conditions formed at time 0.
        self.types[block.rows][marks <= 0 if self.expanding else marks < 0] = GAS
        if self.expanding:
            _require_written(marks, "formation times")

    def particles(self) -> Particles:
        not_read = np.broadcast_to(np.float32("nan"), self.positions.shape)
        return Particles(
            ids=self.ids,
            positions=self.positions,
            velocities=not_read if self.velocities is None else self.velocities,
            masses=checked_masses(self.masses) if self.masses.flags.writeable else self.masses,
            types=self.types,
            groups=None if self.labels is None else narrow_labels(self.labels),
            thermal_energies=self.energies,
        )


def _unfilled(count: int, dtype: type, only_value: float | None) -> Array:
    return np.empty(count, dtype) if only_value is None else np.broadcast_to(dtype(only_value), count)


def _scale(stored: Array, factor: float, out: Array) -> None:
    if stored is not out and stored.dtype == np.float64:
        np.multiply(stored, factor, out=out, casting="unsafe")
        return
    if stored is not out:
        np.copyto(out, stored, casting="unsafe")
    if factor != 1:
        out *= factor
