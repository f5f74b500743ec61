"""The two ways in which a catalogue names its groups' members: by the snapshot's order, or by listing IDs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.threads import Team
from hbt_db.model.particles import NO_GROUP
from hbt_db.snapshots.parts import Column, as_ids, damaged, read_rows

Labels = NDArray[np.int32]
_ID_BLOCK = 1 << 22
_ROW_BLOCK = 1 << 18


def label_by_row(lengths: NDArray[np.int64], first_group: int, start: int, stop: int, team: Team) -> Labels:
    """A type's rows run through the groups in order, and then through the particles in none."""
    labels = np.append(first_group + np.arange(len(lengths)), NO_GROUP)
    return _expand_runs(np.append(lengths, stop), labels, start, stop, team)


def _expand_runs(
    lengths: NDArray[np.int64], values: NDArray[np.int64], start: int, stop: int, team: Team
) -> Labels:
    """A slice of np.repeat(values, lengths), as a running sum of its steps: that releases the GIL."""
    firsts = (lengths.cumsum() - lengths)[lengths > 0] - start
    values = values[lengths > 0]
    steps = np.diff(values, prepend=0)
    labels = np.empty(stop - start, np.int32)

    def fill(low: int, high: int) -> None:
        first, last = np.searchsorted(firsts, [low + 1, high]).tolist()
        if first == last:
            labels[low:high] = values[first - 1]
            return
        changes = np.zeros(high - low, np.int32)
        changes[0] = values[first - 1]
        changes[firsts[first:last] - low] = steps[first:last]
        np.cumsum(changes, dtype=np.int32, out=labels[low:high])

    team.over(fill, len(labels), _ROW_BLOCK)
    return labels


@dataclass(frozen=True)
class MemberList:
    """The IDs of all groups' members, one group after another."""

    catalogue: Path
    sizes: NDArray[np.int64]
    columns: Iterable[Column]
    id_bits: int | None = None  # above which there may be a hash key

    def blocks(self, largest_id: int, team: Team) -> Iterator[tuple[NDArray[np.uint64], Labels]]:
        """IDs with their groups, a block at a time, so that the whole list is never held."""
        total = int(self.sizes.sum())
        seen = 0
        for column in self.columns:
            if column.dtype.kind == "f" or len(column.shape) != 1:
                raise damaged(self.catalogue, f"{column.name} is not a list of integers")
            for start in range(0, min(column.shape[0], total - seen), _ID_BLOCK):
                stop = min(start + _ID_BLOCK, column.shape[0], total - seen)
                ids = as_ids(read_rows(column, start, stop))
                if self.id_bits and largest_id < 1 << self.id_bits:
                    ids &= np.uint64((1 << self.id_bits) - 1)
                yield (
                    ids,
                    _expand_runs(self.sizes, np.arange(len(self.sizes)), seen + start, seen + stop, team),
                )
            seen += column.shape[0]
        if seen != total:
            raise damaged(self.catalogue, f"its groups have {total:,} members, but {seen:,} IDs are listed")


def label_by_id(
    members: MemberList, ids: NDArray[np.uint64], origin: str, team: Team
) -> tuple[Labels, Labels]:
    """The first and the last group that lists each of the distinct `ids`."""
    from hbt_db.compute.id_index import (
        MISSING,
        IdIndex,  # loads numba
    )

    index = IdIndex(ids, origin, team)
    first = np.full(len(ids), NO_GROUP, np.int32)
    last = np.full(len(ids), NO_GROUP, np.int32)
    for listed, groups in members.blocks(int(ids.max(initial=0)), team):
        rows = index.rows(listed, team)
        groups = groups[rows != MISSING]
        rows = rows[rows != MISSING]
        is_new = last[rows] == NO_GROUP
        # Where a row is assigned twice, NumPy keeps the later value.
        first[rows[is_new][::-1]] = groups[is_new][::-1]
        last[rows] = groups
    return first, last
