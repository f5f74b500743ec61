"""Reads further particle fields: any dataset as it is stored, or a canonical one in the catalogue's units."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.threads import Team
from hbt_db.model.constants import BLACK_HOLES, GAS, STARS
from hbt_db.model.gas import temperature
from hbt_db.snapshots.interpretation import Interpretation
from hbt_db.snapshots.layout import Block, Layout, Segment, blocks
from hbt_db.snapshots.parts import Column, Part, Recipe, damaged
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


def _recipe(part: Part, kind: int, name: str) -> Recipe | None:
    recipes = part.RECIPES.get(name, ()) if kind in CANONICAL[name] else ()
    return next((recipe for recipe in recipes if recipe.dataset in part.stored_names(kind)), None)


def _find(part: Part, kind: int, name: str) -> tuple[Column, Recipe | None] | None:
    if name not in CANONICAL:
        return (part.stored(kind, name), None) if name in part.stored_names(kind) else None
    recipe = _recipe(part, kind, name)
    return (part.stored(kind, recipe.dataset), recipe) if recipe else None


def _one_part_per_type(layout: Layout) -> Iterator[tuple[Part, int]]:
    unseen = {kind for kind, count in enumerate(layout.counts) if count}
    for index, contents in enumerate(layout.contents):
        if kinds := [kind for kind in sorted(unseen) if contents.counts[kind]]:
            unseen.difference_update(kinds)
            with layout.open(index) as part:
                yield from ((part, kind) for kind in kinds)


def field_names(layout: Layout) -> list[str]:
    canonical: set[str] = set()
    stored: set[str] = set()
    for part, kind in _one_part_per_type(layout):
        stored.update(part.stored_names(kind))
        canonical.update(name for name in CANONICAL if _recipe(part, kind, name))
    return [name for name in CANONICAL if name in canonical] + sorted(stored)


def _blank_fields(layout: Layout, names: Sequence[str], count: int) -> dict[str, NDArray[Any]]:
    """Shapes and dtypes come from the whole snapshot, so that all its slices agree on them."""
    dtypes: dict[str, list[np.dtype[Any]]] = {name: [] for name in names}
    row_shapes: dict[str, tuple[int, ...]] = {}
    for part, kind in _one_part_per_type(layout):
        for name in dtypes:
            if found := _find(part, kind, name):
                column, recipe = found
                dtypes[name].append(np.dtype(np.float32) if recipe else column.dtype)
                row_shape = () if recipe else column.shape[1:]
                if row_shapes.setdefault(name, row_shape) != row_shape:
                    cause = f"its particle types give {name} different shapes"
                    raise no_such_field(part.path, name, field_names(layout), cause)
    blanks = {}
    for name in dtypes:
        if not dtypes[name]:
            raise no_such_field(layout.paths[0], name, field_names(layout))
        dtype = np.result_type(*dtypes[name])
        blanks[name] = np.full((count, *row_shapes[name]), np.nan if dtype.kind == "f" else 0, dtype)
    return blanks


def read_fields(
    layout: Layout,
    meaning: Interpretation,
    names: Sequence[str],
    start: int,
    types: NDArray[np.uint8],
    team: Team,
) -> dict[str, NDArray[Any]]:
    """For the rows from `start` on, whose `types` have been read."""
    fields = _blank_fields(layout, names, len(types))

    def read_block(name: str, recipe: Recipe | None, electrons: Column | None, block: Block) -> None:
        values = _converted(block.read(), recipe, meaning) if recipe else block.read()
        if recipe and recipe.unit == "energy":
            values = temperature(values, block._replace(column=electrons).read() if electrons else None)
        fields[name][block.rows] = values

    def read_part(segments: list[Segment]) -> None:
        with layout.open(segments[0].part) as part:
            tasks = []
            for segment, name in product(segments, fields):
                if found := _find(part, segment.kind, name):
                    column, recipe = found
                    if column.shape[0] != layout.contents[segment.part].counts[segment.kind]:
                        raise damaged(part.path, f"{column.name} does not have a row for each particle")
                    electrons = _find(part, segment.kind, recipe.electrons) if recipe else None
                    read = partial(read_block, name, recipe, electrons[0] if electrons else None)
                    tasks += [partial(read, block) for block in blocks(column, segment)]
            team.map(lambda task: task(), tasks)

    team.map(read_part, layout.segments_by_part(start, start + len(types)))
    # Wind is stored among the stars, but is gas that forms none.
    stars = slice(*(max(row - start, 0) for row in (layout.rows_of(STARS).start, layout.rows_of(STARS).stop)))
    for name, value in (("sfr", 0), ("initial_mass", np.nan), ("formation_time", np.nan)):
        if name in fields:
            fields[name][stars][types[stars] == GAS] = value
    return fields


def _converted(stored: NDArray[Any], recipe: Recipe, meaning: Interpretation) -> NDArray[Any]:
    values = (stored[:, recipe.column] if stored.ndim > 1 else stored).astype(np.float64)
    scales = meaning.scales
    match recipe.unit:
        case "mass":
            return values * scales.mass
        case "mass/time":  # where no stars form, SWIFT keeps minus the time at which some last did
            return values.clip(min=0) * scales.mass / meaning.simulation.hubble_param / (scales.time * 1e9)
        case "energy":
            return values * scales.energy
        case "time":
            return values * scales.time
        case "clock":
            return _ages(values, meaning) if meaning.simulation.expanding else values * scales.time
    return values


def _ages(scale_factors: NDArray[np.float64], meaning: Interpretation) -> NDArray[np.float64]:
    """NaN for wind, and for stars of the initial conditions, which are marked by values up to 0."""
    epoch = meaning.epoch
    grid = np.geomspace(min(_EARLIEST_STARS, epoch.scale_factor / 2), epoch.scale_factor, 512)
    ages = meaning.simulation.cosmology.age(grid)
    ages *= epoch.time / ages[-1]  # a code's own age may count radiation and neutrinos too
    log_a = np.log(np.where(scale_factors > 0, scale_factors, np.nan))
    return np.exp(np.interp(log_a, np.log(grid), np.log(ages)))
