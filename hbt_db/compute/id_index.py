"""Finds particles by ID."""

import numpy as np

from hbt_db.compute.arrays import I32, U64, Array
from hbt_db.compute.jit import bare_kernel, inline
from hbt_db.compute.sorting import CHUNK, group_by
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.errors import HbtError

MISSING = -1
MAX_PARTICLES = 2**31 - 1  # rows are 32-bit
_DENSE_SPAN = 3  # IDs spread over at most this many times their count get a slot each
_SECTION_BITS = 16
_FIBONACCI = np.uint64(0x9E3779B97F4A7C15)


@inline
def hash_id(value: np.uint64, shift: int) -> np.uint64:
    return ((value ^ value >> np.uint64(32)) * _FIBONACCI) >> np.uint64(shift)


@bare_kernel
def _fill_direct(ids: U64, start: int, stop: int, lowest: np.uint64, table: I32) -> None:
    for row in range(np.uint64(start), np.uint64(stop)):
        table[ids[row] - lowest] = row + np.uint64(1)


@bare_kernel
def _find_direct(table: I32, lowest: np.uint64, wanted: U64, rows: I32) -> None:
    for i in range(len(wanted)):
        slot = wanted[i] - lowest  # wraps to a huge value below the lowest
        rows[i] = table[slot] - 1 if slot < np.uint64(len(table)) else MISSING


@inline
def _probe(table: I32, ids: U64, shift: int, section: int, value: np.uint64) -> np.uint64:
    """The slot that holds this ID or is to, which is sought within the section of its hash."""
    slot = hash_id(value, shift)
    inside = np.uint64(section - 1)
    while table[slot] and ids[np.uint64(table[slot] - 1)] != value:
        slot = slot & ~inside | (slot + np.uint64(1)) & inside
    return slot


@bare_kernel
def _find_sections(ids: U64, shift: int, sections: I32) -> None:
    for row in range(len(ids)):
        sections[row] = hash_id(ids[row], shift) >> np.uint64(_SECTION_BITS)


@bare_kernel
def _fill_hashed(ids: U64, rows: I32, shift: int, section: int, table: I32) -> None:
    for row in rows:
        table[_probe(table, ids, shift, section, ids[row])] = row + 1


@bare_kernel
def _find_hashed(table: I32, ids: U64, shift: int, section: int, wanted: U64, rows: I32) -> None:
    for i in range(len(wanted)):
        rows[i] = table[_probe(table, ids, shift, section, wanted[i])] - 1


def _hash_in_sections(ids: U64, shift: int, table: I32, team: Team) -> int:
    """Fill the table, each section on one thread. Returns the size of a section."""
    sections = np.empty(len(ids), np.int32)
    team.shared(lambda a, b: _find_sections(ids[a:b], shift, sections[a:b]), len(ids), CHUNK)
    section = min(len(table), 1 << _SECTION_BITS)
    rows, offsets = group_by(sections, len(table) // section, team)
    if np.diff(offsets).max() >= section:  # it might overflow, as when IDs repeat
        section, offsets = len(table), offsets[[0, -1]]

    def fill(first: int, last: int) -> None:
        _fill_hashed(ids, rows[offsets[first] : offsets[last]], shift, section, table)

    team.shared(fill, len(offsets) - 1, 1)
    return section


class IdIndex:
    """A table of row + 1 by ID: direct where IDs are dense, else hashed. It refuses repeated IDs."""

    def __init__(self, ids: U64, origin: str, team: Team = SERIAL, stride: int = 1) -> None:
        """With a `stride`, IDs are told apart by `id // stride`, which keeps a share of dense IDs dense."""
        if len(ids) > MAX_PARTICLES:
            raise HbtError(
                f"{origin}: {len(ids):,} particles are too many for one process ({MAX_PARTICLES:,}).\n"
                "Trace the run on Dask, with --workers or --scheduler."
            )
        self._stride = np.uint64(stride)
        given = ids
        self._ids = ids = self._keys(given)
        spans = team.shared(lambda a, b: (ids[a:b].min(), ids[a:b].max()), len(ids), CHUNK)
        extremes = np.array(spans or [(0, 0)], np.uint64)
        self._lowest, highest = np.uint64(extremes.min()), np.uint64(extremes.max())
        self._shift = 0
        if highest - self._lowest <= _DENSE_SPAN * len(ids):
            self._table = table = np.zeros(int(highest - self._lowest) + 1, np.int32)
            team.shared(lambda a, b: _fill_direct(ids, a, b, self._lowest, table), len(ids), CHUNK)
        else:
            bits = (2 * len(ids)).bit_length()
            self._table, self._shift = np.zeros(1 << bits, np.int32), 64 - bits
            self._section = _hash_in_sections(ids, self._shift, self._table, team)
        repeats = len(ids) - sum(
            team.shared(lambda a, b: np.count_nonzero(self._table[a:b]), len(self._table), CHUNK)
        )
        if repeats:
            example = given[self.rows(given) != np.arange(len(ids))].min()
            raise HbtError(
                f"{origin}: duplicate particle IDs ({repeats:,} repeats, the lowest being {example}).\n"
                "Tracing needs one ID per particle: check for a part copied twice, or IDs that overflowed. "
                "If only baryons repeat, --set ignore_types=0,4,5 traces the dark matter alone."
            )
        if not self._shift:
            self._ids = ids[:0].copy()  # a direct table has no more need of them

    def _keys(self, ids: Array) -> U64:
        keys = np.require(ids, np.uint64, ["C", "A", "W"])
        return keys if self._stride == 1 else keys // self._stride

    def rows(self, wanted: Array, team: Team = SERIAL) -> I32:
        """The row of each ID, or MISSING."""
        rows = np.empty(len(wanted), np.int32)

        def find(start: int, stop: int) -> None:
            keys = self._keys(wanted[start:stop])
            if self._shift:
                _find_hashed(self._table, self._ids, self._shift, self._section, keys, rows[start:stop])
            else:
                _find_direct(self._table, self._lowest, keys, rows[start:stop])

        team.over(find, len(wanted), CHUNK)
        return rows
