"""Which hosts each track is followed about, from one snapshot to the next."""

from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from hbt_db.compute.arrays import I64, Array, Bools
from hbt_db.measure.orbits.bodies import Space, rows_of
from hbt_db.measure.orbits.legs import lengths
from hbt_db.model.periodic import separation, stored_positions

_FARTHEST_BACKSPLASH = 4.0  # in R200m: beyond turnaround, where the former host no longer rules

Pairs = I64  # a row of two track IDs for each: the track's, and its host's


def memberships(bodies: Array, space: Space) -> Pairs:
    """Each track with the central of its FoF group, and with any heavier central whose R200m holds it."""
    ids = bodies["track_id"]
    positions = stored_positions(bodies["position"], space.box)
    tree = KDTree(positions, boxsize=space.box or None, balanced_tree=False)
    spheres = np.flatnonzero(bodies["r200m"] > 0)
    n_inside = tree.query_ball_point(positions[spheres], bodies["r200m"][spheres], return_length=True)
    spheres = spheres[n_inside > 1]
    inside = tree.query_ball_point(positions[spheres], bodies["r200m"][spheres], return_sorted=False)
    tracks = np.fromiter(chain.from_iterable(inside), np.int64)
    hosts = np.repeat(spheres, n_inside[n_inside > 1])
    is_lighter = np.nan_to_num(bodies["m_bound"][tracks]) < bodies["m_bound"][hosts]
    in_groups = np.column_stack([ids, bodies["central_id"]])[bodies["central_id"] != ids]
    in_spheres = np.column_stack([ids[tracks], ids[hosts]])[is_lighter]
    return _union(in_groups, in_spheres)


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
