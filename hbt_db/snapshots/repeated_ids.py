"""Gives distinct IDs to baryons that share one, as gas that splits or spawns stars does in GIZMO."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hbt_db.model.constants import BLACK_HOLES, DARK_MATTER, GAS, STARS
from hbt_db.snapshots.layout import Layout
from hbt_db.snapshots.parts import as_ids

BARYONS = (GAS, STARS, BLACK_HOLES)
_CHILD_SHIFT = np.uint64(32)
_REPEAT_SHIFT = np.uint64(54)
_IDS_PER_PASS = 1 << 24
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


class Repeats:
    """The last of those with one ID keeps it. So a star, which lasts, comes before the gas that made it."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._split_types = [kind for kind in BARYONS if layout.has(kind, "child_numbers")]
        # With no dark matter to follow, a trace would rest on guesses, so the repeats stay to be refused.
        count = sum(map(layout.count, BARYONS)) if layout.count(DARK_MATTER) else 0
        n_passes = math.ceil(count / _IDS_PER_PASS)
        found = [self._find(share, n_passes) for share in range(n_passes)]
        # The rows whose ID a later row has too, and how many later ones have it.
        self._rows, self._numbers = np.hstack([np.empty((2, 0), np.int64), *found])

    def _find(self, share: int, n_shares: int) -> NDArray[np.int64]:
        pieces = []
        for rows, ids in self._baryons(None):
            places = np.flatnonzero((ids * _SCRAMBLE >> _CHILD_SHIFT) % n_shares == share)
            pieces.append((rows.start + places, ids[places]))
        all_rows, ids = map(np.concatenate, zip(*pieces, strict=True))
        ordered = np.sort(ids)
        places = np.flatnonzero(np.isin(ids, ordered[1:][ordered[1:] == ordered[:-1]]))[::-1]
        places = places[np.argsort(ids[places], kind="stable")]
        numbers = np.arange(len(places)) - np.searchsorted(ids[places], ids[places])
        return np.array([all_rows[places], numbers])[:, numbers > 0]

    def _baryons(self, within: range | None) -> Iterator[tuple[range, NDArray[np.uint64]]]:
        """Rows and their IDs, joined with the child numbers that the fragments of a particle keep."""
        for kind in BARYONS:
            for rows in self._layout.stretches(kind, within):
                ids = as_ids(self._layout.read("ids", rows))
                if kind in self._split_types:
                    ids ^= as_ids(self._layout.read("child_numbers", rows)) << _CHILD_SHIFT
                yield rows, ids

    def rename(self, ids: NDArray[np.uint64], rows: range) -> None:
        """In place. A particle's new ID does not depend on how the snapshot is sliced."""
        for baryons, joined in self._baryons(rows):
            ids[baryons.start - rows.start : baryons.stop - rows.start] = joined
        here = (rows.start <= self._rows) & (self._rows < rows.stop)
        ids[self._rows[here] - rows.start] ^= self._numbers[here].astype(np.uint64) << _REPEAT_SHIFT
