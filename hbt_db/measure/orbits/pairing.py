"""Which hosts each track is followed about, from one snapshot to the next."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from hbt_db.compute.arrays import I64, Array
from hbt_db.measure.orbits.bodies import Space
from hbt_db.measure.orbits.legs import Legs, lengths
from hbt_db.model.periodic import separation, stored_positions

_FARTHEST_BACKSPLASH = 4.0  # in R200m: beyond turnaround, where the former host no longer rules

# A pair of track IDs as one sortable value.
_PAIR = np.dtype([("track", np.int64), ("host", np.int64)])


def legs_about_hosts(snapshots: Iterable[Array], space: Space) -> Iterator[Legs]:
    """The legs between each two snapshots, which are given as their bodies, in order.

    A track is followed about the central of its FoF group, and about any heavier central whose R200m holds
    it, at either snapshot. If it has neither, it is followed about those it has left.
    """
    start = None
    followed = earlier_members = np.empty(0, _PAIR)
    for end in snapshots:
        members = _memberships(end, space)
        if start is not None:
            # When a central and its satellite swap places, the later roles count.
            swapped = np.isin(earlier_members, _pairs(members["host"], members["track"]))
            present = np.union1d(members, earlier_members[~swapped])
            left = followed[~np.isin(followed["track"], present["track"])]
            tracks, hosts = _at_both_ends(present, start, end)
            leavers, former_hosts = _still_near(*_at_both_ends(left, start, end), space)
            legs = Legs.about(np.concatenate([tracks, leavers]), np.concatenate([hosts, former_hosts]), space)
            followed = _pairs(legs.tracks["track_id"][:, 1], legs.hosts["track_id"][:, 1])
            if len(legs):
                yield legs
        start = end
        earlier_members = members


def _pairs(tracks: I64, hosts: I64) -> Array:
    pairs = np.empty(len(tracks), _PAIR)
    pairs["track"] = tracks
    pairs["host"] = hosts
    return pairs


def _memberships(bodies: Array, space: Space) -> Array:
    ids = bodies["track_id"]
    in_group = bodies["central_id"] != ids
    spheres = np.flatnonzero(bodies["r200m"] > 0)
    positions = stored_positions(bodies["position"], space.box)
    tree = KDTree(positions, boxsize=space.box or None)
    inside = tree.query_ball_point(positions[spheres], bodies["r200m"][spheres], return_sorted=False)
    tracks = np.fromiter(chain.from_iterable(inside), np.int64)
    hosts = np.repeat(spheres, [len(rows) for rows in inside])
    is_lighter = np.nan_to_num(bodies["m_bound"][tracks]) < bodies["m_bound"][hosts]
    return np.union1d(
        _pairs(ids[in_group], bodies["central_id"][in_group]),
        _pairs(ids[tracks[is_lighter]], ids[hosts[is_lighter]]),
    )


def _at_both_ends(pairs: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """The bodies of the pairs whose host is resolved at both snapshots, and whose track at one at least."""
    in_both, early, late = np.intersect1d(start["track_id"], end["track_id"], True, return_indices=True)
    is_resolved = np.column_stack([start["is_resolved"][early], end["is_resolved"][late]])
    usable = np.isin(pairs["track"], in_both[is_resolved.any(axis=1)])
    usable &= np.isin(pairs["host"], in_both[is_resolved.all(axis=1)])
    tracks, hosts = (np.searchsorted(in_both, pairs[role][usable]) for role in ("track", "host"))
    return (
        np.column_stack([start[early[tracks]], end[late[tracks]]]),
        np.column_stack([start[early[hosts]], end[late[hosts]]]),
    )


def _still_near(tracks: Array, hosts: Array, space: Space) -> tuple[Array, Array]:
    """The pairs whose host is still a central, the heavier of the two, and not far away."""
    track, host = tracks[:, 1], hosts[:, 1]
    distance = lengths(separation(track["position"], host["position"], space.box))
    is_far = distance > _FARTHEST_BACKSPLASH * host["r200m"]
    keep = (host["central_id"] == host["track_id"]) & (track["m_bound"] < host["m_bound"]) & ~is_far
    return tracks[keep], hosts[keep]
