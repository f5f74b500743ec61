"""Finds particles by ID, wherever they were read. Each worker answers for its part of the IDs.

An ID's lowest bits choose its part, and the rest are its key. Dense IDs give dense keys, which `IdIndex`
looks up directly, and the part is scrambled by the key, so that IDs with a common stride still spread evenly.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, U64, Array, offsets_of
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.sorting import gather
from hbt_db.engine.hosts import host_numbers
from hbt_db.engine.route import ABSENT
from hbt_db.errors import HbtError
from hbt_db.pipeline.cluster.slices import Spread
from hbt_db.pipeline.cluster.station import Station

_SCRAMBLE = np.uint64(0xD6E8FEB86659FD93)


class Dealt(NamedTuple):
    """Some IDs in order of part. An ID's place is its position in this order."""

    keys: Array
    order: I32
    offsets: I64

    def span(self, part: int) -> slice:
        return slice(self.offsets[part], self.offsets[part + 1])


class Whereabouts(NamedTuple):
    hosts: I32  # or ABSENT
    slices: I32  # -1 if absent
    places: I32  # among the slice's dealt IDs


class _Part(NamedTuple):
    by_key: IdIndex
    hosts: I32
    offsets: I64  # by slice
    first_places: I64


@bare_kernel
def _choose_parts(ids: U64, n_parts: np.uint64, low_bits: np.uint64, parts: I32) -> np.uint64:
    half, all_bits = np.uint64(32), np.uint64(0)
    for i in range(len(ids)):
        key = ids[i] >> low_bits
        part = ids[i] - (key << low_bits) + (((key ^ key >> half) * _SCRAMBLE >> half) * n_parts >> half)
        parts[i], all_bits = part - n_parts * np.uint64(part >= n_parts), all_bits | key
    return all_bits


@bare_kernel
def _deal(ids: U64, low_bits: np.uint64, parts: I32, offsets: I64, keys: Array, order: I32) -> None:
    """`offsets` starts as zeros, and has one to spare."""
    for i in range(len(ids)):
        offsets[np.uint64(parts[i] + 2)] += 1
    for part in range(2, len(offsets)):
        offsets[part] += offsets[part - 1]
    for i in range(len(ids)):
        cursor = np.uint64(parts[i] + 1)
        place = np.uint64(offsets[cursor])
        keys[place], order[place], offsets[cursor] = ids[i] >> low_bits, i, place + np.uint64(1)


def deal(ids: U64, n_parts: int) -> Dealt:
    ids = np.require(ids, requirements=["C", "A", "W"])
    parts, low_bits = np.empty(len(ids), np.int32), np.uint64(n_parts.bit_length() - 1)
    kind = np.uint32 if _choose_parts(ids, np.uint64(n_parts), low_bits, parts) < 2**32 else np.uint64
    keys, order, offsets = np.empty(len(ids), kind), np.empty_like(parts), np.zeros(n_parts + 2, np.int64)
    _deal(ids, low_bits, parts, offsets, keys, order)
    return Dealt(keys, order, offsets[:-1])


def deal_slice(station: Station, number: int, n_parts: int) -> None:
    particles = station.held["slice", number]
    dealt = deal(particles.ids, n_parts)
    labels = gather(particles.groups, dealt.order, station.team)
    station.held["order", number] = dealt.order
    station.held["entries", number] = {
        part: (dealt.keys[span], labels[span], span.start)
        for part, span in enumerate(map(dealt.span, range(n_parts)))
    }


def _hand_over(station: Station, number: int, part: int) -> tuple[Array, Array, int]:
    return station.held["entries", number].pop(part)


def _id_at(station: Station, number: int, place: int) -> int:
    return int(station.held["slice", number].ids[station.held["order", number][place]])


def build_part(station: Station, spread: Spread, part: int, host_ids: I64, origin: str) -> None:
    keys, labels, first_places = zip(
        *station.ask(_hand_over, spread.to_all(spread.number, part)), strict=True
    )
    offsets = offsets_of(np.array([len(each) for each in keys]))
    all_keys = np.concatenate(keys, dtype=np.uint64)
    hosts = host_numbers(np.concatenate(labels), host_ids, station.team)
    del keys, labels
    try:
        index = IdIndex(all_keys, origin, station.team)
    except HbtError:  # which speaks of keys, and of this part alone
        order = np.argsort(all_keys)
        row = order[np.flatnonzero(all_keys[order[1:]] == all_keys[order[:-1]])[0]]
        k = int(np.searchsorted(offsets, row, side="right")) - 1
        [example] = station.ask(
            _id_at, [(spread.workers[k], (spread.number, first_places[k] + row - offsets[k]))]
        )
        raise HbtError(
            f"{origin}: duplicate particle IDs, such as {example}.\n"
            "Tracing needs one ID per particle: check for a part copied twice, or IDs that overflowed."
        ) from None
    station.held["directory", spread.number] = _Part(index, hosts, offsets, np.array(first_places))


@bare_kernel
def _describe(rows: I32, hosts: I32, offsets: I64, first_places: I64, found: I32) -> None:
    for i in range(len(rows)):
        row, low, size = rows[i], 0, len(first_places)
        while size > 1:
            low += (size >> 1) * (offsets[low + (size >> 1)] <= row)
            size -= size >> 1
        if row >= 0:
            found[0, i], found[1, i], found[2, i] = hosts[row], low, first_places[low] + row - offsets[low]
        else:
            found[0, i], found[1, i], found[2, i] = ABSENT, -1, -1


def _look_up(station: Station, number: int, keys: Array) -> I32:
    part, found = station.held["directory", number], np.empty((3, len(keys)), np.int32)
    _describe(part.by_key.rows(keys), part.hosts, part.offsets, part.first_places, found)
    return found


@bare_kernel
def _restore_order(answers: I32, order: I32, found: I32) -> None:
    for i in range(len(order)):
        at = np.uint64(order[i])
        found[0, at], found[1, at], found[2, at] = answers[0, i], answers[1, i], answers[2, i]


def locate(station: Station, spread: Spread, ids: U64) -> Whereabouts:
    dealt, found = deal(ids, len(spread.workers)), np.empty((3, len(ids)), np.int32)
    spans = {
        spread.workers[part]: dealt.span(part) for part in np.flatnonzero(np.diff(dealt.offsets)).tolist()
    }
    answers = station.ask(_look_up, ((to, (spread.number, dealt.keys[span])) for to, span in spans.items()))
    for span, answer in zip(spans.values(), answers, strict=True):
        _restore_order(np.require(answer, requirements=["C", "A", "W"]), dealt.order[span], found)
    return Whereabouts(*found)
