"""Lowers a level through a density field, and notes the peaks that stand out where their regions meet.

Particles are known here by their place in the order of falling density. Only the descent itself is serial.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, I64, U64
from hbt_db.compute.chunks import in_chunks
from hbt_db.compute.jit import bare_kernel, inline
from hbt_db.compute.sorting import LOW_HALF, float_key, gather, sort_in_place
from hbt_db.compute.threads import Team
from hbt_db.spatial.phase_space.density import Field

# A peak is not taken for shot noise if it has n >= FEWEST particles above its saddle, and their mean of
# ln(density / saddle) exceeds HEIGHT + NOISE / sqrt(n). Unbinding removes the noise that still passes.
FEWEST, HEIGHT, NOISE = 8, 0.3, 1.6


class Peaks(NamedTuple):
    """The prominent ones, numbered by falling density."""

    rows: I32  # the particles, densest first
    peak_of: I32  # for each of those, the peak on whose slopes it lies
    saddles: I32  # (n, 2): pairs of peaks whose regions meet, highest saddle first


class _Slopes(NamedTuple):
    """By place."""

    log_density: F32
    denser: I32  # (n, 2): the places of its two nearest denser neighbours, or -1


class _Regions(NamedTuple):
    """The connected parts of what lies above the level, as disjoint sets of summits."""

    leader: I32
    size: I32
    log_density_sum: F64
    absorbed_by: I32  # the summit on whose slope this one is noise; itself if it is prominent


@in_chunks
def _density_keys(start: int, stop: int, log_density: F32, rows: I64, keys: U64) -> None:
    for i in range(start, stop):
        keys[i] = float_key(-log_density[i]) | np.uint64(rows[i])


@in_chunks
def _note_places(start: int, stop: int, keys: U64, densest_first: I32, place_of_row: I32) -> None:
    for place in range(start, stop):
        densest_first[place] = keys[place] & LOW_HALF
        place_of_row[densest_first[place]] = place


@in_chunks
def _find_slopes(start: int, stop: int, field: Field, rows: I64, place_of_row: I32, slopes: _Slopes) -> None:
    for i in range(start, stop):
        place = place_of_row[rows[i]]
        slopes.log_density[place] = field.log_density[i]
        slopes.denser[place, 0] = slopes.denser[place, 1] = -1
        count = 0
        for j in field.links[i]:
            if count < 2 and place_of_row[rows[j]] < place:
                slopes.denser[place, count] = place_of_row[rows[j]]
                count += 1


@inline
def _root(leader: I32, i: int) -> int:
    while leader[i] != i:
        leader[i] = leader[leader[i]]
        i = leader[i]
    return i


@bare_kernel
def _descend(slopes: _Slopes, regions: _Regions, summit_of: I32, saddles: I32) -> int:
    """Each particle climbs to the summit of its nearest denser neighbour, and may be a saddle."""
    leader, size, log_density_sum, absorbed_by = regions
    n_summits = n_saddles = 0
    for place in range(len(summit_of)):
        nearest, second = slopes.denser[place, 0], slopes.denser[place, 1]
        summit_of[place] = summit_of[nearest] if nearest >= 0 else n_summits
        n_summits += nearest < 0
        level = np.float64(slopes.log_density[place])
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
            saddles[n_saddles, 0] = major
            saddles[n_saddles, 1] = minor
            n_saddles += 1
        else:
            absorbed_by[minor] = across
        leader[minor] = major
        size[major] += size[minor]
        log_density_sum[major] += log_density_sum[minor]

    for summit in range(n_summits):
        absorbed_by[summit] = _root(absorbed_by, summit)
    return n_saddles


def find_peaks(field: Field, rows: I64, team: Team) -> Peaks:
    """`rows` are those of the field's particles in the input, and break ties."""
    count = len(rows)
    keys = np.empty(count, np.uint64)
    _density_keys(team, count, field.log_density, rows, keys)
    sort_in_place(keys, team)
    densest_first, place_of_row, summit_of = (np.empty(count, np.int32) for _ in range(3))
    _note_places(team, count, keys, densest_first, place_of_row)
    slopes = _Slopes(np.empty(count, np.float32), np.empty((count, 2), np.int32))
    _find_slopes(team, count, field, rows, place_of_row, slopes)

    summits = np.arange(np.count_nonzero(slopes.denser[:, 0] < 0), dtype=np.int32)
    regions = _Regions(summits.copy(), np.zeros_like(summits), np.zeros(len(summits)), summits.copy())
    saddles = np.empty((len(summits), 2), np.int32)
    saddles = saddles[: _descend(slopes, regions, summit_of, saddles)]
    peak_of_summit = (np.cumsum(regions.absorbed_by == summits, dtype=np.int32) - 1)[regions.absorbed_by]
    return Peaks(densest_first, gather(peak_of_summit, summit_of, team), peak_of_summit[saddles])
