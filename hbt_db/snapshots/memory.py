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

from hbt_db.compute.threads import SERIAL, Team
from hbt_db.errors import HbtError
from hbt_db.model.constants import GAS
from hbt_db.model.simulation import MIN_TYPES, Epoch
from hbt_db.model.snapshot import Snapshot
from hbt_db.settings import InputSettings
from hbt_db.settings.ranges import describe_numbers
from hbt_db.snapshots.run import (
    Run,
    no_such_field,
    require_same_simulation,
    require_time_order,
    rows_of_piece,
)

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
    path = None
    format = "arrays"

    def __init__(self, store: Any, headers: list[_Header], inputs: InputSettings) -> None:
        """`store[header.place]` is a snapshot."""
        self._store = store
        self._headers = {header.empty.epoch.number: header for header in headers}
        self._ignored = inputs.ignore_types or ()
        self.simulation = headers[0].empty.simulation
        if inputs.boundary_types is not None:
            boundary_types = tuple(sorted(set(inputs.boundary_types)))
            self.simulation = replace(self.simulation, boundary_types=boundary_types)
        self.numbers = self.file_numbers = tuple(self._headers)
        self.has_groups = headers[0].empty.particles.groups is not None and inputs.groups != "fof"

    def _header(self, number: int) -> _Header:
        self._require(number)
        return self._headers[number]

    def epoch(self, number: int) -> Epoch:
        return self._header(number).empty.epoch

    def has_groups_at(self, number: int) -> bool:
        return self.has_groups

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
        header = self._header(number)
        for name in fields:
            if name not in self.field_names(number):
                raise no_such_field(header.empty.origin, name, self.field_names(number))
        snapshot = _without(self._store[header.place], self._ignored)
        if snapshot.epoch != header.empty.epoch:
            raise HbtError(
                f"{header.empty.origin}: changed between two readings.\n"
                "Let each index always give the same snapshot."
            )
        particles = snapshot.particles
        particles = replace(
            particles,
            groups=particles.groups if groups and self.has_groups else None,
            fields={name: particles.fields[name] for name in fields},
        )
        if pieces > 1:
            rows = rows_of_piece(len(particles), piece, pieces)
            particles = particles.take(np.arange(rows.start, rows.stop))
        return replace(snapshot, simulation=self.simulation, particles=particles)


def run_from_snapshots(
    snapshots: Iterable[Snapshot], inputs: InputSettings | None = None, scratch: Path | None = None
) -> Run:
    """The snapshots, in any order, must have distinct numbers and belong to one simulation.

    No more of them are held than the caller holds. A sequence is indexed again when a snapshot is needed;
    what a generator yields is kept in a temporary folder within `scratch`.
    """
    inputs = inputs or InputSettings()
    store: Any = snapshots
    if hasattr(store, "__getitem__") and hasattr(store, "__len__") and not hasattr(store, "keys"):
        snapshots = map(store.__getitem__, range(len(store)))
    else:
        store = _Spool(scratch)
    headers: list[_Header] = []
    for snapshot in snapshots if isinstance(snapshots, Iterable) else ():
        if not isinstance(snapshot, Snapshot):
            raise HbtError(_NOT_SNAPSHOTS)
        if isinstance(store, _Spool):
            store[len(headers)] = snapshot
        snapshot = _without(snapshot, inputs.ignore_types or ())
        counts = np.bincount(snapshot.particles.types, minlength=MIN_TYPES).tolist()
        snapshot = replace(snapshot, particles=snapshot.particles.take(np.arange(0)))
        headers.append(_Header(len(headers), snapshot, counts))
    if not headers:
        raise HbtError(_NOT_SNAPSHOTS)
    headers.sort(key=lambda header: header.empty.epoch.number)
    _require_one_run([header.empty for header in headers])
    return MemoryRun(store, headers, inputs)


def _without(snapshot: Snapshot, types: tuple[int, ...]) -> Snapshot:
    if not types:
        return snapshot
    particles = snapshot.particles.take(np.flatnonzero(~np.isin(snapshot.particles.types, types)))
    return replace(snapshot, particles=particles, epoch=replace(snapshot.epoch, n_particles=len(particles)))


def _require_one_run(snapshots: list[Snapshot]) -> None:
    first = snapshots[0]
    for earlier, later in pairwise(snapshots):
        if later.epoch.number == earlier.epoch.number:
            raise HbtError(f"{later.origin}: is given twice.\nGive each snapshot its own number.")
        if (later.particles.groups is None) != (first.particles.groups is None):
            raise HbtError(
                f"{later.origin}: only some snapshots have groups.\nGive groups for all of them or for none."
            )
        require_same_simulation(later.simulation, later.origin, first.simulation, first.origin)
        require_time_order(earlier.epoch, later.epoch, later.origin, first.simulation.expanding)
