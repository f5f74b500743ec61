"""Reads further particle fields: any dataset as it is stored, or a canonical one in the catalogue's units."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from hbt_db.compute.arrays import F64, U8, Array
from hbt_db.compute.threads import Team
from hbt_db.model.constants import GAS, STARS
from hbt_db.model.gas import temperature
from hbt_db.model.particles import CANONICAL
from hbt_db.snapshots.interpretation import Survey
from hbt_db.snapshots.layout import Layout, Segment, Step
from hbt_db.snapshots.parts import Column, Part
from hbt_db.snapshots.run import no_such_field

_EARLIEST_STARS = 1e-3  # a scale factor


def _dataset(part: Part, kind: int, name: str) -> str | None:
    """The stored name of what a field is read from."""
    if name not in CANONICAL:
        return name if name in part.stored_names(kind) else None
    if kind not in CANONICAL[name][1]:
        return None
    is_derived = name == "temperature" and not part.dataset(GAS, name)
    return part.dataset(kind, "thermal_energies" if is_derived else name)


def field_names(layout: Layout) -> list[str]:
    canonical: set[str] = set()
    stored: set[str] = set()
    for kind in layout.present:
        with layout.part_with(kind) as part:
            stored.update(part.stored_names(kind))
            canonical.update(name for name in CANONICAL if _dataset(part, kind, name))
    return [name for name in CANONICAL if name in canonical] + sorted(stored)


def _column(survey: Survey, part: Part, kind: int, name: str) -> Column | None:
    if not (dataset := _dataset(part, kind, name)):
        return None
    column = part.stored(kind, dataset)
    if name not in CANONICAL:
        return column
    # Looked up here, since a part is for one thread and only its columns are for many.
    is_energy = name == "temperature" and not part.dataset(GAS, name)
    electrons = part.column(GAS, "electrons") if is_energy and part.dataset(GAS, "electrons") else None

    def fill(out: Array, rows: slice) -> None:
        stored = column.read(rows)
        values = (stored[:, part.TOTAL_METALLICITY] if stored.ndim > 1 else stored).astype(np.float64)
        if is_energy:
            values = temperature(values * survey.scales.energy, electrons.read(rows) if electrons else None)
        out[:] = _converted(survey, part, name, values)

    return Column(name, np.dtype(np.float32), column.shape[:1], fill, column.chunk_rows)


def _blank_field(survey: Survey, name: str, columns: list[Column], count: int) -> Array:
    if len(row_shapes := {column.shape[1:] for column in columns}) != 1:
        cause = f"its particle types give {name} different shapes" if columns else ""
        raise no_such_field(survey.layout.path, name, field_names(survey.layout), cause)
    dtype = np.result_type(*(column.dtype for column in columns))
    return np.full((count, *row_shapes.pop()), np.nan if dtype.kind == "f" else 0, dtype)


def read_fields(survey: Survey, names: Sequence[str], rows: range, types: U8, team: Team) -> dict[str, Array]:
    """For rows whose `types` have been read. All slices of a snapshot get the same shapes and dtypes."""
    of_types: dict[str, list[Column]] = {name: [] for name in names}
    for kind in survey.layout.present:
        with survey.layout.part_with(kind) as part:
            for name, columns in of_types.items():
                columns += filter(None, [_column(survey, part, kind, name)])
    fields = {name: _blank_field(survey, name, columns, len(rows)) for name, columns in of_types.items()}

    def read(name: str, column: Column, block: Segment) -> None:
        fields[name][block.rows] = column.read(block.source)

    def steps(part: Part, segment: Segment) -> Iterator[Step]:
        for name in fields:
            if column := _column(survey, part, segment.kind, name):
                yield column, partial(read, name)

    survey.layout.visit(rows, steps, team)
    # Wind is stored among the stars, but is gas that forms none.
    stars = survey.layout.rows_of(STARS)
    here = slice(max(stars.start - rows.start, 0), max(stars.stop - rows.start, 0))
    for name, value in (("sfr", 0), ("initial_mass", np.nan), ("formation_time", np.nan)):
        if name in fields:
            fields[name][here][types[here] == GAS] = value
    return fields


def _converted(survey: Survey, part: Part, name: str, values: F64) -> F64:
    scales = survey.scales
    match name:
        case "initial_mass" | "black_hole_mass":
            return values * scales.mass
        case "sfr" if part.SFR_IS_IN_CODE_UNITS:  # where none form, SWIFT keeps minus the time when some did
            return values.clip(min=0) * scales.mass / survey.simulation.hubble_param / (scales.time * 1e9)
        case "formation_time":
            are_times = part.BIRTHS_ARE_TIMES or not survey.simulation.expanding
            return values * scales.time if are_times else _ages(values, survey)
    return values


def _ages(scale_factors: F64, survey: Survey) -> F64:
    """NaN for wind, and for stars of the initial conditions, which are marked by values up to 0."""
    epoch = survey.epoch
    grid = np.geomspace(min(_EARLIEST_STARS, epoch.scale_factor / 2), epoch.scale_factor, 512)
    ages = survey.simulation.cosmology.age(grid)
    ages *= epoch.time / ages[-1]  # a code's own age may count radiation and neutrinos too
    log_a = np.log(np.where(scale_factors > 0, scale_factors, np.nan))
    return np.exp(np.interp(log_a, np.log(grid), np.log(ages)))
