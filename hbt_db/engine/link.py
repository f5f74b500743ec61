"""Phase 3: ties a snapshot's subhaloes to the tracks of the last, and ends or revives tracks."""

from dataclasses import dataclass

import numpy as np

from hbt_db.compute.arrays import I32, I64, Array, Bools, first_of_each, follow
from hbt_db.engine.bodies import Context
from hbt_db.engine.overlaps import (
    CARRIES_FIRST,
    CORE_WEIGHT,
    N_CORE,
    N_SHARED,
    N_SOURCE,
    TARGET,
    TRACK_ROW,
    merge_overlaps,
)
from hbt_db.engine.resolve import Resolved
from hbt_db.engine.route import RANK_WEIGHTS, Plan
from hbt_db.engine.state import ALIVE, DISRUPTED, SUNK, TRACK, History

REVIVAL_SHARE = 0.5  # of the core's weight


@dataclass(frozen=True)
class Linked:
    """Old tracks are rows of the last history, and subhaloes rows of this snapshot. -1 is none."""

    before: Array  # the old tracks
    history: History
    # By subhalo:
    units: I32
    predecessor: I64  # its own old track
    origin: I64  # the old track that a newborn split from
    # By old track:
    successor: I64  # its own subhalo
    descendant: I64  # what a track that ends now merges into
    carrier: I64  # what holds its most bound particle
    status: I32
    overlaps: I32

    @property
    def subhaloes(self) -> Array:
        return self.history.tracks[: len(self.units)]

    @property
    def ended(self) -> Bools:
        return (self.before["status"] == ALIVE) & (self.status != ALIVE)

    def shared(self, old: I64, new: I64) -> I64:
        """Particles bound to both, which across a gap are known for the core alone."""
        keys = np.append(self.overlaps[:, TRACK_ROW].astype(np.int64) << 32 | self.overlaps[:, TARGET], 2**62)
        at = np.searchsorted(keys, old << 32 | new)
        counts = np.append(self.overlaps[:, [N_SHARED, N_CORE]].max(axis=1), 0)
        return np.where(keys[at] == old << 32 | new, counts[at], 0).astype(np.int64)


def _best(overlaps: I32, per: int, by: tuple[int, ...]) -> I32:
    """For each value of column `per`, the row with the largest counts."""
    return overlaps[first_of_each(overlaps[:, per], *(-overlaps[:, column] for column in by))]


def _revivals(overlaps: I32, tracks: Array, may_revive: Bools, is_new_central: Bools) -> I32:
    rows = overlaps[may_revive[overlaps[:, TRACK_ROW]] & is_new_central[overlaps[:, TARGET]]]
    whole_core = np.cumsum(RANK_WEIGHTS)[tracks["n_core"][rows[:, TRACK_ROW]] - 1]
    rows = rows[rows[:, CORE_WEIGHT] > REVIVAL_SHARE * whole_core]
    return _best(_best(rows, TRACK_ROW, (CORE_WEIGHT,)), TARGET, (CORE_WEIGHT, N_SHARED))


def _binders_of_core(overlaps: I32, host_centrals: I64, dying: Bools) -> I64:
    rows = overlaps[dying[overlaps[:, TRACK_ROW]] & (overlaps[:, CORE_WEIGHT] > 0)]
    rows = _best(rows, TRACK_ROW, (CORE_WEIGHT, N_SHARED))
    descendants = np.where(dying, host_centrals, -1)
    descendants[rows[:, TRACK_ROW]] = rows[:, TARGET]
    return descendants


def _ancestors_with_majority(overlaps: I32, tracks: Array, successor: I64, dying: Bools) -> I64:
    descendants = np.full(len(tracks), -1)
    rows = overlaps[dying[overlaps[:, TRACK_ROW]]]
    rows = rows[2 * rows[:, N_SHARED] > tracks["n_bound"][rows[:, TRACK_ROW]]]
    descendants[rows[:, TRACK_ROW]] = rows[:, TARGET]
    return descendants


