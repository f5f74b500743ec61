"""Lowers a level through a density field, and notes the peaks that stand out where their regions meet.

Particles are known here by their place in the order of falling density. Only the descent itself is serial.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from hbt_db.compute.arrays import I32, U64
from hbt_db.compute.chunks import Helpers, in_chunks
from hbt_db.compute.jit import inline, kernel
from hbt_db.compute.sorting import LOW_HALF, float_key, key_float, sort
from hbt_db.spatial.phase_space.density import Field

# A peak is not taken for shot noise if it has n >= FEWEST particles above its saddle, and their mean of
# ln(density / saddle) exceeds HEIGHT + NOISE / sqrt(n). Unbinding removes the noise that still passes.
FEWEST, HEIGHT, NOISE = 8, 0.3, 1.6


class Peaks(NamedTuple):
    """The prominent ones among the summits, which are numbered by falling density."""

    keys: U64  # by place, with the particle in the low half
    summit_of: I32  # by place: the one that it climbs to
    peak_of: I32  # by summit: the one on whose slope it is noise, or itself
    saddles: I32  # (n, 2): pairs of summits whose regions meet, highest saddle first


@in_chunks
def _density_keys(start: int, stop: int, field: Field, keys: U64) -> None:
    for i in range(start, stop):
        keys[i] = float_key(-field.log_density[i]) | np.uint64(i)


@in_chunks
def _note_places(start: int, stop: int, keys: U64, place_of: I32) -> None:
    for place in range(start, stop):
        place_of[keys[place] & LOW_HALF] = place


@in_chunks
def _find_slopes(start: int, stop: int, field: Field, place_of: I32, denser: I32) -> None:
    """By place, those of its two nearest denser neighbours, or -1."""
    for i in range(start, stop):
        place, count = place_of[i], 0
        denser[place, 0] = denser[place, 1] = -1
        for j in field.links[i]:
            if count < 2 and place_of[j] < place:
                denser[place, count] = place_of[j]
                count += 1


@inline
def _root(leader: I32, i: int) -> int:
    while leader[i] != i:
        leader[i] = leader[leader[i]]
        i = leader[i]
    return i


@kernel
def _descend(keys: U64, denser: I32) -> Peaks:
    """Each particle climbs to the summit of its nearest denser neighbour, and may be a saddle.

    The regions above the level are disjoint sets of summits, each with its leader.
    """
    count = 0
    for place in range(len(keys)):
        count += denser[place, 0] < 0
    leader, peak_of = np.arange(count, dtype=np.int32), np.arange(count, dtype=np.int32)
    size, log_density_sum = np.zeros(count), np.zeros(count)
    summit_of, saddles = np.empty(len(keys), np.int32), np.empty((count, 2), np.int32)
    n_summits = n_saddles = 0
    for place in range(len(keys)):
        nearest, second = denser[place, 0], denser[place, 1]
        summit_of[place] = summit_of[nearest] if nearest >= 0 else n_summits
        n_summits += nearest < 0
        level = -np.float64(key_float(keys[place]))
        major = _root(leader, summit_of[place])
        size[major] += 1
        log_density_sum[major] += level
        minor = major if second < 0 else _root(leader, summit_of[second])
        if minor == major:
            continue

        major_excess = log_density_sum[major] - size[major] * level
        minor_excess = log_density_sum[minor] - size[minor] * level
        across = summit_of[place]
        if minor_excess > major_excess:
            major, minor = minor, major
            minor_excess = major_excess
            across = summit_of[second]
        if size[minor] >= FEWEST and minor_excess > HEIGHT * size[minor] + NOISE * np.sqrt(size[minor]):
            saddles[n_saddles, 0], saddles[n_saddles, 1] = major, minor
            n_saddles += 1
        else:
            peak_of[minor] = across
        leader[minor] = major
        size[major] += size[minor]
        log_density_sum[major] += log_density_sum[minor]

    for summit in range(count):
        peak_of[summit] = _root(peak_of, summit)
    return Peaks(keys, summit_of, peak_of, saddles[:n_saddles])


@register_jitable
def find_peaks(team: Helpers, field: Field, keys: U64, spare_keys: U64) -> Peaks:
    count = len(field.links)
    _density_keys(team, count, field, keys)
    sort(team, keys, count, spare_keys)
    place_of, denser = np.empty(count, np.int32), np.empty((count, 2), np.int32)
    _note_places(team, count, keys, place_of)
    _find_slopes(team, count, field, place_of, denser)
    return _descend(keys[:count], denser)
