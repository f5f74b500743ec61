"""What a disrupted subhalo merges into (section 2.3), and what a newborn has split from (appendix C1)."""

import numpy as np

from hbt_db.compute.arrays import I64, Bools, Records, first_of_each, follow
from hbt_db.engine.linking.overlaps import Overlaps
from hbt_db.engine.linking.votes import Votes


def descendants_by_vote(is_dying: Bools, votes: Votes, overlaps: Overlaps) -> I64:
    """By track: the subhalo that binds most of its voters, else most of its other particles, if any does."""
    descendants = np.full(len(is_dying), -1)
    shared = np.flatnonzero(is_dying[overlaps.tracks] & (overlaps.n_shared > 0))
    most = shared[first_of_each(overlaps.tracks[shared], -overlaps.n_shared[shared])]
    descendants[overlaps.tracks[most]] = overlaps.subhaloes[most]

    cast = is_dying[votes.tracks]
    old, new = votes.tracks[cast], votes.subhaloes[cast]
    best = first_of_each(old, -votes.weights[cast], -overlaps.shared(old, new))
    descendants[old[best]] = new[best]
    return descendants


def descendants_by_majority(is_dying: Bools, tracks: Records, is_newborn: Bools, overlaps: Overlaps) -> I64:
    """By track: the subhalo that has accreted the majority of its particles, as in the paper.

    A newborn that is made of them has accreted nothing: it is the same halo, found again.
    """
    has_majority = 2 * overlaps.n_shared > tracks["n_bound"][overlaps.tracks]
    merges = has_majority & is_dying[overlaps.tracks] & ~is_newborn[overlaps.subhaloes]
    descendants = np.full(len(tracks), -1)
    descendants[overlaps.tracks[merges]] = overlaps.subhaloes[merges]
    return descendants


def find_origins(
    subhaloes: Records, is_newborn: Bools, descendants: I64, overlaps: Overlaps, min_source: int
) -> I64:
    """By subhalo, the track that it is a splinter of.

    A group's own newborn counts as one if it has NSrcMin particles of a source, and binds some that
    were bound.
    """
    origins = np.where(is_newborn & subhaloes["is_splinter"], subhaloes["track"], -1).astype(np.int64)
    unexplained = is_newborn & (origins < 0) & (subhaloes["rank"] == 0)
    eligible = unexplained[overlaps.subhaloes] & (overlaps.n_source >= min_source) & (overlaps.n_shared > 0)
    old, new = overlaps.tracks[eligible], overlaps.subhaloes[eligible]
    best = first_of_each(new, -overlaps.n_shared[eligible])
    origins[new[best]] = old[best]
    is_merger_already = follow(descendants, origins) == np.arange(len(origins))
    return np.where(is_merger_already, -1, origins)
