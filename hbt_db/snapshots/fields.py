"""Reads further particle fields: any dataset as it is stored, or a canonical one in the catalogue's units."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.threads import Team
from hbt_db.model.constants import BLACK_HOLES, GAS, STARS
from hbt_db.model.gas import temperature
from hbt_db.snapshots.interpretation import Survey
from hbt_db.snapshots.layout import Block, Layout, Segment, Step
from hbt_db.snapshots.parts import Part
from hbt_db.snapshots.run import no_such_field

# The types for which each canonical field has a meaning.
CANONICAL = {
    "sfr": (GAS,),
    "temperature": (GAS,),
    "metallicity": (GAS, STARS),
    "formation_time": (STARS,),
    "initial_mass": (STARS,),
    "black_hole_mass": (BLACK_HOLES,),
}
_EARLIEST_STARS = 1e-3  # a scale factor


def _dataset(part: Part, kind: int, name: str) -> str | None:
    """The stored name of what a field is read from."""
    if name not in CANONICAL:
        return name if name in part.stored_names(kind) else None
    if kind not in CANONICAL[name]:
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


def _blank_fields(layout: Layout, names: Sequence[str], count: int) -> dict[str, NDArray[Any]]:
    """Shapes and dtypes come from the whole snapshot, so that all its slices agree on them."""
    forms: dict[str, list[tuple[Any, tuple[int, ...]]]] = {name: [] for name in names}
    for kind in layout.present:
        with layout.part_with(kind) as part:
            for name in (name for name in forms if _dataset(part, kind, name)):
                column = None if name in CANONICAL else part.stored(kind, name)
                forms[name].append((column.dtype, column.shape[1:]) if column else (np.float32, ()))
    blanks = {}
    for name, of_types in forms.items():
        if len(row_shapes := {shape for _, shape in of_types}) != 1:
            cause = f"its particle types give {name} different shapes" if of_types else ""
            raise no_such_field(layout.path, name, field_names(layout), cause)
        dtype = np.result_type(*(dtype for dtype, _ in of_types))
        blanks[name] = np.full((count, *row_shapes.pop()), np.nan if dtype.kind == "f" else 0, dtype)
    return blanks


def read_fields(
    survey: Survey, names: Sequence[str], rows: range, types: NDArray[np.uint8], team: Team
) -> dict[str, NDArray[Any]]:
    """For rows whose `types` have been read."""
    fields = _blank_fields(survey.layout, names, len(rows))

    def read(part: Part, name: str, block: Block) -> None:
        values = _converted(survey, part, name, block) if name in CANONICAL else block.read()
        fields[name][block.rows] = values

    def steps(part: Part, segment: Segment) -> Iterator[Step]:
        for name in fields:
            if dataset := _dataset(part, segment.kind, name):
                yield part.stored(segment.kind, dataset), partial(read, part, name)

    survey.layout.visit(rows, steps, team)
    # Wind is stored among the stars, but is gas that forms none.
    stars = survey.layout.rows_of(STARS)
    here = slice(max(stars.start - rows.start, 0), max(stars.stop - rows.start, 0))
    for name, value in (("sfr", 0), ("initial_mass", np.nan), ("formation_time", np.nan)):
        if name in fields:
            fields[name][here][types[here] == GAS] = value
    return fields


def _converted(survey: Survey, part: Part, name: str, block: Block) -> NDArray[Any]:
    stored, scales = block.read(), survey.scales
    values = (stored[:, part.TOTAL_METALLICITY] if stored.ndim > 1 else stored).astype(np.float64)
    match name:
        case "initial_mass" | "black_hole_mass":
            return values * scales.mass
        case "sfr" if part.SFR_IS_IN_CODE_UNITS:  # where none form, SWIFT keeps minus the time when some did
            return values.clip(min=0) * scales.mass / survey.simulation.hubble_param / (scales.time * 1e9)
        case "temperature" if not part.dataset(GAS, name):
            electrons = part.column(GAS, "electrons") if part.dataset(GAS, "electrons") else None
            return temperature(values * scales.energy, electrons.read(block.source) if electrons else None)
        case "formation_time":
            are_times = part.BIRTHS_ARE_TIMES or not survey.simulation.expanding
            return values * scales.time if are_times else _ages(values, survey)
    return values


def _ages(scale_factors: NDArray[np.float64], survey: Survey) -> NDArray[np.float64]:
    """NaN for wind, and for stars of the initial conditions, which are marked by values up to 0."""
    epoch = survey.epoch
    grid = np.geomspace(min(_EARLIEST_STARS, epoch.scale_factor / 2), epoch.scale_factor, 512)
    ages = survey.simulation.cosmology.age(grid)
    ages *= epoch.time / ages[-1]  # a code's own age may count radiation and neutrinos too
    log_a = np.log(np.where(scale_factors > 0, scale_factors, np.nan))
    return np.exp(np.interp(log_a, np.log(grid), np.log(ages)))
