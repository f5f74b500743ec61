"""What the particle types of a run stand for, where no header says: judged from its first snapshot."""

import math
from functools import cache

import numpy as np

from hbt_db.errors import HbtError
from hbt_db.model.boundary import LEAST_DARK_SHARE, Population, Resolution, find_resolution
from hbt_db.model.constants import BLACK_HOLES, DARK_MATTER, GAS, STARS
from hbt_db.settings import InputSettings
from hbt_db.snapshots.interpretation import Survey
from hbt_db.snapshots.layout import Layout

_USUAL_NEUTRINO_TYPES = (2, 3)
_LARGEST_NEUTRINO_SHARE = 0.25  # of the dark matter's mass; Quijote's heaviest reach 0.23
_HOTTER = 1.25
_WRONG_UNIT = 100  # no model outweighs its box so many times


def find_neutrinos(layout: Layout) -> frozenset[int]:
    """Types that are lighter than the dark matter, a small share of its mass, and faster."""

    def median_speed(kind: int) -> float:
        velocities = layout.sample(kind, "velocities", windows=32, window=256).astype(np.float64)
        return float(np.median(np.linalg.norm(velocities, axis=1)))

    def is_light(kind: int) -> bool:
        mass, dark_mass = layout.listed_mass(kind), layout.listed_mass(DARK_MATTER)
        largest_total = _LARGEST_NEUTRINO_SHARE * dark_mass * layout.count(DARK_MATTER)
        return mass < dark_mass and 0 < mass * layout.count(kind) < largest_total

    light = filter(is_light, _USUAL_NEUTRINO_TYPES)
    return frozenset(kind for kind in light if median_speed(kind) > _HOTTER * median_speed(DARK_MATTER))


@np.errstate(all="ignore")
def resolution_of(survey: Survey, boundary_types: tuple[int, ...] | None) -> Resolution:
    layout, simulation = survey.layout, survey.simulation

    @cache
    def census(kind: int) -> Population:
        if mass := simulation.particle_masses[kind] or (kind == DARK_MATTER and _mass_if_uniform(survey)):
            return Population.uniform(layout.count(kind), mass)
        blocks = (survey.scales.masses(layout.read("masses", rows)) for rows in layout.stretches(kind))
        # Bad masses are refused when their snapshot is read.
        return Population.of(np.where((masses > 0) & (masses < np.inf), masses, 1) for masses in blocks)

    baryon_types = [STARS] if layout.stored_counts[GAS] else []
    if layout.has(BLACK_HOLES, "black_hole_mass"):
        baryon_types.append(BLACK_HOLES)
    return find_resolution(
        simulation, survey.epoch, layout.present, census, boundary_types, baryon_types, may_be_cut_out=True
    )


def _mass_if_uniform(survey: Survey) -> float | None:
    """A sample's one mass, if as many such particles fill the box. That spares a large run a full census."""
    masses = survey.scales.masses(survey.layout.sample(DARK_MATTER, "masses", windows=16, window=1 << 16))
    in_box = survey.simulation.mean_density * (survey.simulation.box_size or 0) ** 3
    fills_box = float(masses[0]) * survey.layout.count(DARK_MATTER) > LEAST_DARK_SHARE * in_box
    return float(masses[0]) if masses.min() == masses.max() and fills_box else None


def doubt_of_density(survey: Survey, resolution: Resolution, inputs: InputSettings) -> str | None:
    """A uniform box must weigh what its cosmology says, which catches most wrong units."""
    layout, simulation = survey.layout, survey.simulation
    if not (simulation.expanding and simulation.box_size):
        return None
    masses = {kind: simulation.particle_masses[kind] or 0 for kind in layout.present}
    if DARK_MATTER in masses and not resolution.coarse:
        masses[DARK_MATTER] = resolution.fine_mass or 0
    known = sum(mass * layout.counts[kind] for kind, mass in masses.items())
    ratio = known / simulation.box_size**3 / simulation.mean_density
    # Without the masses of gas or of boundary particles the sum is only a lower limit, as in a cut-out.
    is_complete = all(masses.values()) and layout.counts == layout.stored_counts
    is_by_hand = inputs.length_unit or inputs.mass_unit
    if not (ratio > 1.1 or (ratio < 0.75 and is_complete and is_by_hand and not resolution.boundary_types)):
        return None
    cause = f"{layout.path}: in these units the box holds {ratio:.3g} times the mass that omega_m implies."
    remedy = "Check length_unit and mass_unit, and whether they contain h."
    is_power_of_h = any(math.isclose(ratio, simulation.hubble_param**n, rel_tol=0.02) for n in range(-4, 5))
    if is_by_hand and (ratio > _WRONG_UNIT or is_power_of_h):
        raise HbtError(f"{cause}\n{remedy} If the particles are no cosmological box, set periodic=false.")
    return f"{cause} Unless it is a cut-out or a model: {remedy}"