def _next_tracks(
    context: Context, old: Array, found: Resolved, predecessor: I64, number_of: I64, first_id: int
) -> Array:
    lineage, properties, continued = found.lineage, found.properties, predecessor >= 0
    tracks = np.zeros(len(lineage), TRACK)
    tracks["track_id"] = first_id - 1 + np.cumsum(~continued)
    for name in ("track_id", "m_peak", "v_peak"):
        tracks[name][continued] = old[name][predecessor[continued]]
    for name in ("core_fraction", "core", "n_core", "replaced_snapshot", "rank"):
        tracks[name] = lineage[name]
    tracks["n_bound"], tracks["last_snapshot"] = properties["n_bound"], context.epoch.number
    tracks["m_peak"] = np.maximum(tracks["m_peak"], properties["m_bound"])
    tracks["v_peak"] = np.maximum(tracks["v_peak"], properties["v_max"])
    tracks["parent"] = follow(number_of, lineage["parent_slot"])
    tracks["central"] = np.arange(len(tracks)) - lineage["rank"]
    return tracks


def link(context: Context, history: History, plan: Plan, found: Resolved) -> Linked:
    physics, old, slots = context.physics, history.tracks, plan.slots[found.lineage["slot"]]
    number_of = np.full(len(plan.slots), -1)
    number_of[found.lineage["slot"]] = np.arange(len(slots))
    overlaps = found.overlaps.copy()
    overlaps[:, TARGET] = number_of[overlaps[:, TARGET]]
    overlaps = merge_overlaps(overlaps)

    predecessor = np.where(slots["is_splinter"], -1, slots["track"]).astype(np.int64)
    successor = follow(number_of, plan.main_slots)
    survivor = follow(number_of, follow(found.sunk_into, plan.main_slots))
    status = old["status"].copy()
    status[(status == ALIVE) & (successor < 0)] = DISRUPTED
    status[survivor >= 0] = SUNK
    if physics.revival:
        revived = _revivals(
            overlaps, old, status == DISRUPTED, (predecessor < 0) & (found.lineage["rank"] == 0)
        )
        rows, targets = revived[:, TRACK_ROW], revived[:, TARGET]
        status[rows], successor[rows], predecessor[targets] = ALIVE, targets, rows

    dying = (old["status"] == ALIVE) & (status == DISRUPTED)
    if physics.descendants == "core":
        centrals = np.full(plan.n_units, -1)
        centrals[slots["unit"][found.lineage["rank"] == 0]] = np.flatnonzero(found.lineage["rank"] == 0)
        descendant = _binders_of_core(
            overlaps, follow(centrals, follow(plan.slots["unit"], plan.main_slots)), dying
        )
    else:
        descendant = _ancestors_with_majority(overlaps, old, successor, dying)
    descendant = np.maximum(descendant, survivor)

    origin = np.where(slots["is_splinter"] & (predecessor < 0), slots["track"], -1).astype(np.int64)
    rows = overlaps[((predecessor < 0) & (origin < 0))[overlaps[:, TARGET]]]
    rows = rows[(rows[:, N_SOURCE] >= physics.min_source) & (rows[:, N_SHARED] > 0)]
    rows = _best(rows, TARGET, (N_SHARED,))
    origin[rows[:, TARGET]] = rows[:, TRACK_ROW]
    origin[follow(descendant, origin) == np.arange(len(origin))] = -1  # that edge is a merger already

    carrier, rows = np.full(len(old), -1), overlaps[overlaps[:, CARRIES_FIRST] > 0]
    carrier[rows[:, TRACK_ROW]] = rows[:, TARGET]

    followed = (status != ALIVE) & (physics.orphans | (physics.revival & (status == DISRUPTED)))
    ended = old[followed]
    ended["status"] = status[followed]
    tracks = _next_tracks(context, old, found, predecessor, number_of, history.next_track_id)
    after = History(
        np.concatenate([tracks, ended]), history.next_track_id + int(np.count_nonzero(predecessor < 0))
    )
    return Linked(
        old, after, slots["unit"], predecessor, origin, successor, descendant, carrier, status, overlaps
    )
