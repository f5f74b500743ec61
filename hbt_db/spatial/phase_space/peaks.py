"""Lowers a level through a density field, and notes the peaks that stand out where their regions meet."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, I64
from hbt_db.compute.jit import bare_kernel, inline


class Prominence(NamedTuple):
    """What a peak needs, above its saddle, not to be taken for shot noise."""

    particles: int
    height: float  # the mean of ln(density / saddle) over its n particles exceeds height + noise / sqrt(n)
    noise: float


class Peaks(NamedTuple):
    """A peak is named by its densest particle."""

    peak_of: I32  # by particle: the prominent peak on whose slopes it lies
    saddles: I32  # (n, 2): pairs of peaks whose regions meet, highest saddle first. They join all peaks


class _Regions(NamedTuple):
    """The connected parts of what lies above the level, as disjoint sets of peaks."""

    leader: I32
    size: I32
    log_density_sum: F64


def find_peaks(log_density: F32, links: I32, densest_first: I64, prominence: Prominence) -> Peaks:
    count = len(log_density)
    regions = _Regions(np.empty(count, np.int32), np.zeros(count, np.int32), np.zeros(count))
    peaks = Peaks(np.full(count, -1, np.int32), np.empty((count, 2), np.int32))
    n_saddles = _descend(log_density, links, densest_first, prominence, regions, peaks)
    return Peaks(peaks.peak_of, peaks.peak_of[peaks.saddles[:n_saddles]])


@inline
def _root(leader: I32, i: int) -> int:
    while leader[i] != i:
        leader[i] = leader[leader[i]]
        i = leader[i]
    return i


@bare_kernel
def _descend(
    log_density: F32, links: I32, densest_first: I64, prominence: Prominence, regions: _Regions, peaks: Peaks
) -> int:
    leader, size, log_density_sum = regions
    peak_of, saddles = peaks
    n_saddles = 0
    for i in densest_first:
        # The peaks of its two nearest denser neighbours: it climbs to the first, and may be a saddle.
        first = second = -1
        for k in range(links.shape[1]):
            peak = peak_of[links[i, k]]
            if first < 0:
                first = peak
            elif second < 0:
                second = peak
        if first < 0:
            first = i
            leader[i] = i
        peak_of[i] = first
        level = log_density[i]
        major = _root(leader, first)
        size[major] += 1
        log_density_sum[major] += level
        minor = major if second < 0 else _root(leader, second)
        if minor == major:
            continue

        major_excess = log_density_sum[major] - size[major] * np.float64(level)
        minor_excess = log_density_sum[minor] - size[minor] * np.float64(level)
        across = first
        if minor_excess > major_excess:
            major, minor = minor, major
            minor_excess = major_excess
            across = second
        needed = prominence.height * size[minor] + prominence.noise * np.sqrt(size[minor])
        if size[minor] >= prominence.particles and minor_excess > needed:
            saddles[n_saddles, 0] = major
            saddles[n_saddles, 1] = minor
            n_saddles += 1
        else:
            peak_of[minor] = across  # noise on the slope of the peak across the saddle
        leader[minor] = major
        size[major] += size[minor]
        log_density_sum[major] += log_density_sum[minor]

    # Regions that never met join the largest.
    largest = densest_first[0]
    for i in densest_first:
        if size[i] > size[largest]:
            largest = i
    for i in densest_first:
        if size[i] == 0 or leader[i] != i or i == largest:
            continue
        if size[i] >= prominence.particles:
            saddles[n_saddles, 0] = largest
            saddles[n_saddles, 1] = i
            n_saddles += 1
        else:
            peak_of[i] = largest
    for i in range(len(peak_of)):
        peak_of[i] = _root(peak_of, i)
    return n_saddles
