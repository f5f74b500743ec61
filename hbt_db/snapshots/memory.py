"""A run made of `Snapshot` objects: a list, a sequence that builds them on demand, or a generator."""

import pickle
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.model.constants import GAS
from hbt_db.model.simulation import MIN_TYPES, Epoch
from hbt_db.model.snapshot import Snapshot
from hbt_db.settings import InputSettings
from hbt_db.settings.ranges import describe_numbers
from hbt_db.snapshots.run import Run, no_such_field, require_same_simulation, require_time_order

_NOT_SNAPSHOTS = "No snapshots to read.\nPass a folder, or snapshots made with Snapshot.from_arrays."


class _Header(NamedTuple):
    """What is remembered of a snapshot while its particles are not held."""

    place: int  # in the sequence
    empty: Snapshot  # with none of its particles, but all of their columns
    counts: list[int]


class _Spool:
    """Keeps snapshots in a temporary folder, since a generator yields each only once."""

    def __init__(self, parent: Path | None) -> None:
        self._parent = parent
        self._folder: Path | None = None

    def __setitem__(self, place: int, snapshot: Snapshot) -> None:
        try:
            if self._folder is None:
                self._folder = Path(tempfile.mkdtemp(prefix="hbt-db-snapshots-", dir=self._parent)).absolute()
                weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
            with open(f"{self._folder}/{place}.pickle", "wb") as file:
                pickle.dump(snapshot, file, pickle.HIGHEST_PROTOCOL)
        except OSError as error:
            raise HbtError(
                f"{self._folder or self._parent}: cannot hold the snapshots ({error.strerror}).\n"
                "Make room there, or pass a sequence that builds each snapshot when it is indexed."
            ) from None

    def __getitem__(self, place: int) -> Snapshot:
        with open(f"{self._folder}/{place}.pickle", "rb") as file:
            return pickle.load(file)


class MemoryRun(Run):
    """The snapshots, in any order, must have distinct numbers and belong to one simulation.

    No more of them are held than the caller holds. A sequence is indexed again when a snapshot is needed;
    what a generator yields is kept in a temporary folder within `scratch`.
    """

    path = None
    format = "arrays"

    def __init__(self, snapshots: Any, inputs: InputSettings, scratch: Path | None = None) -> None:
        self._ignored = inputs.ignore_types or ()
        self._headers: dict[int, _Header] = {}
        is_indexed = hasattr(snapshots, "__getitem__") and hasattr(snapshots, "__len__")
        if is_indexed and not hasattr(snapshots, "keys"):
            self._store, snapshots = snapshots, map(snapshots.__getitem__, range(len(snapshots)))
        else:
            self._store = _Spool(scratch)
        for snapshot in snapshots if isinstance(snapshots, Iterable) else ():
            self._add(snapshot)
            del snapshot  # before the next is made
        if not self._headers:
            raise HbtError(_NOT_SNAPSHOTS)
        self.numbers = self.file_numbers = tuple(sorted(self._headers))
        first, *_ = in_order = [self._headers[number].empty for number in self.numbers]
        for earlier, later in pairwise(in_order):
            if (later.particles.groups is None) != (first.particles.groups is None):
                raise HbtError(f"{later.origin}: only some snapshots have groups.\nGive all or none.")
            require_same_simulation(later.simulation, later.origin, first.simulation, first.origin)
            require_time_order(earlier.epoch, later.epoch, later.origin, first.simulation.expanding)
        chosen = first.simulation.boundary_types if inputs.boundary_types is None else inputs.boundary_types
        self.simulation = replace(first.simulation, boundary_types=tuple(sorted(set(chosen))))
        self.has_groups = first.particles.groups is not None and inputs.groups != "fof"

    def _add(self, snapshot: object) -> None:
        if not isinstance(snapshot, Snapshot):
            raise HbtError(_NOT_SNAPSHOTS)
        if snapshot.epoch.number in self._headers:
            raise HbtError(f"{snapshot.origin}: is given twice.\nGive each snapshot its own number.")
        place, kept = len(self._headers), self._traced_part(snapshot)
        if isinstance(self._store, _Spool):
            self._store[place] = snapshot
        counts = np.bincount(kept.particles.types, minlength=MIN_TYPES).tolist()
        empty = replace(kept, particles=kept.particles.take(np.arange(0)))
        self._headers[snapshot.epoch.number] = _Header(place, empty, counts)

    def _traced_part(self, snapshot: Snapshot) -> Snapshot:
        if not self._ignored:
            return snapshot
        particles = snapshot.particles.take(np.flatnonzero(~np.isin(snapshot.particles.types, self._ignored)))
        epoch = replace(snapshot.epoch, n_particles=len(particles))
        return replace(snapshot, particles=particles, epoch=epoch)

    def _header(self, number: int) -> _Header:
        if number not in self._headers:
            raise self._no_snapshot(number)
        return self._headers[number]

    def epoch(self, number: int) -> Epoch:
        return self._header(number).empty.epoch

    def rows_per_stored_type(self, number: int) -> list[int]:
        return self._header(number).counts

    def lacks_thermal_energies(self, number: int) -> bool:
        header = self._header(number)
        return header.counts[GAS] > 0 and header.empty.particles.thermal_energies is None

    def field_names(self, number: int) -> list[str]:
        return list(self._header(number).empty.particles.fields)

    def describe(self) -> list[tuple[str, str, str]]:
        values = {
            "format": self.format,
            "snapshots": describe_numbers(self.numbers),
            "groups": "given" if self.has_groups else "found by friends-of-friends",
            "boundary types": ",".join(map(str, self.simulation.boundary_types)),
        }
        return [(what, value, "memory") for what, value in values.items() if value]

    def _read(
        self, number: int, rows: range, groups: bool, fields: Sequence[str], velocities: bool, team: Team
    ) -> Snapshot:
        header = self._header(number)
        snapshot = self._traced_part(self._store[header.place])
        if snapshot.epoch != header.empty.epoch:
            raise HbtError(f"{snapshot.origin}: changed between two readings.\nGive the same one each time.")
        particles = snapshot.particles
        for name in (name for name in fields if name not in particles.fields):
            raise no_such_field(snapshot.origin, name, list(particles.fields))
        labels = particles.groups if groups and self.has_groups else None
        particles = replace(
            particles, groups=labels, fields={name: particles.fields[name] for name in fields}
        )
        if len(rows) < len(particles):
            particles = particles.take(np.arange(rows.start, rows.stop))
        return replace(snapshot, simulation=self.simulation, particles=particles)
