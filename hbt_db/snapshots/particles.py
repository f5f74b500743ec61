"""Reads a slice of a snapshot's rows. One thread reads, converts and checks each block of a field."""

from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.machine import available_memory
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.model import particle_checks as checks
from hbt_db.model.constants import GAS, STARS
from hbt_db.model.particles import NO_GROUP, Particles
from hbt_db.snapshots.blanks import require_written
from hbt_db.snapshots.interpretation import Survey
from hbt_db.snapshots.layout import Block, Segment, Step, checked_column
from hbt_db.snapshots.parts import DamagedFile, Part
from hbt_db.snapshots.run import FIND_GROUPS

_BYTES_PER_PARTICLE = 36
# For bad values in a file that is whole.
_REMEDIES = {
    "positions": "if the run has no periodic boundaries, set periodic=false",
    "masses": "if they are tracers, set ignore_types={kind}",
    "groups": FIND_GROUPS,
}
Array = NDArray[Any]


def read_particles(survey: Survey, rows: range, wanted: Collection[str], team: Team) -> Particles:
    """With their IDs as stored. `wanted` are any of "velocities", "thermal_energies" and "groups"."""
    if (least_bytes := len(rows) * _BYTES_PER_PARTICLE) > available_memory():
        raise HbtError(
            f"{survey.layout.path}: {len(rows):,} particles need {least_bytes / 1e9:,.1f} GB or more, "
            "which does not fit in memory.\nUse a larger machine, or free some of this one's memory."
        )
    reader = _Reader(survey, rows, wanted)
    survey.layout.visit(rows, reader.steps, team)
    return reader.particles()


class _Reader:
    def __init__(self, survey: Survey, rows: range, wanted: Collection[str]) -> None:
        self.survey = survey
        self.wanted = wanted
        count, segments = len(rows), list(survey.layout.segments(rows))
        self.ids = np.empty(count, np.uint64)
        self.positions = np.empty((count, 3), np.float64 if survey.layout.double_precision else np.float32)
        self.velocities = _unfilled((count, 3), np.float32, set() if "velocities" in wanted else {np.nan})
        self.labels = np.empty(count * ("groups" in wanted), np.int64)
        self.energies = np.zeros(count * ("thermal_energies" in wanted), np.float32)
        # Stars may turn out to be wind.
        kinds = {None if each.kind == STARS else each.kind for each in segments}
        self.types = _unfilled(count, np.uint8, kinds)
        self.masses = _unfilled(count, np.float32, {self._listed_mass(each) or None for each in segments})

    def _listed_mass(self, segment: Segment) -> float:
        """0 if each particle has its own."""
        stored = self.survey.layout.contents[segment.part].mass_table[segment.kind]
        return float(self.survey.scales.masses(np.array(stored)))

    def steps(self, part: Part, segment: Segment) -> Iterator[Step]:
        kind, mass = segment.kind, self._listed_mass(segment)
        if self.types.flags.writeable:
            self.types[segment.rows] = kind
        if mass and self.masses.flags.writeable:
            self.masses[segment.rows] = mass
        for field, read, is_needed in (
            ("positions", self._read_positions, True),
            ("velocities", self._read_velocities, "velocities" in self.wanted),
            ("ids", self._read_ids, True),
            ("masses", self._read_masses, not mass),
            ("thermal_energies", self._read_energies, "thermal_energies" in self.wanted and kind == GAS),
            ("groups", self._read_labels, "groups" in self.wanted),
            ("wind_marks", self._retype_wind, kind == STARS and part.dataset(STARS, "wind_marks")),
        ):
            if is_needed:
                yield checked_column(part, kind, field), partial(self._take, read, part.path, kind, field)

    def _take(self, read: Any, path: Path, kind: int, field: str, block: Block) -> None:
        """`read` gives the values that may be unwritten, or raises ValueError with the fault it finds."""
        try:
            with np.errstate(all="ignore"):
                require_written(self.survey, kind, field, block.column, read(block))
        except ValueError as error:
            remedy = _REMEDIES.get(field, "if these values are meant, use Snapshot.from_arrays")
            raise DamagedFile(
                f"{path}: for particles of type {kind}, {error}.\n"
                f"Repeat the command when the file is whole, or {remedy.format(kind=kind)}."
            ) from None

    def _read_positions(self, block: Block) -> Array:
        out, box_size = self.positions[block.rows], self.survey.simulation.box_size
        stored, factor = block.read(out), self.survey.scales.position
        if stored.dtype.kind != "f":
            if box_size is None or stored.dtype.kind != "u":
                raise ValueError("integer positions must be unsigned, and in a periodic box")
            factor = box_size / 2 ** (8 * stored.itemsize)
        checks.wrap_positions(_scale(stored, factor, out), box_size)
        return out

    def _read_velocities(self, block: Block) -> Array:
        out = self.velocities[block.rows]
        checks.finite_range(_scale(block.read(out), self.survey.scales.velocity, out), "velocities")
        return out

    def _read_ids(self, block: Block) -> Array:
        out = self.ids[block.rows]
        if (stored := block.read(out)) is not out:
            np.copyto(out, stored.view(f"u{stored.itemsize}"))  # unsigned, whatever type a file gives them
        return stored

    def _read_masses(self, block: Block) -> Array:
        masses = self.masses[block.rows] = checks.checked_masses(self.survey.scales.masses(block.read()))
        return masses

    def _read_energies(self, block: Block) -> Array:
        out = self.energies[block.rows]
        checks.require_energies(_scale(block.read(out), self.survey.scales.energy, out))
        return out

    def _read_labels(self, block: Block) -> Array:
        assert self.survey.facts.labels
        out = self.labels[block.rows]
        np.copyto(out, block.read(out), casting="unsafe")
        out[(out < 0) | (out == self.survey.facts.labels.no_group)] = NO_GROUP
        return out

    def _retype_wind(self, block: Block) -> Array:
        marks = block.read()
        # Without expansion, the stars of the initial conditions formed at time 0.
        self.types[block.rows][marks <= 0 if self.survey.simulation.expanding else marks < 0] = GAS
        return marks

    def particles(self) -> Particles:
        return Particles(
            ids=self.ids,
            positions=self.positions,
            velocities=self.velocities,
            masses=checks.checked_masses(self.masses) if self.masses.flags.writeable else self.masses,
            types=self.types,
            groups=checks.narrow_labels(self.labels) if "groups" in self.wanted else None,
            thermal_energies=self.energies if "thermal_energies" in self.wanted else None,
        )


def _unfilled(shape: Any, dtype: type, values: set[Any]) -> Array:
    """If all rows are known to have one value, it is broadcast. None among the `values` is an unknown one."""
    if len(values) == 1 and None not in values:
        return np.broadcast_to(dtype(*values), shape)
    return np.empty(shape, dtype)


def _scale(stored: Array, factor: float, out: Array) -> Array:
    """In the precision of `out`, or in the stored one if that is double."""
    if stored is not out or factor != 1:
        np.multiply(stored, factor, out=out, dtype=stored.dtype if stored.dtype == np.float64 else out.dtype)
    return out
