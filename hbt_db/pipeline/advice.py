"""Doubts about input that its headers cannot settle."""

import math
import warnings
from itertools import pairwise

import numpy as np

from hbt_db.engine.linking.rows import Rows
from hbt_db.engine.state import History
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.model.snapshot import Snapshot

_WANTED_COMPLETENESS = 0.95
_WELL_RESOLVED, _ENOUGH_HALOES, _LEAST_KEPT = 50, 5, 0.1
_FITTED_FROM = 1 / 3.1  # the paper fits its formula up to z = 2.1


def completeness(earlier: float, later: float) -> float:
    """The share of subhaloes found with snapshots at scale factors this far apart (paper C3)."""
    return math.exp(-((math.log(later / earlier) / (1.29 * later + 0.51)) ** 2))


def warn_of_sparse_snapshots(scale_factors: list[float]) -> None:
    steps = [step for step in pairwise(scale_factors) if step[1] >= min(_FITTED_FROM, scale_factors[-1])]
    earlier, later = min(steps, key=lambda step: completeness(*step), default=(1.0, 1.0))
    if completeness(earlier, later) < _WANTED_COMPLETENESS:
        warnings.warn(
            f"The snapshots are too far apart: at z = {1 / later - 1:.2f}, "
            f"Δln a = {math.log(later / earlier):.2f}, "
            f"so the expected completeness of subhaloes is {completeness(earlier, later):.0%} "
            "(Han et al. 2012, C3). Trace more snapshots if the run has them; about 60 suffice.",
            HbtWarning,
            stacklevel=2,
        )


def warn_of_one_group(origin: str, label: int) -> None:
    warnings.warn(
        f"{origin}: every particle has the same group label, {label}, so all of them form one host. "
        "If the labels were never filled in, stop and trace again with --set groups=fof.",
        HbtWarning,
        stacklevel=2,
    )


def warn_of_missing_cores(number: int, n_cores: int, n_missing: int) -> None:
    warnings.warn(
        f"Snapshot {number}: {n_missing:,} collisionless particles that were bound are missing, among them "
        f"the whole core of {n_cores:,} subhaloes. Those are followed by the particles that remain, if any. "
        "The columns n_missing and n_missing_cores of `snapshots` count such losses.",
        HbtWarning,
        stacklevel=2,
    )


def require_continuity(origin: object, number: int, before: History, rows: Rows) -> None:
    """Refuse a snapshot in which the haloes of the last one have nearly all dissolved."""
    alive, links = before.tracks[: before.n_alive], rows.tables["links"]
    large = alive[alive["n_bound"] >= _WELL_RESOLVED]
    kept = links["n_shared"][np.isin(links["track_id"], large["track_id"])].sum()
    if len(large) >= _ENOUGH_HALOES and kept < _LEAST_KEPT * large["n_bound"].sum():
        raise HbtError(
            f"{origin}: snapshot {number} does not follow from snapshot {large['last_snapshot'][0]}: only "
            f"{kept / large['n_bound'].sum():.0%} of the haloes' particles are still bound together.\n"
            "It comes from another simulation, or its IDs or units differ. Replace it, or leave it out."
        )


def only_label(snapshot: Snapshot) -> int | None:
    """The group label, if all particles have the same."""
    groups = snapshot.particles.groups
    if groups is None or not len(groups) or groups[0] < 0 or groups[0] != groups[-1]:
        return None
    return int(groups[0]) if groups.min() == groups.max() else None
