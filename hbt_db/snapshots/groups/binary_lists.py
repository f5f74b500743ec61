"""GADGET-3's and L-GADGET-2's binary group files: a table of lengths, and the members' IDs in that order."""

from collections.abc import Generator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hbt_db.snapshots.files import Output
from hbt_db.snapshots.groups.labelling import MemberList
from hbt_db.snapshots.parts import Column, damaged
from hbt_db.snapshots.records import BinaryFile

_GADGET_3, _L_GADGET_2 = 24, 16  # the bytes of their headers
_MILLENNIUM_ID_BITS = 34  # L-GADGET-2 may have put a hash key above each ID


class _Header(NamedTuple):
    order: str
    size: int
    groups: int
    total_groups: int
    ids: int
    n_parts: int


def _header(file: BinaryFile, order: str, size: int) -> _Header:
    file.order = order
    if size == _GADGET_3:
        groups, total, ids, _, n_parts = file.unpack("IIIqi", 0)
    else:
        groups, ids, total, n_parts = file.unpack("IIIi", 0)
    return _Header(order, size, groups, total, ids, n_parts)


def _first_header(table: Output) -> _Header:
    """In the byte order and form that make sense of it, best with the number of parts that were found."""
    readings = []
    with BinaryFile(table.first) as file:
        for size, order in product([size for size in (_GADGET_3, _L_GADGET_2) if size <= file.size], "<>"):
            header = _header(file, order, size)
            fits = header.groups <= min(header.total_groups, (file.size - size) // 8)
            # Read as GADGET-3's, L-GADGET-2's header would end with the length of its second group.
            has_total = size == _L_GADGET_2 or header.ids <= file.unpack("q", 12)[0] < 2**36
            if fits and has_total and 0 < header.n_parts < 1 << 16:
                readings.append(header)
    if not readings:
        raise damaged(table.first, "is truncated, or not a GADGET-3 group file")
    return min(readings, key=lambda header: header.n_parts != max(1, len(table.parts)))


def _id_columns(paths: list[Path], first: _Header) -> Generator[Column, None, None]:
    # GADGET-3 adds the part's place in the whole list, though not always to an empty part.
    start = first.size + 4 * (first.size == _GADGET_3)
    for path in paths:
        with BinaryFile(path) as file:
            count = _header(file, first.order, first.size).ids
            if max(file.size - start, 0) not in (4 * count, 8 * count):
                raise damaged(path, f"the header claims {count:,} IDs, but the file has {file.size:,} bytes")
            if count:
                yield file.column("the ID list", start, f"u{(file.size - start) // count}", count)


def read_member_list(table: Output, ids: Output) -> MemberList:
    first, pieces = _first_header(table), [np.empty(0, np.int64)]
    # SUBFIND's tables count their subhaloes before the groups' lengths begin.
    start = first.size + 8 * table.first.name.startswith("subhalo_tab")
    for path in table.paths(first.n_parts):
        with BinaryFile(path) as file:
            header = _header(file, first.order, first.size)
            if (header.total_groups, header.n_parts) != (first.total_groups, first.n_parts):
                raise damaged(
                    path, f"its header is corrupt, or from another snapshot than {table.first.name}"
                )
            if header.groups:
                lengths, offsets = file.column("the groups", start, "i4", 2, header.groups).read()
                # Offsets wrap around in large runs and may restart in each part, but step by the lengths.
                if first.size == _GADGET_3 and not np.array_equal(np.diff(offsets), lengths[:-1]):
                    raise damaged(path, "its group lengths and offsets disagree")
                pieces.append(lengths)
    sizes = np.concatenate(pieces)
    if len(sizes) != first.total_groups or sizes.min(initial=1) < 1:
        raise damaged(table.first, f"the parts do not hold the {first.total_groups:,} groups of its header")
    id_bits = _MILLENNIUM_ID_BITS if first.size == _L_GADGET_2 else 64
    return MemberList(table.first, sizes, _id_columns(ids.paths(first.n_parts), first), id_bits)
