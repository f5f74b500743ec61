"""Finds the candidates for subhaloes in hosts without any history, as peaks of phase-space density."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, Array, Bools, follow
from hbt_db.compute.chunks import in_chunks
from hbt_db.compute.jit import bare_kernel, inline
from hbt_db.compute.sorting import gather
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.spatial.phase_space.density import phase_space_field
from hbt_db.spatial.phase_space.kd_tree import build_forest
from hbt_db.spatial.phase_space.neighbours import NEIGHBOURS
from hbt_db.spatial.phase_space.peaks import Peaks, find_peaks

N_DENSEST = 10


class Candidates(NamedTuple):
    """In order of host and of falling mass, so that a parent comes first."""

    source_of: I32  # by particle: the candidate whose source it is in
    hosts: I64
    parents: I64  # the one that it is nested in, or -1 for a host's main body
    densest: I32  # (n, N_DENSEST) of its particles; -1 beyond the last


def find_candidates(
    positions: Array,
    velocities: Array,
    masses: Array,
    offsets: I64,
    *,
    softening: float,
    min_source: int,
    team: Team = SERIAL,
) -> Candidates:
    """Share out each host's particles among the prominent peaks of their density in phase space.

    Host h has the particles offsets[h]:offsets[h + 1]. Positions and `softening` are physical Mpc/h, in one
    piece across any periodic boundary. Velocities are km/s with the Hubble flow, and masses Msun/h. Ties are
    broken by the order of the particles.
    """
    count = offsets[-1]
    if positions.shape != (count, 3) or velocities.shape != (count, 3) or masses.shape != (count,):
        raise ValueError("Pass (n, 3) positions, (n, 3) velocities and n masses.")
    if np.diff(offsets).min() < NEIGHBOURS:
        raise ValueError(f"Pass hosts of at least {NEIGHBOURS} particles.")
    if not (np.isfinite(positions).all() and np.isfinite(velocities).all() and (masses > 0).all()):
        raise ValueError("Pass finite positions and velocities, and positive masses.")
    forest = build_forest(positions, offsets, team)
    peaks = find_peaks(phase_space_field(forest, velocities, masses, softening, team), forest.rows, team)
    del forest

    peak_of = np.empty(count, np.int32)
    _label_rows(team, count, peaks, peak_of)
    densest = np.full((peaks.peak_of.max() + 1, N_DENSEST), -1, np.int32)
    sizes = np.zeros(len(densest), np.int64)
    _count_particles(peaks, sizes, densest)
    hosts = np.searchsorted(offsets, densest[:, 0], side="right") - 1

    order = np.lexsort((-np.bincount(peak_of, masses), hosts))
    number_of, hosts = np.argsort(order), hosts[order]
    parents = np.full(len(order), -1)
    heirs = np.arange(len(order))
    _nest(number_of[peaks.saddles], np.searchsorted(hosts, hosts), sizes[order] >= min_source, parents, heirs)
    kept, candidate_of = np.unique(heirs, return_inverse=True)
    source_of = gather(candidate_of[number_of].astype(np.int32), peak_of, team)
    return Candidates(source_of, hosts[kept], follow(candidate_of, parents[kept]), densest[order[kept]])


@in_chunks
def _label_rows(start: int, stop: int, peaks: Peaks, peak_of: I32) -> None:
    for place in range(start, stop):
        peak_of[peaks.rows[place]] = peaks.peak_of[place]


@bare_kernel
def _count_particles(peaks: Peaks, sizes: I64, densest: I32) -> None:
    for place, peak in enumerate(peaks.peak_of):
        if sizes[peak] < N_DENSEST:
            densest[peak, sizes[peak]] = peaks.rows[place]
        sizes[peak] += 1


@inline
def _head(parents: I64, peak: int) -> int:
    while parents[peak] >= 0:
        peak = parents[peak]
    return peak


@bare_kernel
def _nest(saddles: I64, main_bodies: I64, is_large: Bools, parents: I64, heirs: I64) -> None:
    """Where two families of peaks meet, the lighter one's head is nested in the heavier one's."""
    for k in range(len(saddles)):
        first, second = _head(parents, saddles[k, 0]), _head(parents, saddles[k, 1])
        parents[max(first, second)] = min(first, second)
    for peak in range(len(parents)):
        if peak == main_bodies[peak]:
            continue
        if parents[peak] < 0:  # its region met no other
            parents[peak] = main_bodies[peak]
        if not is_large[peak]:  # too small to be a subhalo, so it is left to its parent
            heirs[peak] = heirs[parents[peak]]
