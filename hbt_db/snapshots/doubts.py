"""Warnings about files that can be read, but may not mean what the user takes them to."""

import warnings
from pathlib import Path

import numpy as np

from hbt_db.errors import HbtWarning
from hbt_db.model.constants import DARK_MATTER, GAS, STARS
from hbt_db.model.cosmology import critical_density
from hbt_db.model.simulation import Simulation
from hbt_db.settings import InputSettings
from hbt_db.snapshots.facts import Facts
from hbt_db.snapshots.groups.membership import FIND_GROUPS
from hbt_db.snapshots.layout import Layout


def warn(message: str) -> None:
    warnings.warn(message, HbtWarning, stacklevel=2)


def warn_of_odd_density(simulation: Simulation, layout: Layout, inputs: InputSettings) -> None:
    """A uniform box must weigh what its cosmology says, which catches most wrong units."""
    if not (simulation.expanding and simulation.box_size and simulation.omega_m):
        return
    present = np.flatnonzero(layout.counts)
    masses = [simulation.particle_masses[kind] or 0 for kind in present]
    known = sum(mass * layout.counts[kind] for mass, kind in zip(masses, present, strict=True))
    ratio = known / simulation.box_size**3 / (simulation.omega_m * critical_density(100))
    # Without the masses of gas or of boundary particles the sum is only a lower limit, as in a cut-out.
    is_by_hand = inputs.length_unit or inputs.mass_unit
    is_complete = all(masses) and layout.counts == layout.stored_counts
    if ratio > 1.1 or (ratio < 0.75 and is_complete and is_by_hand):
        warn(
            f"{layout.paths[0]}: in these units the box holds {ratio:.3g} times the mass that "
            "omega_m implies. Check length_unit and mass_unit, and whether they contain h."
        )


def warn_of_dropped_cap(path: Path, of_file: Facts, inputs: InputSettings) -> None:
    if inputs.softening is None or inputs.max_physical_softening is not None:
        return
    if of_file.softening and of_file.max_physical_softening:
        pairs = zip(of_file.softening.value, of_file.max_physical_softening.value, strict=False)
        if caps := [cap for comoving, cap in pairs if 0 < cap < comoving]:
            warn(
                f"{path}: setting softening also drops the run's cap of {min(caps):g} on the physical "
                "softening. To keep a cap, set max_physical_softening too."
            )


def blank_column(path: Path, name: str) -> str:
    return (
        f"{path}: a stretch of {name} is exactly zero, as in a file that was not written to its end. "
        "If that is not meant, replace the file and trace into a new catalogue."
    )


def no_thermal_energies(path: Path) -> str:
    return (
        f"{path}: its gas has no thermal energies, so hot gas may count as bound. "
        "To accept that without a warning, set thermal_energy=false."
    )


def warn_of_ungrouped_stars(path: Path, groups: np.ndarray, layout: Layout) -> None:
    """Some runs put only dark matter into groups, and then no baryon could ever be bound."""

    def any_grouped(kind: int) -> bool:
        rows = layout.rows_of(kind)
        return bool(groups[rows.start : rows.stop].max(initial=-1) >= 0)

    if layout.count(GAS) and layout.count(STARS):
        has_baryons = any_grouped(STARS) or any_grouped(GAS)
        if not has_baryons and any_grouped(DARK_MATTER):
            warn(f"{path}: its groups hold no gas or stars. To bind those too, {FIND_GROUPS}.")
