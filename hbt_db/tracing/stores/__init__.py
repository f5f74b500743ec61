"""Where a trace's particle lists go: into the catalogue's file, or into a folder beside it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hbt_db.compute.arrays import I64, Ragged, offsets_of, ranges
from hbt_db.engine.partitions import State
from hbt_db.engine.state import Lists
from hbt_db.parallel.executor import Executor
from hbt_db.store.insert import Appender
from hbt_db.store.lease import Lease
from hbt_db.tracing.stored_state import save_lists

LEFT_OUT = -1  # in place of the ID of a track whose list is not to be stored


@dataclass(frozen=True)
class Listed:
    """The engine's state after a snapshot."""

    number: int
    state: State
    keeps_all_lists: bool


class FileStore:
    """Every list passes through this process. Nothing counts until the appender's transaction commits."""

    def __init__(self, lease: Lease, executor: Executor) -> None:
        self._lease = lease
        self._executor = executor

    def prepare(self) -> None:
        """Called before each transaction."""

    def add_lists(self, appender: Appender, listed: Listed, track_ids: I64) -> None:
        """Add to `bound_particles`, given the ID of each living track or LEFT_OUT."""
        for each in listed.state.lists:
            appender.append("bound_particles", list_columns(listed.number, each.load(), track_ids))

    def save_state(self, appender: Appender, listed: Listed) -> None:
        """Store the rest of what the lists say, for resuming."""
        with_ids = not listed.keeps_all_lists
        save_lists(appender, listed.number, listed.state.lists, with_ids, self._executor.team)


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
