"""Where a trace's particle lists go: into the catalogue's file, or into a folder beside it."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hbt_db.compute.arrays import I64, Ragged, offsets_of, ranges
from hbt_db.engine.partitions import State
from hbt_db.engine.state import Lists
from hbt_db.store.insert import Appender

LEFT_OUT = -1  # in place of the ID of a track whose list is not to be stored


@dataclass(frozen=True)
class Listed:
    """The engine's state after a snapshot."""

    number: int
    state: State
    keeps_all_lists: bool


class Store(Protocol):
    """Nothing that it writes counts until the appender's transaction commits."""

    def prepare(self) -> None:
        """Called before each transaction."""

    def add_lists(self, appender: Appender, listed: Listed, track_ids: I64) -> None:
        """Add to `bound_particles`, given the ID of each living track or LEFT_OUT."""

    def save_state(self, appender: Appender, listed: Listed) -> None:
        """Store the rest of what the lists say, for resuming."""


def list_columns(number: int, lists: Lists, track_ids: I64) -> dict[str, Any]:
    """One piece's rows of `bound_particles`. `track_ids` are those of all living tracks."""
    track_ids = track_ids[lists.first_track : lists.first_track + lists.n_tracks]
    ids, offsets = lists.bound.ids, lists.bound.offsets
    chosen = np.flatnonzero(track_ids != LEFT_OUT)
    if len(chosen) < len(track_ids):
        counts = np.diff(offsets)[chosen]
        ids = ids[ranges(offsets[chosen], counts)]
        offsets = offsets_of(counts)
    return {
        "snapshot": np.full(len(chosen), number, np.int32),
        "track_id": track_ids[chosen],
        "particle_ids": Ragged(ids, offsets),
    }
