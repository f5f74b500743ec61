"""The tracks that the next step follows: the living, and those ended ones that are still of use."""

import numpy as np

from hbt_db.compute.arrays import I64, Bools, Records, joined_records, offsets_of
from hbt_db.compute.jit import bare_kernel
from hbt_db.engine.context import Context
from hbt_db.engine.host.results import Results
from hbt_db.engine.linking.ties import Ties
from hbt_db.engine.linking.votes import are_voters
from hbt_db.engine.routing.choose_host import MISSING
from hbt_db.engine.routing.route import Routed
from hbt_db.engine.state import ALIVE, DISRUPTED, N_VOTERS, TRACK, History, ParticleList


@bare_kernel
def _fill_living(old: Records, found: Results, predecessors: I64, next_id: int, new: Records) -> int:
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


def _kept_sources(found: Results, ties: Ties) -> tuple[Records, ParticleList]:
    """But for those of tracks that have revived in a newborn."""
    is_wanted = ties.statuses[found.kept["track"]] == DISRUPTED
    kept, particles = found.kept[is_wanted], np.repeat(is_wanted, found.kept["n_source"])
    return kept, ParticleList(
        found.kept_ids[particles], found.kept_flags[particles], offsets_of(kept["n_source"])
    )


def _is_followed(context: Context, old: Records, ties: Ties, carriers: I64) -> Bools:
    """By old track. The others that have ended are retired, since they can hold no galaxy of their own.

    Those are the sunk, and haloes that have faded in the field and not come back within a dynamical time.
    """
    physics = context.physics
    has_faded = (
        (old["rank"] == 0) & (carriers < 0) & (old["last_time"] < context.epoch.time - context.dynamical_time)
    )
    return (ties.statuses == DISRUPTED) & ~has_faded & (physics.orphans or physics.revival)


def _missing_voters_last(old: Records, rows: I64, routed: Routed) -> np.ndarray:
    """So that an orphan whose particle has gone is followed by the next."""
    is_gone = (routed.groups_of_voters[rows] == MISSING) | ~are_voters(old, rows)
    return np.take_along_axis(old["voters"][rows], np.argsort(is_gone, axis=1, kind="stable"), axis=1)


def next_history(
    context: Context,
    history: History,
    routed: Routed,
    found: Results,
    ties: Ties,
    is_unlinked: Bools,
    carriers: I64,
) -> History:
    old = history.tracks
    living = np.zeros(len(found.subhaloes), TRACK)
    living["last_snapshot"], living["last_time"] = context.epoch.number, context.epoch.time
    next_id = _fill_living(old, found, ties.predecessors, history.next_track_id, living)

    kept, kept_sources = _kept_sources(found, ties)
    is_followed = _is_followed(context, old, ties, carriers)
    is_followed[kept["track"]] = False
    rows = np.concatenate([kept["track"], np.flatnonzero(is_followed)])
    ended = old.take(rows)
    ended["status"] = DISRUPTED
    ended["awaits_descendant"] = is_unlinked[rows]
    ended["voters"] = _missing_voters_last(old, rows, routed)
    ended["parent"][: len(kept)] = (
        np.searchsorted(found.subhaloes["host"], kept["host"]) + kept["parent_rank"]
    )
    return History(joined_records([living, ended]), next_id, kept_sources)
