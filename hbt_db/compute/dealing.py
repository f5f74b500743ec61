"""Deals rows out among partitions, in one pass for each column."""

from collections.abc import Sequence

import numpy as np

from hbt_db.compute.arrays import I32, I64, Array, joined_records, offsets_of
from hbt_db.compute.jit import bare_kernel, span, unsigned
from hbt_db.compute.sorting import CHUNK, count_labels, gather
from hbt_db.compute.threads import Team


@bare_kernel
def _find_places(partitions: I32, cursors: I64, places: I32) -> None:
    for i in span(0, len(places)):
        places[i] = -1
        if partitions[i] >= 0:
            places[i] = cursors[unsigned(partitions[i])]
            cursors[unsigned(partitions[i])] += 1


@bare_kernel
def _scatter(words: Array, places: I32, dealt: Array) -> None:
    width = words.shape[1]
    for i in span(0, len(places)):
        if places[i] >= 0:  # rows of up to three words are spared the cost of setting up a loop
            place = unsigned(places[i])
            dealt[place, 0], dealt[place, width >> 1] = words[i, 0], words[i, width >> 1]
            dealt[place, width - 1] = words[i, width - 1]
            if width > 3:
                for k in span(1, width - 1):
                    dealt[place, k] = words[i, k]


class Dealing:
    """Rows keep their order within a partition. Those whose partition is -1 are left behind."""

    def __init__(self, partitions: I32, count: int, team: Team) -> None:
        self._team = team
        self.sizes = count_labels(partitions, count, team)
        self._offsets = offsets_of(self.sizes)
        self._is_trivial = count == 1 and self.sizes[0] == len(partitions)
        self._places = np.empty(0 if self._is_trivial else len(partitions), np.int32)
        _find_places(partitions, self._offsets.copy(), self._places)

    def split(self, column: Array) -> list[Array]:
        """Each partition's rows."""
        if self._is_trivial:
            return [column]
        dealt = np.empty((self._offsets[-1], *column.shape[1:]), column.dtype)
        if len(dealt):
            word = np.uint8 if column.itemsize % 4 else np.uint32
            column = np.require(column, requirements=["C", "A", "W"])
            words, copies = (each.view(word).reshape(len(each), -1) for each in (column, dealt))
            self._team.shared(lambda a, b: _scatter(words[a:b], self._places[a:b], copies), len(words), CHUNK)
        return np.split(dealt, self._offsets[1:-1])

    def joined(self, answers: Sequence[Array]) -> Array:
        """The inverse of `split`, if no row was left behind."""
        return (
            answers[0]
            if self._is_trivial
            else gather(joined_records(list(answers)), self._places, self._team)
        )
