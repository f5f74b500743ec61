"""Doubts about input that its headers cannot settle."""

import math
import warnings
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from hbt_db.engine.linking.rows import Rows
from hbt_db.engine.state import History
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.cosmology import critical_density
from hbt_db.model.simulation import Epoch
from hbt_db.model.snapshot import Snapshot
from hbt_db.settings import Settings
from hbt_db.settings.ranges import describe_numbers, parse_range
from hbt_db.snapshots import Run

_WANTED_COMPLETENESS = 0.95
_WELL_RESOLVED = 50  # particles
_ENOUGH_HALOES = 5
_LEAST_KEPT = 0.1
_FITTED_FROM = 1 / 3.1  # the paper fits its formula up to z = 2.1
_LARGEST_SOFTENING_IN_BOXES = 0.1
_SMALLEST_SOFTENING = 1 / 3000  # of the particle spacing
_AGE_TOLERANCE = 0.25
_FOREIGN_SUFFIXES = (".hdf5", ".h5", ".parquet", ".csv", ".tsv", ".txt", ".json", ".fits", ".npz", ".sqlite")


def review_run(run: Run, numbers: list[int], settings: Settings) -> None:
    """What can be doubted from the headers and the settings, before any work."""
    _review_softening(run, run.epoch(numbers[-1]), settings)
    _review_age(run, run.epoch(numbers[-1]))
    _review_particle_lists(run, settings)


def _warn(message: str) -> None:
    warnings.warn(message, HbtWarning, stacklevel=3)


def _review_softening(run: Run, epoch: Epoch, settings: Settings) -> None:
    """A softening that was typed in the wrong unit is off by a factor of 1000."""
    simulation = run.simulation
    is_by_hand = settings.inputs.softening is not None or run.path is None
    softening = epoch.softenings[DARK_MATTER] / epoch.scale_factor
    largest = max(epoch.softenings) / epoch.scale_factor if is_by_hand else softening
    name = run.path or "The run"
    remedy = f"It is given in {'the length unit of the files' if run.path else 'Mpc/h'}"
    if simulation.box_size and largest > _LARGEST_SOFTENING_IN_BOXES * simulation.box_size:
        raise HbtError(
            f"{name}: a softening of {largest:.3g} Mpc/h leaves nothing bound in a box of "
            f"{simulation.box_size:.3g} Mpc/h.\n{remedy}; correct it."
        )
    mass = simulation.particle_masses[DARK_MATTER]
    if not (simulation.expanding and simulation.omega_m and mass):
        return
    spacing = math.cbrt(mass / (simulation.omega_m * critical_density(100)))
    if softening > spacing / 2 or (settings.inputs.softening and softening < spacing * _SMALLEST_SOFTENING):
        _warn(
            f"{name}: the softening, {softening:.3g} Mpc/h, is {softening / spacing:.2g} times the mean "
            f"spacing of the dark matter, where about 0.02 is usual. {remedy}."
        )


def _review_age(run: Run, epoch: Epoch) -> None:
    """For a time that was given beside the scale factor."""
    if not run.simulation.expanding:
        return
    with suppress(ValueError):  # a cosmology of its own, with no age to compare
        age = float(run.simulation.cosmology.age(epoch.scale_factor))
        if not math.isclose(epoch.time, age, rel_tol=_AGE_TOLERANCE):
            _warn(
                f"{run.path or 'The run'}: the time of snapshot {epoch.number}, {epoch.time:.3g} Gyr, "
                f"contradicts its redshift, {1 / epoch.scale_factor - 1:.3g}, at which its universe is "
                f"{age:.3g} Gyr old. Orbits and rates will follow that time; check its unit."
            )


def _review_particle_lists(run: Run, settings: Settings) -> None:
    choices = [choice.strip() for choice in settings.storage.particle_lists.split(",")]
    ranges = (choice for choice in choices if not choice.isalpha())
    if absent := [choice for choice in ranges if not any(map(parse_range(choice).holds, run.numbers))]:
        _warn(
            f"particle_lists names {','.join(absent)}, but {run.path or 'the run'} has only snapshots "
            f"{describe_numbers(run.numbers)} so far. No lists are kept for the others."
        )


def warn_of_foreign_suffix(output: Path) -> None:
    if output.suffix.lower() in _FOREIGN_SUFFIXES and not output.exists():
        _warn(
            f"{output}: will be a DuckDB catalogue, whatever its name says. End the name with .duckdb; "
            "`hbt-db export` writes other formats."
        )


def completeness(earlier: float, later: float) -> float:
    """The share of subhaloes found with snapshots at scale factors this far apart (paper C3)."""
    return math.exp(-((math.log(later / earlier) / (1.29 * later + 0.51)) ** 2))


def warn_of_sparse_snapshots(scale_factors: list[float]) -> None:
    steps = [step for step in pairwise(scale_factors) if step[1] >= min(_FITTED_FROM, scale_factors[-1])]
    earlier, later = min(steps, key=lambda step: completeness(*step), default=(1.0, 1.0))
    if completeness(earlier, later) < _WANTED_COMPLETENESS:
        warnings.warn(
            f"The snapshots are too far apart: at z = {1 / later - 1:.2f}, "
            f"Δln a = {math.log(later / earlier):.2f}, "
            f"so the expected completeness of subhaloes is {completeness(earlier, later):.0%} "
            "(Han et al. 2012, C3). Trace more snapshots if the run has them; about 60 suffice.",
            HbtWarning,
            stacklevel=2,
        )


def warn_of_one_group(origin: str, label: int) -> None:
    warnings.warn(
        f"{origin}: every particle has the same group label, {label}, so all of them form one host. "
        "If the labels were never filled in, stop and trace again with --set groups=fof.",
        HbtWarning,
        stacklevel=2,
    )


def warn_of_missing_cores(number: int, n_cores: int, n_missing: int) -> None:
    warnings.warn(
        f"Snapshot {number}: {n_missing:,} collisionless particles that were bound are missing, among them "
        f"the whole core of {n_cores:,} subhaloes. Those are followed by the particles that remain, if any. "
        "The columns n_missing and n_missing_cores of `snapshots` count such losses.",
        HbtWarning,
        stacklevel=2,
    )


def require_continuity(origin: object, number: int, before: History, rows: Rows) -> None:
    """Refuse a snapshot in which the haloes of the last one have nearly all dissolved."""
    alive, links = before.tracks[: before.n_alive], rows.tables["links"]
    large = alive[alive["n_bound"] >= _WELL_RESOLVED]
    kept = links["n_shared"][np.isin(links["track_id"], large["track_id"])].sum()
    if len(large) >= _ENOUGH_HALOES and kept < _LEAST_KEPT * large["n_bound"].sum():
        raise HbtError(
            f"{origin}: snapshot {number} does not follow from snapshot {large['last_snapshot'][0]}: only "
            f"{kept / large['n_bound'].sum():.0%} of the haloes' particles are still bound together.\n"
            "It comes from another simulation, or its IDs or units differ. Replace it, or leave it out."
        )


def only_label(snapshot: Snapshot) -> int | None:
    """The group label, if all particles have the same."""
    groups = snapshot.particles.groups
    if groups is None or not len(groups) or groups[0] < 0 or groups[0] != groups[-1]:
        return None
    return int(groups[0]) if groups.min() == groups.max() else None
