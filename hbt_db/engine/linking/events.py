"""The links and turning points that one step adds to the merger graph."""

from typing import Any

import numpy as np

from hbt_db.compute.arrays import Coded, follow, or_null
from hbt_db.engine.linking.link import Linked
from hbt_db.engine.state import ALIVE, DISRUPTED, SUNK


def link_rows(linked: Linked, snapshot: int) -> dict[str, Any]:
    main = np.flatnonzero(linked.ties.successors >= 0)
    mergers = np.flatnonzero(linked.descendants >= 0)
    splinters = np.flatnonzero(linked.origins >= 0)
    old = np.concatenate([main, mergers, linked.origins[splinters]])
    new = np.concatenate([linked.ties.successors[main], linked.descendants[mergers], splinters])
    kinds = np.repeat(np.arange(3), [len(main), len(mergers), len(splinters)])
    return {
        "snapshot": linked.before["last_snapshot"][old],
        "track_id": linked.before["track_id"][old],
        "descendant_snapshot": np.full(len(old), snapshot),
        "descendant_track_id": linked.living["track_id"][new],
        "kind": Coded(kinds, ("main", "merger", "splinter")),
        "n_shared": linked.shared(old, new),
    }


def event_rows(linked: Linked, snapshot: int) -> dict[str, Any]:
    before, now, previous = linked.before, linked.living, linked.ties.predecessors
    old_ids, ids = before["track_id"], now["track_id"]
    central = now["central"]
    was_alive = before["status"] == ALIVE
    continuous = follow(before["status"], previous) == ALIVE
    was_satellite = continuous & (follow(before["rank"], previous) > 0)
    was_central = continuous & ~was_satellite
    is_satellite = now["rank"] > 0

    # Whether the former central, or what it merged into, is still in the same host.
    old_central = np.where(continuous, follow(before["central"], previous), -1)
    old_central_now = follow(np.maximum(linked.ties.successors, linked.descendants), old_central)
    together = follow(central, old_central_now) == central
    promoted = was_satellite & ~is_satellite & together
    demoted = was_central & is_satellite & promoted[central] & (old_central[central] == previous)
    swap_partner = np.where(promoted, follow(old_ids, old_central), ids[central])
    descendant_ids = follow(ids, linked.descendants)

    # For each kind: the tracks in question, to which of them it happened, and the other track concerned.
    kinds = {
        "birth": (ids, previous < 0, follow(old_ids, linked.origins)),
        "revival": (ids, (previous >= 0) & ~continuous, np.full(len(ids), -1)),
        "infall": (ids, was_central & is_satellite & ~demoted, ids[central]),
        "ejection": (ids, was_satellite & ~is_satellite & ~together, follow(old_ids, old_central)),
        "host_change": (ids, was_satellite & is_satellite & ~together, ids[central]),
        "central_swap": (ids, promoted | demoted, swap_partner),
        "sinking": (old_ids, was_alive & (linked.ties.statuses == SUNK), descendant_ids),
        "disruption": (old_ids, was_alive & (linked.ties.statuses == DISRUPTED), descendant_ids),
    }
    counts = [np.count_nonzero(happened) for _, happened, _ in kinds.values()]
    return {
        "snapshot": np.full(sum(counts), snapshot),
        "track_id": np.concatenate([tracks[happened] for tracks, happened, _ in kinds.values()]),
        "kind": Coded(np.repeat(np.arange(len(kinds)), counts), tuple(kinds)),
        "other_track_id": or_null(
            np.concatenate([others[happened] for _, happened, others in kinds.values()])
        ),
    }
