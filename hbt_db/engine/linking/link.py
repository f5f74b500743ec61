"""Ties a snapshot's subhaloes to the tracks of the last, and ends, revives and begins tracks."""

from dataclasses import dataclass

import numpy as np

from hbt_db.compute.arrays import I64, Records, follow
from hbt_db.engine.context import Context
from hbt_db.engine.host.batching import Found
from hbt_db.engine.host.results import Results
from hbt_db.engine.linking import descendants as merging
from hbt_db.engine.linking.next_history import next_history
from hbt_db.engine.linking.overlaps import Overlaps, look_up_pairs
from hbt_db.engine.linking.revival import revive
from hbt_db.engine.linking.ties import Ties, continue_tracks, lacks_descendant
from hbt_db.engine.linking.votes import Votes, are_voters, count_votes, find_owners
from hbt_db.engine.routing.route import Routed
from hbt_db.engine.state import ALIVE, DISRUPTED, History


@dataclass(frozen=True)
class Linked:
    routed: Routed
    found: Results
    before: Records  # the old tracks
    history: History
    ties: Ties
    origins: I64  # by subhalo: the old track that a newborn split from
    descendants: I64  # by old track: what one merges into in this snapshot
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


def _follow_voters(
    old: Records, ties: Ties, routed: Routed, found: Found, centrals: I64
) -> tuple[Votes, I64]:
    """The votes that can decide a descendant or a revival, and each ended track's carrier."""
    ended = np.flatnonzero(ties.statuses != ALIVE)
    hosts = routed.hosts_of_voters[ended]
    has_newborn = np.zeros(len(centrals) + 1, bool)
    has_newborn[found.results.subhaloes["host"][ties.predecessors < 0]] = True
    wanted = has_newborn[hosts] | lacks_descendant(old)[ended, None]
    may_count = wanted.any(axis=1)
    wanted[:, 0] = True
    owners = find_owners(found, old["voters"][ended], hosts, wanted & are_voters(old, ended))

    carriers = np.full(len(old), -1)
    groups = np.maximum(routed.groups_of_voters[ended, 0], -1)
    group_centrals = follow(centrals, groups)
    carriers[ended] = np.where(owners[:, 0] >= 0, owners[:, 0], group_centrals)
    return count_votes(ended[may_count], owners[may_count]), carriers


def link(context: Context, history: History, routed: Routed, resolved: Found) -> Linked:
    physics, old, found = context.physics, history.tracks, resolved.results
    centrals = _centrals_of_hosts(found)
    overlaps = Overlaps.of(found.overlaps, centrals)

    # 2.1: a track goes on in the subhalo that came of its source.
    ties = continue_tracks(old, found)
    votes, carriers = _follow_voters(old, ties, routed, resolved, centrals)
    if physics.revival:
        revive(old, ties, votes, overlaps)

    # 2.3: a track that ends merges into another, but not before that binds some of its particles.
    is_dying = lacks_descendant(old) & (ties.statuses == DISRUPTED)
    if physics.descendants == "core":
        descendants = merging.descendants_by_vote(is_dying, votes, overlaps)
    else:
        descendants = merging.descendants_by_majority(is_dying, old, ties.predecessors < 0, overlaps)
    sinkings = found.sinkings[old["status"][found.sinkings["track"]] == ALIVE]
    descendants[sinkings["track"]] = centrals[sinkings["host"]] + sinkings["rank"]

    # C1: a newborn may be a splinter of another.
    origins = merging.find_origins(
        found.subhaloes, ties.predecessors < 0, descendants, overlaps, physics.min_source
    )

    after = next_history(context, history, routed, found, ties, is_dying & (descendants < 0), carriers)
    return Linked(routed, found, old, after, ties, origins, descendants, carriers, overlaps, votes)
