"""The two ways in which a catalogue names its groups' members: by the snapshot's order, or by listing IDs."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.threads import Team
from hbt_db.model.particles import NO_GROUP
from hbt_db.snapshots.parts import Column, as_ids, damaged

Labels = NDArray[np.int32]
_ID_BLOCK = 1 << 22


def label_by_row(lengths: NDArray[np.int64], start: int, stop: int, first_group: int = 0) -> Labels:
    """Rows run through the groups in order, and then through the particles in none."""
    ends = np.append(lengths.cumsum(), stop).clip(start, stop)
    labels = np.append(first_group + np.arange(len(lengths)), NO_GROUP).astype(np.int32)
    return np.repeat(labels, np.diff(ends, prepend=start))


@dataclass(frozen=True)
class MemberList:
    """The IDs of all groups' members, one group after another."""

    catalogue: Path
    sizes: NDArray[np.int64]
    columns: Generator[Column, None, None]
    id_bits: int = 64  # above which there may be a hash key


def label_by_id(
    members: MemberList, ids: NDArray[np.uint64], origin: str, team: Team
) -> tuple[Labels, Labels]:
    """The first and the last group that lists each of the distinct `ids`. The whole list is never held."""
    from hbt_db.compute.id_index import MISSING, IdIndex  # loads numba

    index, seen = IdIndex(ids, origin, team), 0
    first, last = np.full(len(ids), NO_GROUP, np.int32), np.full(len(ids), NO_GROUP, np.int32)
    mask = np.uint64(2 ** (members.id_bits if int(ids.max(initial=0)) < 2**members.id_bits else 64) - 1)
    with closing(members.columns):
        for column in members.columns:
            if column.dtype.kind == "f" or len(column.shape) != 1:
                raise damaged(members.catalogue, f"{column.name} is not a list of integers")
            for start in range(0, column.shape[0], _ID_BLOCK):
                rows = index.rows(as_ids(column.read(slice(start, start + _ID_BLOCK))) & mask, team)
                groups = label_by_row(members.sizes, seen, seen + len(rows))[rows != MISSING]
                seen += len(rows)
                rows = rows[rows != MISSING]
                is_new = last[rows] == NO_GROUP
                # Where a row is assigned twice, NumPy keeps the later value.
                first[rows[is_new][::-1]] = groups[is_new][::-1]
                last[rows] = groups
    if seen != (total := members.sizes.sum()):
        raise damaged(members.catalogue, f"its groups have {total:,} members, but {seen:,} IDs are listed")
    return first, last
