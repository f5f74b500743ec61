"""Sorting of 64-bit keys. Callers pack a tie-breaker into the low bits, so every method gives one order."""

from itertools import accumulate
from typing import Any

import numpy as np

from hbt_db.compute.arrays import I32, I64, U64, Array, offsets_of
from hbt_db.compute.jit import bare_kernel, inline, span, unsigned, with_serial_twin
from hbt_db.compute.threads import SERIAL, Team

_BUCKET_BITS = 12
_FEW = 12  # keys that a bucket may hold in any order
_WINDOW = 256  # keys that are put in their places at a time
LOW_HALF = np.uint64(0xFFFFFFFF)
CHUNK = 1 << 17  # elements per task in a threaded pass


def sort_scratch(count: int) -> U64:
    return np.empty(count + 2 * (count // _FEW + _FEW + 2) + (1 << _BUCKET_BITS) + 1, np.uint64)


@bare_kernel
def bit_length(value: int | np.uint64) -> int:
    bits, rest = 0, np.uint64(value)
    while rest:
        rest >>= np.uint64(1)
        bits += 1
    return bits


@inline
def float_key(value: Any) -> Any:
    """The high half of a key that sorts as the float does."""
    bits = np.uint64(np.float32(value).view(np.uint32))
    flip = np.uint64(0xFFFFFFFF) if bits >> np.uint64(31) else np.uint64(0x80000000)
    return (bits ^ flip) << np.uint64(32)


@inline
def key_float(key: int) -> Any:
    """The inverse of `float_key`."""
    bits = key >> unsigned(32)
    flip = unsigned(0x80000000) if bits >> unsigned(31) else unsigned(0xFFFFFFFF)
    return np.uint32(bits ^ flip).view(np.float32)


@inline
def find_sorted(values: Array, value: int) -> int:
    """The place of the last of some ascending values that is no greater; else 0."""
    place, count = unsigned(0), unsigned(len(values))
    while count > 1:
        half = count >> unsigned(1)
        place += half * unsigned(values[place + half] <= value)
        count -= half
    return int(np.int64(place))


@bare_kernel
def sort_by(items: Array, values: Array) -> None:
    """Shell's sort of some indices by `values[item]`, and then by item. It needs no room."""
    gap = len(items)
    while gap > 1:
        gap = (gap + 1) // 3
        for i in range(gap, len(items)):
            item, j = items[i], i
            while j >= gap and (values[items[j - gap]], items[j - gap]) > (values[item], item):
                items[j] = items[j - gap]
                j -= gap
            items[j] = item


@bare_kernel
def select(keys: U64, count: int, place: int, scratch: U64) -> int:
    """The key that sorting would put in this place. The keys must differ, and are overwritten."""
    while count > 1:  # narrow them down to the bin of a histogram that holds the place
        low = high = keys[0]
        for i in span(0, count):
            low, high = min(low, keys[i]), max(high, keys[i])
        n_bins = unsigned(min(512, count))
        shift = unsigned(0)
        while (high - low) >> shift >= n_bins:
            shift += unsigned(1)
        for b in range(n_bins):
            scratch[b] = 0
        for i in span(0, count):
            scratch[(keys[i] - low) >> shift] += unsigned(1)
        chosen = 0
        while place >= np.int64(scratch[chosen]):
            place -= int(np.int64(scratch[chosen]))
            chosen += 1
        kept = 0
        for i in span(0, count):
            key = keys[unsigned(kept)] = keys[i]
            kept += (key - low) >> shift == unsigned(chosen)
        count = kept
    return keys[0]


@inline
def _sort_nearby(keys: U64, count: int, padded: U64, places: U64) -> None:
    """Sort keys that are all within _FEW of their places, by counting who must pass whom. That vectorises."""
    for i in span(0, _FEW):
        padded[i], padded[unsigned(count + _FEW) + i] = 0, ~unsigned(0)
    for i in span(0, count):
        padded[unsigned(_FEW) + i] = keys[i]
    for first in range(0, count, _WINDOW):
        near, n = padded[first:], min(_WINDOW, count - first)
        for i in span(0, n):
            key, place = near[i + unsigned(_FEW)], i + unsigned(first)
            for step in range(1, _FEW):
                place += unsigned(near[i + unsigned(_FEW + step)] < key)
                place -= unsigned(near[i + unsigned(_FEW - step)] > key)
            places[i] = place
        for i in span(0, n):
            keys[places[i]] = near[i + unsigned(_FEW)]


@bare_kernel
def sort_keys(keys: U64, count: int, scratch: U64) -> None:
    """Sort keys[:count] by spreading each crowded range over buckets between its own extremes."""
    buckets = scratch[count + 2 * _FEW :]
    stack = buckets[(1 << _BUCKET_BITS) + 1 :]
    one = np.uint64(1)
    stack[0], stack[1] = 0, count
    depth = 2 if count > _FEW else 0
    while depth:
        depth -= 2
        start, stop = stack[depth], stack[depth + 1]
        low = high = keys[start]
        for i in range(start, stop):
            scratch[i] = keys[i]
            low, high = min(low, keys[i]), max(high, keys[i])
        if low == high:
            continue
        shift = np.uint64(max(0, bit_length(high - low) - min(_BUCKET_BITS, bit_length(stop - start))))
        used = ((high - low) >> shift) + one
        for b in range(used):
            buckets[b] = 0
        for i in range(start, stop):
            buckets[(keys[i] - low) >> shift] += one
        place = start
        for b in range(used):
            size, buckets[b] = buckets[b], place
            if size > _FEW:
                stack[depth], stack[depth + 1] = place, place + size
                depth += 2
            place += size
        for i in range(start, stop):
            bucket = (scratch[i] - low) >> shift
            keys[buckets[bucket]] = scratch[i]
            buckets[bucket] += one
    _sort_nearby(keys, count, scratch, buckets)


def sort_in_place(keys: U64, team: Team) -> None:
    """Sort many keys: halve about medians until each thread has a share, then sort the shares."""
    shares = [keys]
    while len(shares) < team.size and len(shares[0]) > CHUNK:
        team.map(lambda share: share.partition(len(share) // 2), shares)
        shares = [half for share in shares for half in np.split(share, [len(share) // 2])]
    team.map(lambda share: share.sort(), shares)


def _sort_on_one_thread(team: None, keys: U64, count: int, scratch: U64) -> None:
    sort_keys(keys, count, scratch)


@with_serial_twin(_sort_on_one_thread)
def sort(team: Team | None, keys: U64, count: int, scratch: U64) -> None:
    """Sort keys[:count], from a kernel or from Python."""
    sort_in_place(keys[:count], team or SERIAL)


@bare_kernel
def _count(labels: I32, start: int, stop: int, counts: I64) -> None:
    run, last = 0, -1  # counting by runs avoids a chain of loads and stores on sorted input
    for i in range(start, stop):
        label = labels[np.uint64(i)]
        if label != last:
            if last >= 0:
                counts[last] += run
            run, last = 0, label
        run += 1
    if last >= 0:
        counts[last] += run


@bare_kernel
def _place(labels: I32, start: int, stop: int, cursors: I64, order: I32) -> None:
    place, last = 0, -1  # by runs, as in `_count`
    for i in range(start, stop):
        label = labels[np.uint64(i)]
        if label < 0:
            continue
        if label != last:
            if last >= 0:
                cursors[last] = place
            place, last = cursors[np.uint64(label)], label
        order[np.uint64(place)] = i
        place += 1


def _shares(count: int, n_labels: int, team: Team) -> list[tuple[int, int]]:
    """Each has a counter for every label, and these must take less room than the labels do."""
    parts = max(1, min(team.size, count // max(CHUNK, 2 * n_labels)))
    return [(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


def _count_by_share(labels: I32, n_labels: int, team: Team) -> Array:
    shares = _shares(len(labels), n_labels, team)
    counts = np.zeros((len(shares), n_labels), np.int64)
    team.map(lambda k: _count(labels, *shares[k], counts[k]), range(len(shares)))
    return counts


def count_labels(labels: I32, n_labels: int, team: Team) -> I64:
    return _count_by_share(labels, n_labels, team).sum(axis=0)


def group_by(labels: I32, n_labels: int, team: Team) -> tuple[I32, I64]:
    """Indices in stable order of label, without those labelled -1, and each label's offset."""
    shares, counts = _shares(len(labels), n_labels, team), _count_by_share(labels, n_labels, team)
    offsets = offsets_of(counts.sum(axis=0))
    cursors = list(accumulate(counts[:-1], initial=offsets[:-1].copy()))
    order = np.empty(offsets[-1], np.int32)
    team.map(lambda k: _place(labels, *shares[k], cursors[k], order), range(len(shares)))
    return order, offsets


@bare_kernel
def _copy_rows(words: Array, index: I32, result: Array) -> None:
    width = words.shape[1]
    if width > 3:
        for i in range(len(index)):
            for k in range(width):
                result[i, k] = words[np.uint64(index[i]), k]
        return
    for i in range(len(index)):  # the usual widths, without the cost of setting up a loop for each row
        row = np.uint64(index[i])
        result[i, 0], result[i, width >> 1] = words[row, 0], words[row, width >> 1]
        result[i, width - 1] = words[row, width - 1]


def gather(values: Array, index: I32, team: Team) -> Array:
    """`values[index]` for indices known to be valid, on several threads if there are many."""
    if values.itemsize % 4 or not (len(index) and values.flags.carray):
        return values.take(index, axis=0)
    result = np.empty((len(index), *values.shape[1:]), values.dtype)
    words, copies = (each.view(np.uint32).reshape(len(each), -1) for each in (values, result))
    team.shared(lambda a, b: _copy_rows(words, index[a:b], copies[a:b]), len(index), CHUNK)
    return result
