"""What the particle types of a run stand for, where no header says: judged from its first snapshot."""

from functools import cache

import numpy as np

from hbt_db.model.boundary import LEAST_DARK_SHARE, Population, Resolution, find_resolution
from hbt_db.model.constants import BLACK_HOLES, DARK_MATTER, GAS, STARS
from hbt_db.snapshots.interpretation import Interpretation
from hbt_db.snapshots.layout import Layout

_USUAL_NEUTRINO_TYPES = (2, 3)
_LARGEST_NEUTRINO_SHARE = 0.25  # of the dark matter's mass; Quijote's heaviest reach 0.23
_HOTTER = 1.25


def find_neutrinos(layout: Layout) -> frozenset[int]:
    """Types that are lighter than the dark matter, a small share of its mass, and faster."""

    def median_speed(kind: int) -> float:
        velocities = layout.sample(kind, "velocities", windows=32, window=256).astype(np.float64)
        return float(np.median(np.linalg.norm(velocities, axis=1)))

    def is_light(kind: int) -> bool:
        mass = layout.listed_mass(kind)
        dark_mass = layout.listed_mass(DARK_MATTER)
        largest_total = _LARGEST_NEUTRINO_SHARE * dark_mass * layout.count(DARK_MATTER)
        return mass < dark_mass and 0 < mass * layout.count(kind) < largest_total

    light = filter(is_light, _USUAL_NEUTRINO_TYPES)
    return frozenset(kind for kind in light if median_speed(kind) > _HOTTER * median_speed(DARK_MATTER))


def resolution_of(
    layout: Layout, meaning: Interpretation, boundary_types: tuple[int, ...] | None
) -> Resolution:
    simulation = meaning.simulation

    @cache
    def census(kind: int) -> Population:
        if mass := simulation.particle_masses[kind] or (
            kind == DARK_MATTER and _mass_if_uniform(layout, meaning)
        ):
            return Population.uniform(layout.count(kind), mass)
        blocks = map(meaning.scales.masses, layout.stream(kind, "masses"))
        # Bad masses are refused when their snapshot is read.
        return Population.of(np.where((masses > 0) & (masses < np.inf), masses, 1) for masses in blocks)

    baryon_types = [STARS] if layout.stored_counts[GAS] else []
    if layout.count(BLACK_HOLES):
        with layout.open(layout.first_part_with(BLACK_HOLES)) as part:
            names = part.stored_names(BLACK_HOLES)
            if any(recipe.dataset in names for recipe in part.RECIPES.get("black_hole_mass", ())):
                baryon_types.append(BLACK_HOLES)
    present = np.flatnonzero(layout.counts).tolist()
    with np.errstate(all="ignore"):
        return find_resolution(
            simulation, meaning.epoch, present, census, boundary_types, baryon_types, may_be_cut_out=True
        )


def _mass_if_uniform(layout: Layout, meaning: Interpretation) -> float | None:
    """A sample's one mass, if as many such particles fill the box. That spares a large run a full census."""
    simulation = meaning.simulation
    masses = meaning.scales.masses(layout.sample(DARK_MATTER, "masses", windows=16, window=1 << 16))
    in_box = simulation.mean_density * (simulation.box_size or 0) ** 3
    fills_box = float(masses[0]) * layout.count(DARK_MATTER) > LEAST_DARK_SHARE * in_box
    return float(masses[0]) if masses.min() == masses.max() and fills_box else None
