"""How the work on one snapshot is cut up."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hbt_db.compute.arrays import balanced_cuts
from hbt_db.engine.state import History, Lists
from hbt_db.parallel.executor import Executor
from hbt_db.parallel.scratch import Kept, Shelf

# Peak memory for each particle, with room for double precision, gas and sparse IDs.
BYTES_WHOLE = 110  # of a snapshot that is traced in one piece
BYTES_TO_ROUTE = 120  # of a slice of the files, or of a partition of the IDs
BYTES_TO_UNBIND = 150  # besides, of the hosts that are being resolved


@dataclass(frozen=True)
class Partitions:
    executor: Executor
    count: int  # by ID
    is_whole: bool  # there is one, which stays in memory and is never copied

    def shelf(self) -> Shelf:
        return self.executor.shelf(in_memory=self.is_whole)


@dataclass(frozen=True)
class KeptLists:
    """A handle on the lists of some consecutive tracks."""

    kept: Kept[Lists]
    first_track: int
    n_tracks: int
    n_ids: int

    def load(self) -> Lists:
        return self.kept.load()._replace(first_track=self.first_track)


@dataclass(frozen=True)
class State:
    history: History
    lists: list[KeptLists]  # of the living, in order


def keep_lists(pieces: Iterable[Lists], shelf: Shelf) -> list[KeptLists]:
    """Those that have any tracks."""
    extents = []

    def measured(lists: Lists) -> Lists:
        extents.append((lists.first_track, lists.n_tracks, len(lists.bound.ids) + len(lists.unbound.ids)))
        return lists

    kept = shelf.keep_each(measured(lists) for lists in pieces if lists.n_tracks)
    return [KeptLists(each, *extent) for each, extent in zip(kept, extents, strict=True)]


def in_runs(lists: list[KeptLists], n_ids: int) -> list[list[KeptLists]]:
    """Of consecutive pieces, with about this many IDs in each."""
    cuts = balanced_cuts(np.array([each.n_ids for each in lists], np.int64), n_ids)
    return [lists[start:stop] for start, stop in pairwise(cuts)]
