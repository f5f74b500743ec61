"""What can be refused or doubted from a run's headers and the settings, before any work."""

import math
from collections.abc import Iterator
from itertools import pairwise

from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.simulation import Epoch
from hbt_db.settings.ranges import describe_numbers
from hbt_db.snapshots import Run
from hbt_db.snapshots.run import missing_numbers
from hbt_db.tracing.plan import Plan

_WANTED_COMPLETENESS = 0.95
_FITTED_FROM = 1 / 3.1  # the paper fits its formula up to z = 2.1
_LARGEST_SOFTENING_IN_BOXES = 0.1
# Softenings, in particle spacings.
_UNUSUAL_BELOW, _UNUSUAL_ABOVE, _IMPOSSIBLE_ABOVE = 1 / 3000, 0.5, 2
_AGE_TOLERANCE = 0.25
_WRONG_UNIT_OF_TIME = 0.9


def require_plausible(plan: Plan) -> None:
    """Refuses a wrong unit before there is a catalogue. `review` gives the doubts that fall short of that."""
    list(_review_units(plan))


def _review_units(plan: Plan) -> Iterator[str]:
    epoch = plan.run.epoch(plan.numbers[-1])
    yield from _review_softening(plan.run, epoch, plan.settings.inputs.softening is not None)
    yield from _review_age(plan.run, epoch)


def review(plan: Plan, last: Epoch | None) -> Iterator[str]:
    """Doubts about the snapshots still to be traced, which follow the `last` one stored."""
    run, numbers = plan.run, plan.numbers
    yield from _review_units(plan)
    yield from _review_thermal_energies(plan, last)
    named = plan.settings.storage.ranges()
    absent = [text for text, span in named.items() if not any(map(span.holds, run.numbers))]
    if absent and not plan.more_may_come:
        yield f"particle_lists names {','.join(absent)}, but {run.name} has no such snapshot so far."
    first = last.number if last else numbers[0]
    series = sorted({first, *run.file_numbers})
    if holes := [number for number in missing_numbers(series) if first < number < numbers[-1]]:
        yield (
            f"{run.name}: has no snapshot {describe_numbers(holes)}, so links pass over that gap. "
            "To fill it later, the catalogue must be rewound."
        )
    if run.simulation.expanding:
        epochs = [last, *map(run.epoch, numbers)]
        yield from _review_spacing([epoch.scale_factor for epoch in epochs if epoch], plan.more_may_come)


def _review_softening(run: Run, epoch: Epoch, is_set: bool) -> Iterator[str]:
    """A softening that was typed in the wrong unit is off by a factor of 1000."""
    simulation = run.simulation
    softening = epoch.softenings[DARK_MATTER] / epoch.scale_factor
    largest = max(epoch.softenings) / epoch.scale_factor if is_set or run.path is None else softening
    remedy = f"It is given in {'the length unit of the files' if run.path else 'Mpc/h'}"
    if simulation.box_size and largest > _LARGEST_SOFTENING_IN_BOXES * simulation.box_size:
        raise HbtError(
            f"{run.name}: a softening of {largest:.3g} Mpc/h leaves nothing bound in a box of "
            f"{simulation.box_size:.3g} Mpc/h.\n{remedy}; correct it."
        )
    if not (simulation.expanding and simulation.mean_separation):
        return
    ratio = softening / simulation.mean_separation
    cause = (
        f"{run.name}: the softening is {ratio:.2g} times the mean spacing of the dark matter, "
        "where about 0.02 is usual."
    )
    if ratio > _IMPOSSIBLE_ABOVE:
        raise HbtError(f"{cause}\n{remedy}; correct it.")
    if ratio > _UNUSUAL_ABOVE or (is_set and ratio < _UNUSUAL_BELOW):
        yield f"{cause} {remedy}."


def _review_thermal_energies(plan: Plan, last: Epoch | None) -> Iterator[str]:
    run = plan.run
    lacking = [number for number in plan.numbers if run.lacks_thermal_energies(number)]
    if not (lacking and plan.settings.physics.thermal_energy):
        return
    # Arrays may leave them out, and a catalogue that was begun without them must be able to go on.
    if run.path is None or (last and last.number in run.numbers and run.lacks_thermal_energies(last.number)):
        yield f"{run.name}: its gas has no thermal energies, so it is unbound as if it were cold."
    else:
        raise HbtError(
            f"{run.name}: the gas of snapshot {lacking[0]} has no thermal energies, so hot gas would count "
            "as bound.\nTo accept that, set thermal_energy=false; to leave gas out, ignore_types=0."
        )


def _review_age(run: Run, epoch: Epoch) -> Iterator[str]:
    """For a time that was given beside the scale factor."""
    try:
        age = float(run.simulation.cosmology.age(epoch.scale_factor)) if run.simulation.expanding else None
    except ValueError:  # a cosmology of its own, with no age to compare
        return
    if age and not math.isclose(epoch.time, age, rel_tol=_AGE_TOLERANCE):
        cause = (
            f"{run.name}: the time of snapshot {epoch.number}, {epoch.time:.3g} Gyr, contradicts its "
            f"redshift, {1 / epoch.scale_factor - 1:.3g}, at which its universe is {age:.3g} Gyr old."
        )
        if not math.isclose(epoch.time, age, rel_tol=_WRONG_UNIT_OF_TIME):
            raise HbtError(f"{cause}\nGive the time in Gyr since the Big Bang, or leave it out.")
        yield f"{cause} Orbits and rates follow that time."


def completeness(earlier: float, later: float) -> float:
    """The share of subhaloes found with snapshots at scale factors this far apart (paper C3)."""
    return math.exp(-((math.log(later / earlier) / (1.29 * later + 0.51)) ** 2))


def _review_spacing(scale_factors: list[float], more_may_come: bool) -> Iterator[str]:
    judged_from = _FITTED_FROM if more_may_come else min(_FITTED_FROM, scale_factors[-1])
    steps = [step for step in pairwise(scale_factors) if step[1] >= judged_from]
    earlier, later = min(steps, key=lambda step: completeness(*step), default=(1.0, 1.0))
    if completeness(earlier, later) < _WANTED_COMPLETENESS:
        yield (
            f"The snapshots are too far apart: at z = {1 / later - 1:.2f}, "
            f"Δln a = {math.log(later / earlier):.2f}, "
            f"so history alone gives a completeness of {completeness(earlier, later):.0%} (Han et al. 2012, "
            "C3), and subhaloes that are searched for have no past. Trace more snapshots if there are any."
        )
