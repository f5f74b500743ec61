"""Which hosts each track is followed about, from one snapshot to the next."""

import numpy as np

from hbt_db.compute.arrays import I64, Array, Bools
from hbt_db.measure.orbits.bodies import Space, rows_of
from hbt_db.measure.orbits.legs import lengths
from hbt_db.model.periodic import separation
from hbt_db.spatial.nesting import inside_heavier

_FARTHEST_BACKSPLASH = 4.0  # in R200m: beyond turnaround, where the former host no longer rules

Pairs = I64  # a row of two track IDs for each: the track's, and its host's


def memberships(bodies: Array, space: Space) -> Pairs:
    """Each track with the central of its FoF group, and with any heavier central whose R200m holds it."""
    ids = bodies["track_id"]
    inside = inside_heavier(bodies["position"], bodies["r200m"], np.nan_to_num(bodies["m_bound"]), space.box)
    in_groups = np.column_stack([ids, bodies["central_id"]])[bodies["central_id"] != ids]
    return _union(in_groups, ids[np.column_stack(inside)])


def pairs_to_follow(
    start: Array, end: Array, members: tuple[Pairs, Pairs], followed: Pairs, space: Space
) -> Pairs:
    """Those that are members at either snapshot. A track with no host is followed about those it has left."""
    earlier, later = members
    # When a central and its satellite swap places, the later roles count.
    present = _union(later, earlier[~is_among(earlier, later[:, ::-1])])
    left = _usable(followed[~np.isin(followed[:, 0], present[:, 0])], start, end)
    return np.concatenate([_usable(present, start, end), _still_near(left, end, space)])


def is_among(pairs: Pairs, others: Pairs) -> Bools:
    base = max(pairs.max(initial=0), others.max(initial=0)) + 1
    return np.isin(pairs @ [base, 1], others @ [base, 1])


def _union(pairs: Pairs, others: Pairs) -> Pairs:
    return np.concatenate([pairs, others[~is_among(others, pairs)]])


def _usable(pairs: Pairs, start: Array, end: Array) -> Pairs:
    """The pairs whose host is resolved at both snapshots, and whose track at one at least."""
    early, late = rows_of(start, pairs), rows_of(end, pairs)
    exist = ((early >= 0) & (late >= 0)).all(axis=1)
    n_resolved = start["is_resolved"][early[exist]].astype(int) + end["is_resolved"][late[exist]]
    return pairs[exist][(n_resolved >= [1, 2]).all(axis=1)]


def _still_near(pairs: Pairs, bodies: Array, space: Space) -> Pairs:
    """The pairs whose host is still a central, the heavier of the two, and not far away."""
    track, host = bodies[rows_of(bodies, pairs).T]
    distance = lengths(separation(track["position"], host["position"], space.box))
    is_far = distance > _FARTHEST_BACKSPLASH * host["r200m"]
    return pairs[(host["central_id"] == host["track_id"]) & (track["m_bound"] < host["m_bound"]) & ~is_far]
