"""Gives distinct IDs to baryons that share one, as gas that splits or spawns stars does in GIZMO."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbt_db.model.constants import BLACK_HOLES, DARK_MATTER, GAS, STARS
from hbt_db.snapshots.layout import Layout, blocks
from hbt_db.snapshots.parts import as_ids

BARYONS = (GAS, STARS, BLACK_HOLES)
_CHILD_SHIFT = np.uint64(32)
_REPEAT_SHIFT = np.uint64(54)
_IDS_PER_PASS = 1 << 24
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


class Repeats(NamedTuple):
    """The rows of a snapshot whose ID a later row has too, in order, and how many later ones have it."""

    rows: NDArray[np.int64]
    numbers: NDArray[np.uint64]


def has_child_numbers(layout: Layout) -> bool:
    for kind in filter(layout.count, BARYONS):
        with layout.open(layout.first_part_with(kind)) as part:
            if part.has(kind, "child_numbers"):
                return True
    return False


def find_repeats(layout: Layout) -> Repeats:
    """The last of those with one ID keeps it. So a star, which lasts, comes before the gas that made it."""
    found = [Repeats(np.empty(0, np.int64), np.empty(0, np.uint64))]
    # With no dark matter to follow, a trace would rest on guesses, so the repeats stay to be refused.
    n_passes = math.ceil(sum(map(layout.count, BARYONS)) / _IDS_PER_PASS) if layout.count(DARK_MATTER) else 0
    for share in range(n_passes):
        pieces = []
        for first, ids in _baryons(layout, 0, sum(layout.counts)):
            places = np.flatnonzero((ids * _SCRAMBLE >> _CHILD_SHIFT) % n_passes == share)
            pieces.append((first + places, ids[places]))
        found.append(_repeats_among(*map(np.concatenate, zip(*pieces, strict=True))))
    rows, numbers = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(rows)
    return Repeats(rows[order], numbers[order])


def _repeats_among(rows: NDArray[np.int64], ids: NDArray[np.uint64]) -> Repeats:
    ordered = np.sort(ids)
    places = np.flatnonzero(np.isin(ids, ordered[1:][ordered[1:] == ordered[:-1]]))[::-1]
    places = places[np.argsort(ids[places], kind="stable")]
    numbers = np.arange(len(places)) - np.searchsorted(ids[places], ids[places])
    return Repeats(rows[places[numbers > 0]], numbers[numbers > 0].astype(np.uint64))


def distinct_ids(
    layout: Layout, repeats: Repeats, stored: NDArray[np.uint64], start: int
) -> NDArray[np.uint64]:
    """For the rows from `start` on. A particle's new ID does not depend on how the snapshot is sliced."""
    renamed, stop = stored.copy(), start + len(stored)
    for first, ids in _baryons(layout, start, stop):
        renamed[first : first + len(ids)] = ids
    here = slice(*np.searchsorted(repeats.rows, [start, stop]))
    renamed[repeats.rows[here] - start] ^= repeats.numbers[here] << _REPEAT_SHIFT
    return renamed


def _baryons(layout: Layout, start: int, stop: int) -> Iterator[tuple[int, NDArray[np.uint64]]]:
    """Blocks of IDs, with their first rows. They are joined with child numbers, which fragments keep."""
    for segment in layout.segments(start, stop):
        if segment.kind in BARYONS:
            with layout.open(segment.part) as part:
                for block in blocks(layout.column(part, segment, "ids"), segment):
                    ids = as_ids(block.read())
                    if part.has(segment.kind, "child_numbers"):
                        children = block._replace(column=layout.column(part, segment, "child_numbers"))
                        ids ^= as_ids(children.read()) << _CHILD_SHIFT
                    yield block.rows.start, ids
