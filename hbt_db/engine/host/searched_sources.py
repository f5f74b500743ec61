"""Adds what the search in phase space has found to the sources that history gave.

A peak belongs to the heaviest track whose voters lie in it, and any other peak is a newborn. Its owner gains
the peak's newcomers, and the debris of other satellites there. No track loses a particle that it binds.
"""

from hbt_db.compute.arrays import I32, Record, Records
from hbt_db.compute.chunks import in_chunks
from hbt_db.compute.jit import bare_kernel, inline
from hbt_db.engine.host.hierarchy import promote
from hbt_db.engine.host.host import Host
from hbt_db.engine.state import IN_RESERVE, IN_SOURCE, N_VOTERS


@inline
def _peak_by_vote(candidate: Record, peak_of: I32) -> int:
    """The peak that holds most of its voters, and the heavier of two that tie; or -1."""
    voters, best = candidate.voters[: candidate.n_voters], (0, 1)
    for voter in voters:
        peak, votes = peak_of[voter], 0
        for other in voters:
            votes += peak >= 0 and peak_of[other] == peak
        if (votes, -peak) > best:
            best = (votes, -peak)
    return -best[1]


@inline
def _nest(host: Host, c: int, upper: int) -> None:
    """Put a candidate under another. One that history has already put under a satellite stays there."""
    above = upper
    while above >= 0 and above != c:
        above = host.candidates[above].parent
    if above < 0 and host.candidates[c].parent == host.record.central:
        host.candidates[c].parent = upper


@bare_kernel
def give_peaks_owners(host: Host, peak_of: I32, peaks: Records) -> None:
    """After the candidates that routing sent, a host has a spare one for each peak."""
    candidates, owners, n_routes = host.candidates, peaks["owner"], host.record.n_routes
    owners[:] = -1
    for c in range(n_routes):
        peak = candidates[c].peak = _peak_by_vote(candidates[c], peak_of)
        if peak >= 0 and (
            owners[peak] < 0 or candidates[c].former_mass > candidates[owners[peak]].former_mass
        ):
            owners[peak] = c
    owners[0] = max(owners[0], 0)  # the group's own newborn
    for peak in range(1, len(owners)):
        if owners[peak] < 0:
            owners[peak] = n_routes + peak
            newborn = candidates[owners[peak]]
            newborn.parent, newborn.is_active = host.record.central, True
            # Without voters, a cold clump would be judged from the frame of the host's particles about it.
            newborn.n_voters = min(peaks[peak].n_densest, N_VOTERS)
            for k in range(newborn.n_voters):
                newborn.voters[k] = peaks[peak].densest[k]

    promote(candidates, host.record, owners[0])
    for peak in range(1, len(owners)):
        _nest(host, owners[peak], owners[peaks[peak].parent])
    for c, candidate in enumerate(candidates):
        candidate.is_due = True
        if c < n_routes and candidate.peak >= 0:
            _nest(host, c, owners[candidate.peak])


@in_chunks
def give_newcomers(start: int, stop: int, host: Host, peak_of: I32, peaks: Records) -> None:
    members = host.members
    for i in range(start, stop):
        if peak_of[i] >= 0:
            members.flags[i] |= IN_SOURCE
            if host.candidates[members.home[i]].track < 0:
                members.home[i] = members.offered_to[i] = peaks[peak_of[i]].owner


@in_chunks
def give_debris(start: int, stop: int, host: Host, peak_of: I32, peaks: Records) -> None:
    """History did not see which satellite took it in, before both fell into the host."""
    members, candidates = host.members, host.candidates
    for i in range(start, stop):
        if peak_of[i] >= 0 and members.owner[i] < 0 and candidates[members.home[i]].parent >= 0:
            heir = peaks[peak_of[i]].owner
            if heir != members.home[i] and candidates[heir].parent >= 0:
                candidates[heir].is_due = candidates[heir].is_active = True
                members.home[i] = members.offered_to[i] = heir
                members.flags[i] &= 255 - IN_RESERVE
