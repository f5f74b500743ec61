"""Ties a snapshot's subhaloes to the tracks of the last, and ends, revives and begins tracks."""

from dataclasses import dataclass

import numpy as np

from hbt_db.compute.arrays import I32, I64, Bools, Records, follow, joined_records
from hbt_db.compute.jit import bare_kernel
from hbt_db.engine.context import Context
from hbt_db.engine.host.batching import Found
from hbt_db.engine.host.results import Results
from hbt_db.engine.linking import descendants as merging
from hbt_db.engine.linking.overlaps import Overlaps, look_up_pairs
from hbt_db.engine.linking.revival import find_revivals
from hbt_db.engine.linking.votes import Votes, are_voters, count_votes, find_owners, hosts_of_voters
from hbt_db.engine.routing.route import Routed
from hbt_db.engine.state import ALIVE, DISRUPTED, N_VOTERS, SUNK, TRACK, History


@dataclass(frozen=True)
class Ties:
    """Between old tracks, which are rows of the last history, and this snapshot's subhaloes."""

    predecessors: I64  # by subhalo: its own old track
    successors: I64  # by old track: its own subhalo
    statuses: I32  # by old track


@dataclass(frozen=True)
class Linked:
    routed: Routed
    found: Results
    before: Records  # the old tracks
    history: History
    ties: Ties
    origins: I64  # by subhalo: the old track that a newborn split from
    descendants: I64  # by old track: what one that ends now merges into
    carriers: I64  # by old track: what holds the most bound particle of one that has ended
    overlaps: Overlaps
    votes: Votes

    @property
    def living(self) -> Records:
        """The track of each subhalo."""
        return self.history.tracks[: len(self.found.subhaloes)]

    def shared(self, old: I64, new: I64) -> I64:
        """Particles bound to both, which across a gap are known for the voters alone."""
        subhaloes, votes = self.found.subhaloes, self.votes
        counts = subhaloes["n_kept"][new]
        others = np.flatnonzero((subhaloes["track"][new] != old) | subhaloes["is_splinter"][new])
        n_voters = look_up_pairs(votes.tracks, votes.subhaloes, votes.counts, (old[others], new[others]))
        counts[others] = np.maximum(self.overlaps.shared(old[others], new[others]), n_voters)
        return counts


def _centrals_of_hosts(found: Results) -> I64:
    centrals = np.full(len(found.hosts), -1)
    rows = np.flatnonzero(found.subhaloes["rank"] == 0)
    centrals[found.subhaloes["host"][rows]] = rows
    return centrals


def _continue_tracks(old: Records, found: Results) -> Ties:
    """A subhalo continues the track whose main source it came from. The others have ended."""
    predecessors = np.where(found.subhaloes["is_splinter"], -1, found.subhaloes["track"]).astype(np.int64)
    continued = np.flatnonzero(predecessors >= 0)
    successors = np.full(len(old), -1)
    successors[predecessors[continued]] = continued
    statuses = np.where((old["status"] == ALIVE) & (successors < 0), np.int32(DISRUPTED), old["status"])
    statuses[found.sinkings["track"]] = SUNK
    return Ties(predecessors, successors, statuses)


def _follow_voters(
    old: Records, ties: Ties, routed: Routed, found: Found, centrals: I64
) -> tuple[Votes, I64]:
    """The votes that can decide a descendant or a revival, and each ended track's carrier."""
    ended = np.flatnonzero(ties.statuses != ALIVE)
    hosts = hosts_of_voters(routed, ended)
    has_new_central = (centrals >= 0) & (follow(ties.predecessors, centrals) < 0)
    wanted = np.append(has_new_central, False)[hosts]
    wanted[old["status"][ended] == ALIVE] = True
    wanted[:, 0] = True
    owners = find_owners(found, centrals, old["voters"][ended], hosts, wanted & are_voters(old, ended))

    carriers = np.full(len(old), -1)
    groups = np.maximum(routed.voters["group"][ended, 0], -1)
    group_centrals = follow(np.where(found.results.hosts["is_quasi_halo"], -1, centrals), groups)
    carriers[ended] = np.where(owners[:, 0] >= 0, owners[:, 0], group_centrals)
    may_count = (old["status"][ended] == ALIVE) | (np.append(has_new_central, False)[hosts]).any(axis=1)
    return count_votes(ended[may_count], owners[may_count]), carriers


