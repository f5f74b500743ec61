"""Finds the candidates for subhaloes in one host without any history, as peaks of phase-space density."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, Array
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.spatial.kd_tree import build_kd_tree
from hbt_db.spatial.phase_space.density import phase_space_field
from hbt_db.spatial.phase_space.neighbours import NEIGHBOURS
from hbt_db.spatial.phase_space.peaks import Peaks, Prominence, find_peaks

PROMINENCE = Prominence(particles=8, height=0.3, noise=3.2)


class Candidates(NamedTuple):
    """Candidate 0 is the host's main body. They are numbered by falling mass, so a parent comes first."""

    source_of: I32  # by particle: the candidate whose source it is in
    parents: I64  # by candidate: the one that it is nested in, or -1 for the main body


def find_candidates(
    positions: Array,
    velocities: Array,
    masses: Array,
    *,
    softening: float,
    min_source: int,
    team: Team = SERIAL,
) -> Candidates:
    """Share out a host's particles among the prominent peaks of their density in phase space.

    Positions and `softening` are physical Mpc/h, in one piece across any periodic boundary. Velocities are
    km/s with the Hubble flow, and masses Msun/h. Ties are broken by the order of the particles.
    """
    count = len(positions)
    if positions.shape != (count, 3) or velocities.shape != (count, 3) or masses.shape != (count,):
        raise ValueError("Pass (n, 3) positions, (n, 3) velocities and n masses.")
    if not (np.isfinite(positions).all() and np.isfinite(velocities).all() and (masses > 0).all()):
        raise ValueError("Pass finite positions and velocities, and positive masses.")
    source_of = np.zeros(count, np.int32)
    if count < max(NEIGHBOURS, 2 * min_source):
        return Candidates(source_of, np.array([-1]))

    tree = build_kd_tree(positions, team)
    field = phase_space_field(tree, velocities, masses, softening, team)
    densest_first = _densest_first(field.log_density, tree.rows)
    peaks = find_peaks(field.log_density, field.links, densest_first, PROMINENCE)
    if not len(peaks.saddles):
        return Candidates(source_of, np.array([-1]))

    # From here on particles are in the input's order, so that sums and ties do not depend on the tree.
    peak_of = np.empty(count, np.int32)
    peak_of[tree.rows] = tree.rows[peaks.peak_of]
    return _nest(Peaks(peak_of, tree.rows[peaks.saddles].astype(np.int32)), masses, min_source)


def _densest_first(log_density: Array, rows: I64) -> I64:
    """The order of falling density, with ties by row. Packed keys sort several times faster than indices."""
    height = (log_density.max() - log_density).view(np.int32)  # floats above zero sort as their bits do
    keys = np.sort((height.astype(np.int64) << 32) | rows)
    place_of_row = np.empty_like(rows)
    place_of_row[rows] = np.arange(len(rows))
    return place_of_row[keys & 0xFFFFFFFF]


def _nest(peaks: Peaks, masses: Array, min_source: int) -> Candidates:
    """Where two families of peaks meet, the lighter one's head is nested in the heavier one's."""
    names = np.unique(peaks.saddles)
    heaviest_first = np.argsort(-np.bincount(peaks.peak_of, masses)[names], kind="stable")
    number_of = np.empty(len(masses), np.int32)
    number_of[names[heaviest_first]] = np.arange(len(names))
    source_of = number_of[peaks.peak_of]

    parents = np.full(len(names), -1)
    for pair in number_of[peaks.saddles].tolist():
        heavier, lighter = sorted(_head(parents, peak) for peak in pair)
        parents[lighter] = heavier

    # A source too small to be a subhalo is left to its parent.
    is_kept = np.bincount(source_of) >= min_source
    is_kept[0] = True
    candidate_of = np.cumsum(is_kept, dtype=np.int32) - 1
    for peak in np.flatnonzero(~is_kept):
        candidate_of[peak] = candidate_of[parents[peak]]
    return Candidates(candidate_of[source_of], np.append(-1, candidate_of[parents[is_kept][1:]]))


def _head(parents: I64, peak: int) -> int:
    while parents[peak] >= 0:
        peak = parents[peak]
    return peak
