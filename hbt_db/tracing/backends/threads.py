"""The backend of one process: a single partition, on which a team of threads works."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from hbt_db.compute.arrays import Array
from hbt_db.compute.machine import available_memory
from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.compute.threads import Team
from hbt_db.engine.backend import Parts
from hbt_db.engine.state import Lists
from hbt_db.settings import InputSettings
from hbt_db.snapshots import Run

# With fewer, the writer fills the gaps that a step leaves, and a second snapshot would only cost memory.
_THREADS_TO_OVERLAP = 4
_SMALL_SNAPSHOT = 1_000_000  # particles. Reading one is mostly Python, which leaves the other core idle
_BYTES_PER_PARTICLE_TO_OVERLAP = 300


class Threads:
    n_partitions = 1

    def __init__(self, team: Team, stopwatch: Stopwatch) -> None:
        self.team = team
        self._stopwatch = stopwatch

    def map(self, function: Callable[..., Any], *arguments: Parts, **shared: Any) -> list[Any]:
        return [function(*own, **shared, team=self.team) for own in zip(*arguments, strict=True)]

    def exchange(
        self, split: Callable[..., list[Any]], join: Callable[[list[Any]], Any], parts: Parts, **shared: Any
    ) -> list[Any]:
        return list(parts)

    def gather(self, parts: Parts) -> list[Any]:
        return list(parts)

    def require_room_for_hosts(self, group_ids: Array, sizes: Array) -> None:
        """A host fits wherever its whole snapshot does."""

    def read(self, run: Run, number: int, inputs: InputSettings) -> tuple[list[Any], str]:
        snapshot = run.read(number, groups=inputs.groups != "fof", team=self.team)
        particles = snapshot.particles
        if particles.groups is None:
            from hbt_db.spatial.fof.groups import find_groups

            with self._stopwatch("groups"):
                particles = replace(particles, groups=find_groups(snapshot, inputs, self.team))
        return [particles], snapshot.origin

    def scatter(self, pieces: Iterable[Lists]) -> list[Any]:
        return [list(pieces)]

    def detach(self, parts: list[Any]) -> list[Any]:
        return parts

    def recover(self, numbers: list[int]) -> None:
        """Threads lose nothing."""

    def may_overlap(self, n_particles: int) -> bool:
        fewest_threads = 2 if n_particles < _SMALL_SNAPSHOT else _THREADS_TO_OVERLAP
        has_room = n_particles * _BYTES_PER_PARTICLE_TO_OVERLAP < available_memory()
        return self.team.size >= fewest_threads and has_room
