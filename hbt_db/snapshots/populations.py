"""What the particle types of a run stand for, where no header says: judged from its first snapshot."""

import math
from dataclasses import replace

import numpy as np

from hbt_db.model.boundary import Population, find_boundary_types
from hbt_db.model.constants import BLACK_HOLES, DARK_MATTER, GAS, STARS
from hbt_db.model.simulation import Simulation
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


def with_populations(
    layout: Layout, meaning: Interpretation, boundary_types: tuple[int, ...] | None
) -> Simulation:
    """The simulation with its boundary types, and with one mass for dark matter if a sample has only one."""
    simulation = meaning.simulation
    masses = list(simulation.particle_masses)
    populations = {}
    if layout.count(DARK_MATTER):
        dark = populations[DARK_MATTER] = _population(layout, meaning, DARK_MATTER)
        if dark.lightest == dark.mean_mass and 0 < dark.lightest < math.inf:
            masses[DARK_MATTER] = dark.lightest
    if boundary_types is None and simulation.expanding:
        for kind in _possible_boundary_types(layout):
            populations[kind] = _population(layout, meaning, kind)
        boundary_types = find_boundary_types(populations)
    return replace(
        simulation, particle_masses=tuple(masses), boundary_types=tuple(sorted(set(boundary_types or ())))
    )


def _possible_boundary_types(layout: Layout) -> list[int]:
    kinds = {kind for kind, count in enumerate(layout.counts) if count} - {GAS, DARK_MATTER}
    if layout.stored_counts[GAS]:
        kinds.discard(STARS)
    if BLACK_HOLES in kinds:
        with layout.open(layout.first_part_with(BLACK_HOLES)) as part:
            names = part.stored_names(BLACK_HOLES)
            if any(recipe.dataset in names for recipe in part.RECIPES.get("black_hole_mass", ())):
                kinds.discard(BLACK_HOLES)
    return sorted(kinds)


def _population(layout: Layout, meaning: Interpretation, kind: int) -> Population:
    if listed := meaning.simulation.particle_masses[kind]:
        return Population(layout.count(kind), listed, listed)
    masses = meaning.scales.masses(layout.sample(kind, "masses", windows=16, window=1 << 16))
    with np.errstate(all="ignore"):  # bad values are refused when the snapshot is read
        return Population(layout.count(kind), float(masses.min()), float(masses.mean(dtype=np.float64)))
