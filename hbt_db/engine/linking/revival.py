"""A disrupted track resumes when a newborn binds more than half of its votes."""

import numpy as np

from hbt_db.compute.arrays import I64, Bools, Records, first_of_each
from hbt_db.engine.linking.overlaps import Overlaps
from hbt_db.engine.linking.votes import Votes
from hbt_db.engine.state import VOTE_WEIGHTS

REVIVAL_SHARE = 0.5


def find_revivals(
    tracks: Records, is_disrupted: Bools, is_newborn: Bools, votes: Votes, overlaps: Overlaps
) -> tuple[I64, I64]:
    """The tracks that revive, and the subhalo of each. Where several could, the one with most votes does."""
    all_votes = np.cumsum(VOTE_WEIGHTS)[tracks["n_voters"][votes.tracks] - 1]
    has_majority = votes.weights > REVIVAL_SHARE * all_votes
    eligible = has_majority & is_disrupted[votes.tracks] & is_newborn[votes.subhaloes]
    old, new, weights = votes.tracks[eligible], votes.subhaloes[eligible], votes.weights[eligible]
    best = first_of_each(new, -weights, -overlaps.shared(old, new))
    return old[best], new[best]
