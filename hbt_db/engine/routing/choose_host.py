"""Where each source goes, and whether it splits (appendices C1 and C2)."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, Array, Bools, Records, first_of_each
from hbt_db.compute.jit import bare_kernel
from hbt_db.engine.state import VOTE_WEIGHTS
from hbt_db.settings.physics import Physics

NO_GROUP = -1  # the paper's "background halo", in which a source is a quasi-halo (C2)
MISSING = -2  # from the snapshot


class Fragments(NamedTuple):
    """Sources, divided by the groups in which their particles now are (C1)."""

    tracks: I64
    groups: I64
    sizes: I64


class Destinations(NamedTuple):
    """In order of track, with each track's main destination before its splinters."""

    tracks: I64
    groups: I64
    is_splinter: Bools


@bare_kernel
def _count_votes(tracks: Records, voters_groups: I32, chosen: I64) -> None:
    for t in range(len(chosen)):
        ballots = voters_groups[t, : tracks[t].n_voters]
        best = 0
        chosen[t] = MISSING
        for group in ballots:
            total = 0
            for k in range(len(ballots)):
                total += VOTE_WEIGHTS[k] * (ballots[k] == group)
            if total > best and group != MISSING:
                best = total
                chosen[t] = group
            if 2 * best > VOTE_WEIGHTS.sum():
                break


def vote(living: Records, voters_groups: I32) -> I64:
    """By track, the group that its voters choose; MISSING if they all are."""
    chosen = np.empty(len(living), np.int64)
    _count_votes(living, voters_groups, chosen)
    return chosen


def tracks_to_split(voted: I64, physics: Physics) -> Bools:
    """Those whose fragments must be counted."""
    return (voted == MISSING) | (physics.host_choice == "largest_fragment" or physics.splinters == "all")


def split_sources(source_of: I32, groups: I32, wanted: Bools) -> Fragments:
    """The fragments of the wanted tracks, given each particle's source and group."""
    counted = np.append(wanted, False)[source_of]
    keys = source_of[counted].astype(np.int64) << 32 | groups[counted] + 1
    keys, sizes = np.unique(keys, return_counts=True)
    return Fragments(keys >> 32, (keys & 0xFFFFFFFF) - 1, sizes)


def join_fragments(parts: list[Fragments]) -> Fragments:
    none: Array = np.zeros(0, np.int64)
    tracks, groups, sizes = map(np.concatenate, zip(Fragments(none, none, none), *parts, strict=True))
    keys, fragments = np.unique(tracks << 32 | groups + 1, return_inverse=True)
    return Fragments(keys >> 32, (keys & 0xFFFFFFFF) - 1, np.bincount(fragments, sizes).astype(np.int64))


def choose_destinations(voted: I64, fragments: Fragments, physics: Physics) -> Destinations:
    by_vote = physics.host_choice == "vote"
    main = voted.copy() if by_vote else np.full(len(voted), MISSING)

    # C1: fragments below NSrcMin are discarded, and the largest is the main descendant. With a vote,
    # this decides only for a track that has lost all its voters.
    large_enough = fragments.sizes >= physics.min_source
    tracks, groups, sizes = (column[large_enough] for column in fragments)
    largest = first_of_each(tracks, -sizes, groups == NO_GROUP)
    undecided = largest[main[tracks[largest]] == MISSING]
    main[tracks[undecided]] = groups[undecided]
    routed = np.flatnonzero(main != MISSING)

    # C1: the other fragments are splinters. With a vote, particles in no group stay with the main one.
    splits = (groups != main[tracks]) & (physics.splinters == "all")
    if by_vote:
        splits &= groups != NO_GROUP
    all_tracks = np.concatenate([routed, tracks[splits]])
    all_groups = np.concatenate([main[routed], groups[splits]])
    order = np.argsort(all_tracks, kind="stable")
    return Destinations(all_tracks[order], all_groups[order], order >= len(routed))
