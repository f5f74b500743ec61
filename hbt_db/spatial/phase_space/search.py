"""Finds the candidates for subhaloes in a host without any history, as peaks of phase-space density."""

import numpy as np
from numba.extending import register_jitable

from hbt_db.compute.arrays import F32, I32, I64, U64, Records, record
from hbt_db.compute.chunks import Helpers, in_chunks
from hbt_db.compute.jit import inline, kernel
from hbt_db.compute.sorting import LOW_HALF, sort_by
from hbt_db.spatial.gravity.layout import MASS
from hbt_db.spatial.phase_space.density import LINKS, Field, measure_field
from hbt_db.spatial.phase_space.neighbours import prepare_search
from hbt_db.spatial.phase_space.peaks import Peaks, find_peaks

N_DENSEST = 10
# In order of falling mass, so that a parent comes first. The first is the main body.
PEAK = record(parent="i4", densest=("i4", N_DENSEST), n_densest="i4", owner="i4")  # the last is the caller's


@inline
def _head(parents: I64, peak: int) -> int:
    while parents[peak] >= 0:
        peak = parents[peak]
    return peak


@kernel
def _nest(peaks: Peaks, block: F32, labels: I32, min_source: int, found: Records) -> tuple[int, I64]:
    """Returns how many peaks are large enough to be found, and which of them has each summit."""
    sizes, lightness = np.zeros(len(peaks.peak_of), np.int64), np.zeros(len(peaks.peak_of))
    for place, summit in enumerate(peaks.summit_of):
        sizes[peaks.peak_of[summit]] += 1
        lightness[peaks.peak_of[summit]] -= block[MASS, peaks.keys[place] & LOW_HALF]

    # Where two families of peaks meet, the lighter one's head is nested in the heavier one's.
    parents = np.full(len(sizes), -1)
    for first, second in peaks.saddles:
        heavy, light = _head(parents, peaks.peak_of[first]), _head(parents, peaks.peak_of[second])
        if (lightness[light], light) < (lightness[heavy], heavy):
            heavy, light = light, heavy
        parents[light] = heavy

    heaviest_first = np.flatnonzero(sizes)
    sort_by(heaviest_first, lightness)
    heirs, count = np.zeros(len(sizes), np.int64), 0
    for peak in heaviest_first:
        heirs[peak] = parent = heirs[parents[peak]] if parents[peak] >= 0 else 0  # its region met no other
        if count == 0 or sizes[peak] >= min_source:  # one that is too small is left to its parent
            found[count].parent, found[count].n_densest = parent if count else -1, 0
            heirs[peak] = count
            count += 1
        else:
            sizes[peak] = 0
    for place, summit in enumerate(peaks.summit_of):
        peak = found[heirs[peaks.peak_of[summit]]]
        if peak.n_densest < N_DENSEST and sizes[peaks.peak_of[summit]]:
            peak.densest[peak.n_densest] = labels[peaks.keys[place] & LOW_HALF]
            peak.n_densest += 1
    return count, heirs


@in_chunks
def _share_out(start: int, stop: int, peaks: Peaks, heirs: I64, labels: I32, peak_of: I32) -> None:
    for place in range(start, stop):
        peak_of[labels[peaks.keys[place] & LOW_HALF]] = heirs[peaks.peak_of[peaks.summit_of[place]]]


@register_jitable
def search_block(
    team: Helpers,
    block: F32,
    labels: I32,
    softening: float,
    min_source: int,
    sorting: tuple[U64, U64],
    peak_of: I32,
    found: Records,
) -> int:
    """Share out the particles among the prominent peaks of their density, and return how many those are.

    The block is in Hilbert order, with at least NEIGHBOURS particles. Each is known by its label in `found`,
    which is room for a PEAK per `min_source` particles and one more, and in `peak_of`.
    """
    count = len(labels)
    field = Field(np.empty(count, np.float32), np.empty((count, LINKS), np.int32))
    measure_field(team, count, prepare_search(team, block, count), softening, field)
    peaks = find_peaks(team, field, *sorting)
    n_found, heirs = _nest(peaks, block, labels, min_source, found)
    _share_out(team, count, peaks, heirs, labels, peak_of)
    return n_found
