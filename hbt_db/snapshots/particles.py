"""Reads a slice of a snapshot's rows. One thread reads, converts and checks each block of a field."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hbt_db.compute.arrays import Array
from hbt_db.compute.machine import available_memory
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.model import particle_checks as checks
from hbt_db.model.constants import GAS, STARS
from hbt_db.model.particles import NO_GROUP, Particles
from hbt_db.snapshots.blanks import require_written
from hbt_db.snapshots.interpretation import Survey
from hbt_db.snapshots.layout import Segment, Step, checked_column
from hbt_db.snapshots.parts import Column, DamagedFile, Part
from hbt_db.snapshots.run import FIND_GROUPS

_BYTES_PER_PARTICLE = 36
# For bad values in a file that is whole.
_REMEDIES = {
    "positions": "if the run has no periodic boundaries, set periodic=false",
    "masses": "if they are tracers, set ignore_types={kind}",
    "groups": FIND_GROUPS,
}


def read_particles(survey: Survey, rows: range, wanted: Collection[str], team: Team) -> Particles:
    """With their IDs as stored. `wanted` are any of "velocities", "thermal_energies" and "groups"."""
    layout, count = survey.layout, len(rows)
    if (least_bytes := count * _BYTES_PER_PARTICLE) > available_memory():
        raise HbtError(
            f"{layout.path}: {count:,} particles need {least_bytes / 1e9:,.1f} GB or more, "
            "which does not fit in memory.\nUse a larger machine, or free some of this one's memory."
        )
    listed = survey.scales.masses(np.array([contents.mass_table for contents in layout.contents]))
    segments = list(layout.segments(rows))
    particles = Particles(
        ids=np.empty(count, np.uint64),
        positions=np.empty((count, 3), np.float64 if layout.double_precision else np.float32),
        velocities=_unfilled((count, 3), np.float32, set() if "velocities" in wanted else {np.nan}),
        masses=_unfilled(count, np.float32, {listed[each.part, each.kind] or None for each in segments}),
        # Stars may turn out to be wind.
        types=_unfilled(count, np.uint8, {None if each.kind == STARS else each.kind for each in segments}),
        groups=np.empty(count, np.int64) if "groups" in wanted else None,
        thermal_energies=np.zeros(count, np.float32) if "thermal_energies" in wanted else None,
    )

    def steps(part: Part, segment: Segment) -> Iterator[Step]:
        kind, mass = segment.kind, listed[segment.part, segment.kind]
        if particles.types.flags.writeable:
            particles.types[segment.rows] = kind
        if mass and particles.masses.flags.writeable:
            particles.masses[segment.rows] = mass
        fields = ["positions", "ids", *(name for name in wanted if name != "thermal_energies" or kind == GAS)]
        if not mass:
            fields.append("masses")
        if kind == STARS and part.dataset(STARS, "wind_marks"):
            fields.append("wind_marks")
        for field in fields:
            yield checked_column(part, kind, field), partial(_read_block, survey, particles, field)

    layout.visit(rows, steps, team)
    return replace(
        particles,
        masses=checks.checked_masses(particles.masses)
        if particles.masses.flags.writeable
        else particles.masses,
        groups=None if particles.groups is None else checks.narrow_labels(particles.groups),
    )


def _unfilled(shape: Any, dtype: type, values: set[Any]) -> Array:
    """If all rows are known to have one value, it is broadcast. None among the `values` is an unknown one."""
    if len(values) == 1 and None not in values:
        return np.broadcast_to(dtype(*values), shape)
    return np.empty(shape, dtype)


@np.errstate(all="ignore")
def _read_block(survey: Survey, particles: Particles, field: str, column: Column, block: Segment) -> None:
    out = getattr(particles, "types" if field == "wind_marks" else field)[block.rows]
    stored = column.read(block.source, None if field == "wind_marks" else out)
    try:
        _convert(survey, field, stored, out)
        require_written(survey, block.kind, field, column, out if field == "groups" else stored)
    except ValueError as error:
        remedy = _REMEDIES.get(field, "if these values are meant, use Snapshot.from_arrays")
        raise DamagedFile(
            f"{survey.layout.paths[block.part]}: for particles of type {block.kind}, {error}.\n"
            f"Repeat the command when the file is whole, or {remedy.format(kind=block.kind)}."
        ) from None


def _convert(survey: Survey, field: str, stored: Array, out: Array) -> None:
    """`stored` may be `out` itself. Raises ValueError with the fault that it finds."""
    scales, box_size, labels = survey.scales, survey.simulation.box_size, survey.facts.labels
    match field:
        case "positions" if stored.dtype.kind == "f":
            checks.wrap_positions(_scale(stored, scales.position, out), box_size)
        case "positions":
            if box_size is None or stored.dtype.kind != "u":
                raise ValueError("integer positions must be unsigned, and in a periodic box")
            checks.wrap_positions(_scale(stored, box_size / 2 ** (8 * stored.itemsize), out), box_size)
        case "velocities":
            checks.finite_range(_scale(stored, scales.velocity, out), "velocities")
        case "ids" if stored is not out:
            np.copyto(out, stored.view(f"u{stored.itemsize}"))  # unsigned, whatever type a file gives them
        case "masses":
            out[:] = checks.checked_masses(scales.masses(stored))
        case "thermal_energies":
            checks.require_energies(_scale(stored, scales.energy, out))
        case "groups" if labels:
            np.copyto(out, stored, casting="unsafe")
            out[(out < 0) | (out == labels.no_group)] = NO_GROUP
        case "wind_marks":  # without expansion, the stars of the initial conditions formed at time 0
            out[stored <= 0 if survey.simulation.expanding else stored < 0] = GAS


def _scale(stored: Array, factor: float, out: Array) -> Array:
    """In the precision of `out`, or in the stored one if that is double."""
    if stored is not out or factor != 1:
        np.multiply(stored, factor, out=out, dtype=stored.dtype if stored.dtype == np.float64 else out.dtype)
    return out
