"""Gives distinct IDs to baryons that share one, as gas that splits or spawns stars does in GIZMO."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hbt_db.model.constants import BLACK_HOLES, DARK_MATTER, GAS, STARS
from hbt_db.snapshots.layout import Layout
from hbt_db.snapshots.parts import as_ids, read_rows

BARYONS = (GAS, STARS, BLACK_HOLES)
_CHILD_SHIFT = np.uint64(32)
_REPEAT_SHIFT = np.uint64(54)
_BLOCK_ROWS = 1 << 23
Named = tuple[NDArray[np.int64], NDArray[np.uint64]]  # rows of the snapshot, and their IDs


def has_child_numbers(layout: Layout) -> bool:
    for kind in filter(layout.count, BARYONS):
        with layout.open(layout.first_part_with(kind)) as part:
            if part.has(kind, "child_numbers"):
                return True
    return False


def distinct_ids(layout: Layout, stored: NDArray[np.uint64], start: int) -> NDArray[np.uint64]:
    """For the rows from `start` on. A particle's new ID does not depend on how the snapshot is sliced."""
    stop = start + len(stored)
    own = list(_baryons(layout, start, stop))
    if not own:
        return stored
    rows, ids = _joined(own)
    # With no dark matter to follow, a trace would rest on guesses, so the repeats stay to be refused.
    if layout.count(DARK_MATTER):
        earlier = [_among(ids, block) for block in _baryons(layout, 0, start)]
        later = [_among(ids, block) for block in _baryons(layout, stop, sum(layout.counts))]
        rows, ids = _joined([*earlier, (rows, ids), *later])
        _number_repeats(ids)
    is_own = (rows >= start) & (rows < stop)
    renamed = stored.copy()
    renamed[rows[is_own] - start] = ids[is_own]
    return renamed


def _baryons(layout: Layout, start: int, stop: int) -> Iterator[Named]:
    """Blocks of IDs, joined with child numbers. A fragment keeps its child number, so such an ID lasts."""
    for segment in layout.segments(start, stop):
        if segment.kind not in BARYONS:
            continue
        with layout.open(segment.part) as part:
            for first in range(0, segment.length, _BLOCK_ROWS):
                count = min(_BLOCK_ROWS, segment.length - first)
                span = (segment.start + first, segment.start + first + count)
                ids = as_ids(read_rows(layout.column(part, segment, "ids"), *span))
                if part.has(segment.kind, "child_numbers"):
                    ids ^= (
                        as_ids(read_rows(layout.column(part, segment, "child_numbers"), *span))
                        << _CHILD_SHIFT
                    )
                yield start + segment.rows.start + first + np.arange(count), ids


def _joined(blocks: list[Named]) -> Named:
    return np.concatenate([rows for rows, _ in blocks]), np.concatenate([ids for _, ids in blocks])


def _among(wanted: NDArray[np.uint64], block: Named) -> Named:
    rows, ids = block
    is_wanted = np.isin(ids, wanted)
    return rows[is_wanted], ids[is_wanted]


def _number_repeats(ids: NDArray[np.uint64]) -> None:
    """The last of those with one ID keeps it. So a star, which lasts, comes before the gas that made it."""
    ordered = np.sort(ids)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    places = np.flatnonzero(np.isin(ids, repeated))[::-1]
    places = places[np.argsort(ids[places], kind="stable")]
    repeat_numbers = np.arange(len(places)) - np.searchsorted(ids[places], ids[places])
    ids[places] ^= repeat_numbers.astype(np.uint64) << _REPEAT_SHIFT
