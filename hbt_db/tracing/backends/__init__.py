"""Where the step's work is done: on this machine's threads, or on Dask workers."""

from collections.abc import Iterable
from contextvars import ContextVar
from threading import Event
from typing import Any, Protocol

from hbt_db.engine.backend import Backend
from hbt_db.engine.state import Lists
from hbt_db.settings import InputSettings
from hbt_db.snapshots import Run

# A thread that works ahead stops waiting for a cluster once its event is set.
CALLED_OFF: ContextVar[Event] = ContextVar("called_off")


class TracingBackend(Backend, Protocol):
    """What a trace needs of a backend, beyond what the step does."""

    def read(self, run: Run, number: int, inputs: InputSettings) -> tuple[list[Any], str]:
        """By partition, a slice of the snapshot's Particles; and the file to name in an error."""

    def scatter(self, pieces: Iterable[Lists]) -> list[Any]:
        """Hand out stored lists as `State.lists`, without holding them all."""

    def detach(self, parts: list[Any]) -> list[Any]:
        """The same values, no longer tied to the work that made them."""

    def recover(self, numbers: list[int]) -> None:
        """Get ready to trace these snapshots, after a Setback."""

    def may_overlap(self, n_particles: int) -> bool:
        """Whether there are cores and memory to work on several snapshots of this size at once."""
