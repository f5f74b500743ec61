"""A run is a numbered series of snapshots of one simulation."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path

from hbt_db.compute.threads import SERIAL, Team
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.simulation import Epoch, Simulation
from hbt_db.model.snapshot import Snapshot
from hbt_db.settings.ranges import describe_numbers, parse_selection

FIND_GROUPS = "have all groups found afresh with --set groups=fof"
_WIDEST_HOLE = 1000
_IDENTITY = ("box_size", "expanding", "omega_m", "omega_lambda", "hubble_param", "w0", "wa")


class Run(ABC):
    path: Path | None  # absolute; None for arrays in memory
    format: str
    simulation: Simulation
    numbers: tuple[int, ...]  # ascending
    file_numbers: tuple[int, ...]  # with those of the outputs that are left out
    has_groups: bool
    softening_varies = False  # whether the simulation's softening is only that of the first snapshot
    doubts: tuple[str, ...] = ()  # what has been warned of, for a trace to store

    @property
    def name(self) -> str:
        return str(self.path or "The run")

    def warn(self, doubt: str) -> None:
        self.doubts += (doubt,)
        warnings.warn(doubt, HbtWarning, stacklevel=2)

    def at(self, number: int, groups: bool = True) -> "Run":
        """What to send to the tasks that read slices of one snapshot. All that they share is worked out."""
        return self

    @abstractmethod
    def rows_per_stored_type(self, number: int) -> list[int]:
        """0 for types that are left out. Wind is stored among the stars."""

    @abstractmethod
    def lacks_thermal_energies(self, number: int) -> bool:
        """Whether there is gas without them."""

    @abstractmethod
    def epoch(self, number: int) -> Epoch:
        """From headers alone."""

    def has_groups_at(self, number: int) -> bool:
        """False if this snapshot's groups have to be found."""
        return self.has_groups

    @abstractmethod
    def describe(self) -> list[tuple[str, str, str]]:
        """What was understood: (what, its value, where that came from)."""

    def read(
        self,
        number: int,
        piece: int = 0,
        pieces: int = 1,
        groups: bool = True,
        *,
        fields: Sequence[str] = (),
        velocities: bool = True,
        team: Team = SERIAL,
    ) -> Snapshot:
        """One of `pieces` consecutive slices of the rows. Its groups are None if they have to be found.

        `fields` are any of `field_names`. Without `velocities` those may be left as NaN.
        """
        count = sum(self.rows_per_stored_type(number))
        rows = range(count * piece // pieces, count * (piece + 1) // pieces)
        return self._read(number, rows, groups, fields, velocities, team)

    @abstractmethod
    def _read(
        self, number: int, rows: range, groups: bool, fields: Sequence[str], velocities: bool, team: Team
    ) -> Snapshot: ...

    @abstractmethod
    def field_names(self, number: int) -> list[str]:
        """The canonical fields that this snapshot has, and then its own datasets."""

    def reading_check(self, numbers: Sequence[int], uses_dask: bool) -> Callable[[], None]:
        """What a Dask worker must be able to do."""
        if uses_dask and self.path is None:
            raise HbtError(
                "Snapshots in memory cannot be used on Dask, whose workers read their own slices of files.\n"
                "Leave out workers, scheduler and client, or give the folder of a run."
            )
        return partial(self._read_ends, numbers[0], numbers[-1])

    def _read_ends(self, first: int, last: int) -> None:
        self.read(first, 0, self.epoch(first).n_particles, groups=False)
        count = self.epoch(last).n_particles
        self.read(last, count - 1, count, groups=False)

    def _no_snapshot(self, number: int) -> HbtError:
        return HbtError(f"{self.name}: has no snapshot {number}.\nIt has {describe_numbers(self.numbers)}.")


def no_such_field(origin: object, name: str, known: Sequence[str], cause: str = "") -> HbtError:
    remedy = f"Its fields are: {', '.join(known)}." if known else "It has no fields."
    return HbtError(f"{origin}: {cause or f'its particles have no field {name!r}'}.\n{remedy}")


def missing_numbers(numbers: Sequence[int]) -> list[int]:
    """The holes in a series that otherwise counts in even steps. An uneven series has none."""
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    step = min(steps, default=1)
    if 2 * steps.count(step) < len(steps) or any(each % step or each > _WIDEST_HOLE * step for each in steps):
        return []
    return [hole for earlier, later in pairwise(numbers) for hole in range(earlier + step, later, step)]


def select_snapshots(numbers: Sequence[int], selection: str | int | Iterable[int] | None) -> list[int]:
    """Those of `numbers` in "FIRST:LAST[:STEP]" (or several such, with commas), or the ones named.

    A range may span gaps, but a number given alone must exist.
    """
    remedy = f"Choose among snapshots {describe_numbers(numbers)}, as FIRST-LAST or FIRST:LAST:STEP."
    try:
        spans = parse_selection(selection)
    except (ValueError, TypeError) as error:
        raise HbtError(f"snapshots: {error}.\n{remedy}") from None
    alone = {span.first for span in spans if span.first is not None and span.first == span.last}
    if absent := alone.difference(numbers):
        raise HbtError(f"There is no snapshot {describe_numbers(absent)}.\n{remedy}")
    chosen = [number for number in numbers if any(span.holds(number, numbers[0]) for span in spans)]
    if not chosen:
        raise HbtError(f"No snapshot matches {selection!r}.\n{remedy}")
    return chosen


def require_same_simulation(ours: Simulation, origin: object, theirs: Simulation, source: object) -> None:
    """Refuse the snapshot at `origin` unless it can come from the same simulation as that at `source`."""
    pairs = {name: (getattr(ours, name), getattr(theirs, name)) for name in _IDENTITY}
    if all(masses := (ours.particle_masses[DARK_MATTER], theirs.particle_masses[DARK_MATTER])):
        pairs["dark-matter particle mass (Msun/h)"] = masses
    for what, pair in pairs.items():
        if not math.isclose(pair[0] or 0, pair[1] or 0, rel_tol=1e-5):
            value, expected = (f"{each:g}" if isinstance(each, float) else str(each).lower() for each in pair)
            raise another_simulation(origin, f"its {what} is {value}, but {expected} in {source}")


def another_simulation(origin: object, evidence: str) -> HbtError:
    return HbtError(
        f"{origin}: comes from another simulation: {evidence}.\n"
        "Remove the stray snapshot, or leave it out with --snapshots."
    )


def require_time_order(earlier: Epoch, later: Epoch, origin: object, expanding: bool) -> None:
    if expanding and later.scale_factor <= earlier.scale_factor:
        before, after = f"a = {earlier.scale_factor:.6g}", f"a = {later.scale_factor:.6g}"
    elif later.time <= earlier.time:
        before, after = f"{earlier.time:.6g} Gyr", f"{later.time:.6g} Gyr"
    else:
        return
    raise HbtError(
        f"{origin}: time {'stands still' if before == after else 'runs backwards'}: "
        f"snapshot {later.number} is at {after}, but snapshot {earlier.number} at {before}.\n"
        "Remove or renumber the stray snapshot, or leave it out with --snapshots."
    )
