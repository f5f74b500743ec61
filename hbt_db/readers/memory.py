"""A run made of snapshots that are already in memory."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hbt_db.errors import HbtError
from hbt_db.model.snapshot import Epoch, Snapshot
from hbt_db.readers.run import (
    Run,
    describe_numbers,
    no_such_field,
    require_same_simulation,
    require_time_order,
    rows_of_piece,
)


class MemoryRun(Run):
    path = None
    format = "arrays"

    def __init__(self, snapshots: list[Snapshot]) -> None:
        self._snapshots = {snapshot.epoch.number: snapshot for snapshot in snapshots}
        self.simulation = snapshots[0].simulation
        self.numbers = tuple(self._snapshots)
        self.has_groups = snapshots[0].particles.groups is not None

    def epoch(self, number: int) -> Epoch:
        self._require(number)
        return self._snapshots[number].epoch

    def describe(self) -> list[tuple[str, str, str]]:
        return [
            ("format", self.format, "memory"),
            ("snapshots", describe_numbers(self.numbers), "memory"),
            ("groups", "given" if self.has_groups else "found by friends-of-friends", "memory"),
        ]

    def field_names(self, number: int) -> list[str]:
        self._require(number)
        return list(self._snapshots[number].particles.fields)

    def read(
        self,
        number: int,
        piece: int = 0,
        pieces: int = 1,
        groups: bool = True,
        *,
        fields: Sequence[str] = (),
        velocities: bool = True,
    ) -> Snapshot:
        self._require(number)
        snapshot = self._snapshots[number]
        particles = snapshot.particles if groups else replace(snapshot.particles, groups=None)
        for name in fields:
            if name not in particles.fields:
                raise no_such_field(snapshot.origin, name, list(particles.fields))
        particles = replace(particles, fields={name: particles.fields[name] for name in fields})
        start, stop = rows_of_piece(len(particles), piece, pieces)
        if pieces > 1:
            particles = particles.take(np.arange(start, stop))
        return replace(snapshot, simulation=self.simulation, particles=particles)


def run_from_snapshots(snapshots: Iterable[Snapshot]) -> Run:
    """The snapshots, in any order, must have distinct numbers and belong to one simulation."""
    given = list(snapshots) if isinstance(snapshots, Iterable) else []
    if not given or not all(isinstance(snapshot, Snapshot) for snapshot in given):
        raise HbtError("No snapshots to read.\nPass a folder, or a list made with Snapshot.from_arrays.")
    given.sort(key=lambda snapshot: snapshot.epoch.number)
    first = given[0]
    for earlier, later in pairwise(given):
        if later.epoch.number == earlier.epoch.number:
            raise HbtError(f"{later.origin}: is given twice.\nGive each snapshot its own number.")
        if (later.particles.groups is None) != (first.particles.groups is None):
            raise HbtError(
                f"{later.origin}: only some snapshots have groups.\nGive groups for all of them or for none."
            )
        require_same_simulation(later.simulation, later.origin, first.simulation, first.origin)
        require_time_order(earlier.epoch, later.epoch, later.origin, first.simulation.expanding)
    return MemoryRun(given)
