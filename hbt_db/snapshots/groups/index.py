"""An index of a group catalogue, with which a slice of its snapshot reads only the groups that it holds."""

from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbt_db.snapshots.files import Output
from hbt_db.snapshots.groups.tables import (
    CENTRES,
    LENGTHS,
    MEMBER_IDS,
    TablePart,
    open_table_part,
    table_parts,
)
from hbt_db.snapshots.parts import damaged

BLOCK_GROUPS = 1 << 14


class Groups(NamedTuple):
    """Consecutive rows of a catalogue."""

    lengths: NDArray[np.int64]  # by group and type, with one more column for types that the snapshot lacks
    centres: NDArray[np.float64]  # 0 if the catalogue has none


class GroupIndex:
    def __init__(self, table: Output, n_types: int, length_unit: float) -> None:
        self.table = table
        self.lists_members = False
        self._n_types = n_types
        self._length_unit = length_unit
        self._blocks: list[tuple[Path, slice]] = []
        self._held: list[Groups] = []  # the blocks of a small catalogue, which are not worth reading twice
        sizes, sums = [0], [np.zeros(n_types + 1, np.int64)]
        with closing(table_parts(table)) as parts:
            for part in parts:
                self.time: float | None = part.time
                self.id_bits: int = part.id_bits
                self.lists_members |= part.find(MEMBER_IDS) is not None
                for start in range(0, part.rows, BLOCK_GROUPS):
                    self._blocks.append((part.path, slice(start, start + BLOCK_GROUPS)))
                    groups = self._read(part, self._blocks[-1][1])
                    sizes.append(len(groups.lengths))
                    sums.append(groups.lengths.sum(axis=0))
                    self._held = [*self._held, groups] if sum(sizes) <= BLOCK_GROUPS else []
        self.groups_before = np.cumsum(sizes)  # each block, and then in all
        self.members_before = np.cumsum(sums, axis=0)  # likewise, by type

    def blocks_with(self, kind: int, rows: range) -> slice:
        """Those that hold these rows of a type."""
        ends = self.members_before[:, kind]
        return slice(np.searchsorted(ends, rows.start, side="right") - 1, np.searchsorted(ends, rows.stop))

    def read(self, blocks: slice = slice(None)) -> Groups:
        pieces = [Groups(np.empty((0, self._n_types + 1), np.int64), np.empty((0, 3))), *self._held[blocks]]
        for path, rows in () if self._held else self._blocks[blocks]:
            with open_table_part(path) as part:
                pieces.append(self._read(part, rows))
        return Groups(*map(np.concatenate, zip(*pieces, strict=True)))

    @np.errstate(all="ignore")
    def _read(self, part: TablePart, rows: slice) -> Groups:
        stored, n_types = part.column(LENGTHS).read(rows), self._n_types
        if stored.ndim != 2 or stored.dtype.kind == "f" or ((stored < 0) | (stored >= 2**40)).any():
            raise damaged(part.path, "GroupLenType is not a table of counts")
        if not stored.any(axis=1).all():
            raise damaged(part.path, "some groups have no members, so not all of GroupLenType was written")
        lengths = np.zeros((len(stored), n_types + 1), np.int64)
        lengths[:, : min(n_types, stored.shape[1])] = stored[:, :n_types]
        lengths[:, n_types] = stored[:, n_types:].sum(axis=1)
        centres = part.find(CENTRES)
        if centres and centres.shape == (part.rows, 3):
            return Groups(lengths, centres.read(rows) * np.float64(self._length_unit))
        return Groups(lengths, np.zeros((len(stored), 3)))
