"""Adds what the search in phase space has found to the sources that history gave.

A peak belongs to the heaviest track whose voters lie in it, and any other peak is a newborn. Its owner gains
the peak's newcomers, and the debris of other satellites there. No track loses a particle that it binds.
"""

import math

import numpy as np

from hbt_db.compute.arrays import I32, I64, Bools, Records, first_of_each, follow, offsets_of, ranges
from hbt_db.compute.chunks import in_chunks
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.threads import Team
from hbt_db.engine.host.batch import Batch, Members
from hbt_db.engine.host.hierarchy import promote
from hbt_db.engine.host.sat_of_sat import Unbinder
from hbt_db.engine.host.search import Searched
from hbt_db.engine.state import IN_RESERVE, IN_SOURCE, N_VOTERS
from hbt_db.engine.unbinding.workspace import Rule, Workspace

# A peak holds some of its host's particles, and a clump just under the limit may reach NBoundMin with their
# help. So in a host that was searched, a satellite must bind this many times as much.
MARGIN = 1.25


def _peaks_of_candidates(batch: Batch, searched: Searched) -> I64:
    """The peak that holds most of each candidate's voters, or -1."""
    voting, places = np.nonzero(np.arange(N_VOTERS) < batch.candidates["n_voters"][:, None])
    voters = batch.voters[voting, places]
    at = np.searchsorted(searched.members, voters).clip(max=len(searched.members) - 1)
    ballots = (voting << 32 | searched.peaks.source_of[at])[searched.members[at] == voters]
    pairs, votes = np.unique(ballots, return_counts=True)
    best = pairs[first_of_each(pairs >> 32, -votes)]
    chosen = np.full(len(batch.candidates), -1)
    chosen[best >> 32] = best & 0xFFFFFFFF
    return chosen


def _with_newborns(batch: Batch, hosts_of_newborns: I64, team: Team) -> tuple[Batch, I32, I64]:
    """The batch with more candidates, and the new rows of the old ones and of the new."""
    hosts, members = batch.hosts, batch.members
    n_old = hosts["end_candidate"] - hosts["first_candidate"]
    n_new = np.bincount(hosts_of_newborns, minlength=len(hosts))
    offsets = offsets_of(n_old + n_new)
    old, new = ranges(offsets[:-1], n_old).astype(np.int32), ranges(offsets[:-1] + n_old, n_new)
    copied = np.empty(offsets[-1], np.int64)
    copied[old], copied[new] = np.arange(len(old)), hosts["first_candidate"][hosts_of_newborns]
    hosts["first_candidate"], hosts["end_candidate"] = offsets[:-1], offsets[1:]
    hosts["central"] = old[hosts["central"]]
    candidates = batch.candidates.take(copied)
    candidates["parent"] = follow(old, candidates["parent"])
    candidates["parent"][new] = hosts["central"][hosts_of_newborns]
    candidates["is_active"][new] = True
    _renumber(team, len(members.home), members, old)
    properties, voters = batch.properties.take(copied), batch.voters.take(copied, axis=0)
    return batch._replace(candidates=candidates, properties=properties, voters=voters), old, new


@in_chunks
def _renumber(start: int, stop: int, members: Members, new_rows: I32) -> None:
    for i in range(start, stop):
        members.home[i] = members.offered_to[i] = new_rows[members.home[i]]
        if members.former_owner[i] >= 0:
            members.former_owner[i] = new_rows[members.former_owner[i]]


@bare_kernel
def _nest(candidates: Records, hosts: Records, lower: I64, upper: I64) -> None:
    """Put each of `lower` under one of `upper`, or make it the central where that is -1.

    One that history has already put under another satellite stays there.
    """
    for k, c in enumerate(lower):
        host, above = hosts[candidates[c].host], upper[k]
        if above < 0:
            promote(candidates, host, c)
            continue
        while above >= 0 and above != c:
            above = candidates[above].parent
        if above < 0 and candidates[c].parent == host.central:
            candidates[c].parent = upper[k]


def _give_peaks_owners(batch: Batch, searched: Searched, team: Team) -> tuple[Batch, I64]:
    """The batch with its newborns and its new hierarchy, and the candidate that owns each peak."""
    peaks, hosts = searched.peaks, searched.hosts[searched.peaks.hosts]
    chosen = _peaks_of_candidates(batch, searched)
    claiming = np.flatnonzero(chosen >= 0)
    heaviest = claiming[first_of_each(chosen[claiming], -batch.candidates["former_mass"][claiming])]
    owners = np.where(peaks.parents < 0, batch.hosts["first_candidate"][hosts], -1)
    owners[chosen[heaviest]] = heaviest

    is_new = owners < 0
    batch, old, new = _with_newborns(batch, hosts[is_new], team)
    owners = old[owners].astype(np.int64)
    owners[is_new] = new
    # Without voters, a cold clump would be judged from the frame of the host's particles about it.
    batch.voters[new] = searched.members[peaks.densest[is_new, :N_VOTERS]]
    batch.candidates["n_voters"][new] = np.count_nonzero(peaks.densest[is_new, :N_VOTERS] >= 0, axis=1)

    lower = np.concatenate([owners, old[claiming]])
    upper = np.concatenate([follow(owners, peaks.parents), owners[chosen[claiming]]])
    _nest(batch.candidates, batch.hosts, lower, upper)
    return batch, owners


@in_chunks
def _give_newcomers(start: int, stop: int, batch: Batch, searched: Searched, owners: I64) -> None:
    members = batch.members
    for k in range(start, stop):
        i = searched.members[k]
        members.flags[i] |= IN_SOURCE
        if batch.candidates[members.home[i]].track < 0:
            members.home[i] = members.offered_to[i] = owners[searched.peaks.source_of[k]]


@in_chunks
def _give_debris(
    start: int, stop: int, batch: Batch, searched: Searched, owners: I64, has_gained: Bools
) -> None:
    """History did not see which satellite took it in, before both fell into the host."""
    members, candidates = batch.members, batch.candidates
    for k in range(start, stop):
        i, heir = searched.members[k], owners[searched.peaks.source_of[k]]
        is_debris = members.owner[i] < 0 and candidates[members.home[i]].parent >= 0
        if is_debris and heir != members.home[i] and candidates[heir].parent >= 0:
            has_gained[heir] = True
            members.home[i] = members.offered_to[i] = heir
            members.flags[i] &= 255 - IN_RESERVE


def with_searched_sources(
    batch: Batch, searched: Searched, rule: Rule, space: Workspace | None, team: Team
) -> Batch:
    """The batch with more candidates."""
    batch, owners = _give_peaks_owners(batch, searched, team)
    candidates, count = batch.candidates, len(searched.members)
    unbinder = Unbinder(batch, rule._replace(min_bound=math.ceil(MARGIN * rule.min_bound)), space, team)
    batch.hosts["is_settled"] = True  # the others wait, so that they do not depend on their batch
    batch.hosts["is_settled"][searched.hosts] = False

    _give_newcomers(team, count, batch, searched, owners)
    candidates["is_due"] |= ~batch.hosts["is_settled"][candidates["host"]]
    unbinder.unbind_satellites()

    has_gained = np.zeros(len(candidates), bool)
    _give_debris(team, count, batch, searched, owners, has_gained)
    candidates["is_due"] |= has_gained
    candidates["is_active"] |= has_gained
    unbinder.unbind_satellites()
    batch.hosts["is_settled"] = False
    return batch
