"""Judges files that can be read, but may not mean what the user takes them to."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hbt_db.errors import HbtError
from hbt_db.model.simulation import Simulation
from hbt_db.settings import InputSettings
from hbt_db.snapshots.facts import Facts, stated
from hbt_db.snapshots.layout import Layout

_WRONG_UNIT = 100  # no model outweighs its box so many times


def review_density(simulation: Simulation, layout: Layout, inputs: InputSettings) -> Iterator[str]:
    """A uniform box must weigh what its cosmology says, which catches most wrong units."""
    if not (simulation.expanding and simulation.box_size):
        return
    present = np.flatnonzero(layout.counts)
    masses = [simulation.particle_masses[kind] or 0 for kind in present]
    known = sum(mass * layout.counts[kind] for mass, kind in zip(masses, present, strict=True))
    ratio = known / simulation.box_size**3 / simulation.mean_density
    # Without the masses of gas or of boundary particles the sum is only a lower limit, as in a cut-out.
    is_complete = all(masses) and layout.counts == layout.stored_counts and not simulation.boundary_types
    is_by_hand = inputs.length_unit or inputs.mass_unit
    if not (ratio > 1.1 or (ratio < 0.75 and is_complete and is_by_hand)):
        return
    cause = (
        f"{layout.paths[0]}: in these units the box holds {ratio:.3g} times the mass that omega_m implies."
    )
    remedy = "Check length_unit and mass_unit, and whether they contain h."
    h = simulation.hubble_param
    if is_by_hand and (
        ratio > _WRONG_UNIT or any(math.isclose(ratio, h**n, rel_tol=0.02) for n in range(-4, 5))
    ):
        raise HbtError(f"{cause}\n{remedy} If the particles are no cosmological box, set periodic=false.")
    yield f"{cause} Unless it is a cut-out or a model: {remedy}"


def review_header(path: Path, of_file: Facts, scale_factor: float, inputs: InputSettings) -> Iterator[str]:
    if stated(of_file.redshift, 1.0) == 0 and scale_factor < 0.99:
        yield f"{path}: its header's time contradicts its redshift of 0. The scale factor is used."
    drops_cap = inputs.softening is not None and inputs.max_physical_softening is None
    if drops_cap and of_file.softening and of_file.max_physical_softening:
        pairs = zip(of_file.softening.value, of_file.max_physical_softening.value, strict=False)
        if caps := [cap for comoving, cap in pairs if 0 < cap < comoving]:
            yield (
                f"{path}: setting softening also drops the run's cap of {min(caps):g} on the physical "
                "softening. To keep a cap, set max_physical_softening too."
            )
