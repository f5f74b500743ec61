"""An index of a group catalogue, with which a slice of its snapshot reads only the groups that it holds."""

from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbt_db.snapshots.files import Output
from hbt_db.snapshots.groups.tables import GroupPart, open_group_part, require_same_time, require_total
from hbt_db.snapshots.parts import damaged, read_rows

BLOCK_GROUPS = 1 << 14


class Groups(NamedTuple):
    """Consecutive rows of a catalogue."""

    lengths: NDArray[np.int64]  # by group and type
    centres: NDArray[np.float64]  # in the file's unit; 0 if it has none


class _Block(NamedTuple):
    path: Path
    start: int
    stop: int


@dataclass(frozen=True)
class GroupIndex:
    time: float | None
    lists_members: bool  # whether IDs/ID names the members, instead of the snapshot's order
    blocks: list[_Block]
    groups_before: NDArray[np.int64]  # each block, and then in all
    members_before: NDArray[np.int64]  # likewise, by type
    held: list[Groups]  # the blocks of a small catalogue, which are not worth reading twice

    @classmethod
    def of(cls, output: Output, n_types: int) -> "GroupIndex":
        blocks, sums, held, lists_members = [], [], [], False
        with open_group_part(output.first) as first:
            for path in output.paths(first.n_parts):
                with nullcontext(first) if path == output.first else open_group_part(path) as part:
                    require_same_time(path, part.time, output.first, first.time)
                    lists_members |= part.lists_members
                    for start in range(0, part.rows, BLOCK_GROUPS):
                        blocks.append(_Block(path, start, min(start + BLOCK_GROUPS, part.rows)))
                        groups = _read(part, blocks[-1], n_types)
                        sums.append(groups.lengths.sum(axis=0))
                        if first.total is not None and first.total <= BLOCK_GROUPS:
                            held.append(groups)
        groups_before = np.cumsum([0, *(block.stop - block.start for block in blocks)])
        require_total(output, int(groups_before[-1]), first.total)
        members_before = np.cumsum([np.zeros(n_types + 1, np.int64), *sums], axis=0)
        return cls(first.time, lists_members, blocks, groups_before, members_before, held)

    def blocks_with(self, kind: int, start: int, stop: int) -> slice:
        """Those that hold these rows of a type."""
        ends = self.members_before[:, kind]
        first = int(np.searchsorted(ends, start, side="right")) - 1
        return slice(first, max(first, min(int(np.searchsorted(ends, stop)), len(self.blocks))))

    def read(self, blocks: slice = slice(None)) -> Groups:
        n_types = self.members_before.shape[1] - 1
        pieces = [Groups(np.empty((0, n_types + 1), np.int64), np.empty((0, 3))), *self.held[blocks]]
        for block in () if self.held else self.blocks[blocks]:
            with open_group_part(block.path) as part:
                pieces.append(_read(part, block, n_types))
        return Groups(*map(np.concatenate, zip(*pieces, strict=True)))


def _read(part: GroupPart, block: _Block, n_types: int) -> Groups:
    """The lengths have a column for each of the snapshot's types, and one for all further types."""
    assert part.lengths
    stored = read_rows(part.lengths, block.start, block.stop)
    if (
        stored.ndim != 2
        or stored.dtype.kind == "f"
        or not stored.size
        or not 0 <= stored.min() <= stored.max() < 2**40
    ):
        raise damaged(block.path, "GroupLenType is not a table of counts")
    if not stored.any(axis=1).all():
        raise damaged(block.path, "some groups have no members, so not all of GroupLenType was written")
    lengths = np.zeros((len(stored), n_types + 1), np.int64)
    lengths[:, : min(n_types, stored.shape[1])] = stored[:, :n_types]
    lengths[:, n_types] = stored[:, n_types:].sum(axis=1)
    centres = np.zeros((len(stored), 3))
    if part.centres and part.centres.shape == (part.rows, 3):
        with np.errstate(all="ignore"):
            centres[:] = read_rows(part.centres, block.start, block.stop)
    return Groups(lengths, centres)
