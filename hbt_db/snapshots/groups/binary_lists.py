"""GADGET-3's and L-GADGET-2's binary group files: a table of lengths, and the members' IDs in that order."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbt_db.snapshots.files import Output
from hbt_db.snapshots.parts import Column, damaged, read_whole
from hbt_db.snapshots.records import BinaryFile

# In order of preference: (table, IDs).
LIST_NAMES = (("group_tab", "group_ids"), ("subhalo_tab", "subhalo_ids"))
_MILLENNIUM_ID_BITS = 34


class _Header(NamedTuple):
    groups: int
    total_groups: int
    ids: int
    n_parts: int
    size: int  # 24 bytes, or 16 in L-GADGET-2


@dataclass(frozen=True)
class GroupLists:
    lengths: NDArray[np.int64]
    id_paths: list[Path]
    order: str
    header_size: int

    @property
    def id_bits(self) -> int | None:
        """Where L-GADGET-2 may have put a hash key above each ID."""
        return _MILLENNIUM_ID_BITS if self.header_size == 16 else None

    def id_columns(self) -> Iterator[Column]:
        """The IDs of each part, open only until the next is asked for."""
        for path in self.id_paths:
            with BinaryFile(path) as file:
                file.order = self.order
                count = _header(file, self.header_size).ids
                # GADGET-3 adds the part's place in the whole list, though not always to an empty part.
                start = self.header_size + 4 * (self.header_size == 24)
                if count == 0 and file.size <= start:
                    continue
                if count <= 0 or file.size - start not in (4 * count, 8 * count):
                    raise damaged(
                        path, f"the header claims {count:,} IDs, but the file has {file.size:,} bytes"
                    )
                yield file.column("the ID list", start, f"u{(file.size - start) // count}", count)


def _header(file: BinaryFile, size: int) -> _Header:
    if size == 24:
        groups, total, ids, _, n_parts = file.unpack("iiiqi", 0)
    else:
        groups, ids, total, n_parts = file.unpack("4i", 0)
    return _Header(groups, total, ids, n_parts, size)


def _detect(table: Output) -> tuple[str, _Header]:
    """The byte order and header that make sense of the first part, best with the number of parts found."""
    readings = []
    with BinaryFile(table.first) as file:
        for size in (24, 16):
            for order in "<>" if file.size >= size else "":
                file.order = order
                header = _header(file, size)
                fits = 0 <= header.groups <= min(header.total_groups, (file.size - size) // 8)
                # Read as GADGET-3's, L-GADGET-2's header would end with the length of its second group.
                if size == 24 and not 0 <= header.ids <= file.unpack("q", 12)[0] < 2**36:
                    fits = False
                if fits and header.ids >= 0 and 0 < header.n_parts < 1 << 16:
                    readings.append((file.order, header))
    if not readings:
        raise damaged(table.first, "is truncated, or not a GADGET-3 group file")
    return min(readings, key=lambda reading: reading[1].n_parts != max(1, len(table.parts)))


def read_group_lists(table: Output, ids: Output) -> GroupLists:
    order, first = _detect(table)
    # SUBFIND's tables count their subhaloes before the groups' lengths begin.
    start = first.size + 8 * table.first.name.startswith("subhalo_tab")
    lengths, offsets = [], []
    for path in table.paths(first.n_parts):
        with BinaryFile(path) as file:
            file.order = order
            header = _header(file, first.size)
            if header.groups < 0 or (header.total_groups, header.n_parts) != (
                first.total_groups,
                first.n_parts,
            ):
                raise damaged(
                    path, f"its header is corrupt, or from another snapshot than {table.first.name}"
                )
            if header.groups:
                lengths.append(read_whole(file.column("the group lengths", start, "i4", header.groups)))
                offsets.append(
                    read_whole(
                        file.column("the group offsets", start + 4 * header.groups, "u4", header.groups)
                    )
                )
    joined = np.concatenate([np.empty(0, np.int64), *lengths])
    if len(joined) != first.total_groups or joined.min(initial=1) < 1:
        raise damaged(table.first, f"the parts do not hold the {first.total_groups:,} groups of its header")
    # Offsets wrap around in large runs and may restart in each part, but their steps are the lengths.
    for part_lengths, part_offsets in zip(lengths, offsets, strict=True):
        if first.size == 24 and not np.array_equal(np.diff(part_offsets), part_lengths[:-1]):
            raise damaged(table.first, "its group lengths and offsets disagree")
    return GroupLists(joined, ids.paths(first.n_parts), order, first.size)
