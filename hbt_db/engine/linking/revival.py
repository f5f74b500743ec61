"""A disrupted track resumes when a newborn binds more than half of its votes."""

import numpy as np

from hbt_db.compute.arrays import Records, first_of_each
from hbt_db.engine.linking.overlaps import Overlaps
from hbt_db.engine.linking.ties import Ties
from hbt_db.engine.linking.votes import Votes
from hbt_db.engine.state import ALIVE, DISRUPTED, VOTE_WEIGHTS

REVIVAL_SHARE = 0.5


def revive(tracks: Records, ties: Ties, votes: Votes, overlaps: Overlaps) -> None:
    """Tie the tracks that revive to their subhaloes. Where several could, the one with most votes does."""
    all_votes = np.cumsum(VOTE_WEIGHTS)[tracks["n_voters"][votes.tracks] - 1]
    has_majority = votes.weights > REVIVAL_SHARE * all_votes
    eligible = (
        has_majority & (ties.statuses[votes.tracks] == DISRUPTED) & (ties.predecessors[votes.subhaloes] < 0)
    )
    old, new, weights = votes.tracks[eligible], votes.subhaloes[eligible], votes.weights[eligible]
    best = first_of_each(new, -weights, -overlaps.shared(old, new))
    ties.predecessors[new[best]] = old[best]
    ties.successors[old[best]] = new[best]
    ties.statuses[old[best]] = ALIVE