def _revive(old: Records, ties: Ties, found: Results, votes: Votes, overlaps: Overlaps) -> Ties:
    is_new_central = (ties.predecessors < 0) & (found.subhaloes["rank"] == 0)
    tracks, subhaloes = find_revivals(old, ties.statuses == DISRUPTED, is_new_central, votes, overlaps)
    revived = Ties(ties.predecessors.copy(), ties.successors.copy(), ties.statuses.copy())
    revived.predecessors[subhaloes] = tracks
    revived.successors[tracks] = subhaloes
    revived.statuses[tracks] = ALIVE
    return revived


@bare_kernel
def _fill_living(
    old: Records, found: Results, predecessors: I64, snapshot: int, next_id: int, new: Records
) -> int:
    """Newborns are numbered in order of host. Returns the next free track ID."""
    for s in range(len(predecessors)):
        track, subhalo, measured = new[s], found.subhaloes[s], found.properties[s]
        track.m_peak = measured.m_bound
        track.v_peak = measured.v_max
        if predecessors[s] >= 0:
            before = old[predecessors[s]]
            track.track_id = before.track_id
            track.m_peak = max(track.m_peak, before.m_peak)
            track.v_peak = max(track.v_peak, before.v_peak)
        else:
            track.track_id = next_id
            next_id += 1
        track.status = ALIVE
        track.last_snapshot = snapshot
        track.n_bound = measured.n_bound
        track.n_voters = measured.n_voters
        for k in range(N_VOTERS):
            track.voters[k] = measured.voters[k]
        track.core_fraction = subhalo.core_fraction
        track.replaced_snapshot = subhalo.replaced_snapshot
        track.rank = subhalo.rank
        track.central = s - subhalo.rank
        track.parent = track.central + subhalo.parent_rank if subhalo.parent_rank >= 0 else -1
    return next_id


def _next_history(context: Context, history: History, found: Results, ties: Ties) -> History:
    physics, old = context.physics, history.tracks
    living = np.zeros(len(found.subhaloes), TRACK)
    next_id = _fill_living(
        old, found, ties.predecessors, int(context.epoch.number), history.next_track_id, living
    )
    may_revive: Bools = physics.revival & (ties.statuses == DISRUPTED)
    followed = np.flatnonzero((ties.statuses != ALIVE) & (physics.orphans | may_revive))
    ended = old.take(followed)
    ended["status"] = ties.statuses[followed]
    return History(joined_records([living, ended]), next_id)


def link(context: Context, history: History, routed: Routed, resolved: Found) -> Linked:
    physics, old, found = context.physics, history.tracks, resolved.results
    centrals = _centrals_of_hosts(found)
    overlaps = Overlaps.of(found.overlaps, centrals)

    # 2.1: a track goes on in the subhalo that came of its source.
    ties = _continue_tracks(old, found)
    votes, carriers = _follow_voters(old, ties, routed, resolved, centrals)
    if physics.revival:
        ties = _revive(old, ties, found, votes, overlaps)

    # 2.3: a track that ends merges into another.
    is_dying = (old["status"] == ALIVE) & (ties.statuses == DISRUPTED)
    if physics.descendants == "core":
        host_centrals = follow(centrals, routed.plan.main_hosts)
        descendants = merging.descendants_by_vote(is_dying, host_centrals, votes, overlaps)
    else:
        descendants = merging.descendants_by_majority(is_dying, old, ties.predecessors < 0, overlaps)
    descendants[found.sinkings["track"]] = centrals[found.sinkings["host"]] + found.sinkings["rank"]

    # C1: a newborn may be a splinter of another.
    origins = merging.find_origins(
        found.subhaloes, ties.predecessors < 0, descendants, overlaps, physics.min_source
    )

    after = _next_history(context, history, found, ties)
    return Linked(routed, found, old, after, ties, origins, descendants, carriers, overlaps, votes)
