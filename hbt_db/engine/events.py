"""The links and turning points that one step adds to the merger graph."""

from typing import Any

import numpy as np

from hbt_db.compute.arrays import Coded, follow, or_null
from hbt_db.engine.link import Linked
from hbt_db.engine.state import ALIVE, DISRUPTED, SUNK


def link_rows(linked: Linked, snapshot: int) -> dict[str, Any]:
    main, mergers = np.flatnonzero(linked.successor >= 0), np.flatnonzero(linked.descendant >= 0)
    splinters = np.flatnonzero(linked.origin >= 0)
    old = np.concatenate([main, mergers, linked.origin[splinters]])
    new = np.concatenate([linked.successor[main], linked.descendant[mergers], splinters])
    kinds = np.repeat(np.arange(3), [len(main), len(mergers), len(splinters)])
    return {
        "snapshot": linked.before["last_snapshot"][old],
        "track_id": linked.before["track_id"][old],
        "descendant_snapshot": np.full(len(old), snapshot),
        "descendant_track_id": linked.subhaloes["track_id"][new],
        "kind": Coded(kinds, ("main", "merger", "splinter")),
        "n_shared": linked.shared(old, new),
    }


def event_rows(linked: Linked, snapshot: int) -> dict[str, Any]:
    before, now, previous = linked.before, linked.subhaloes, linked.predecessor
    old_ids, ids, central = before["track_id"], now["track_id"], now["central"]
    continuous = follow(before["status"], previous) == ALIVE
    was_satellite = continuous & (follow(before["rank"], previous) > 0)
    was_central, is_satellite = continuous & ~was_satellite, now["rank"] > 0

    # Whether the former central, or what it merged into, is still in the same host.
    old_central = np.where(continuous, follow(before["central"], previous), -1)
    old_central_now = follow(np.maximum(linked.successor, linked.descendant), old_central)
    together = follow(central, old_central_now) == central
    promoted = was_satellite & ~is_satellite & together
    demoted = was_central & is_satellite & promoted[central] & (old_central[central] == previous)
    swap_partner = np.where(promoted, follow(old_ids, old_central), ids[central])
    descendant_ids = follow(ids, linked.descendant)

    kinds = {
        "birth": (ids, previous < 0, follow(old_ids, linked.origin)),
        "revival": (ids, (previous >= 0) & ~continuous, np.full(len(ids), -1)),
        "infall": (ids, was_central & is_satellite & ~demoted, ids[central]),
        "ejection": (ids, was_satellite & ~is_satellite & ~together, follow(old_ids, old_central)),
        "host_change": (ids, was_satellite & is_satellite & ~together, ids[central]),
        "central_swap": (ids, promoted | demoted, swap_partner),
        "sinking": (old_ids, linked.ended & (linked.status == SUNK), descendant_ids),
        "disruption": (old_ids, linked.ended & (linked.status == DISRUPTED), descendant_ids),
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
