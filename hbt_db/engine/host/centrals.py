"""Section 2.1: which of a host's progenitors becomes its central."""

import numpy as np

from hbt_db.compute.arrays import Record
from hbt_db.compute.jit import ZERO, bare_kernel, inline
from hbt_db.engine.host.batch import Batch, is_resolved
from hbt_db.engine.host.hierarchy import promote

CONTENDER_SHARE = 0.8  # of the heaviest progenitor's mass


@inline
def _progenitors(host: Record) -> range:
    """A group's candidates but for its newborn. A quasi-halo has no choice to make."""
    return range(host.first_candidate + 1, ZERO + host.end_candidate)


@inline
def _bound_mass(batch: Batch, c: int) -> float:
    return batch.properties[c].m_bound if is_resolved(batch, c) else 0.0


@bare_kernel
def choose_most_at_rest(batch: Batch) -> None:
    """Among the heavy progenitors, the one that moves least in the group; else the newborn."""
    candidates = batch.candidates
    for host in batch.hosts:
        heaviest = 0.0
        for c in _progenitors(host):
            heaviest = max(heaviest, candidates[c].former_mass)
        chosen = ZERO + host.central
        least_speed = np.inf
        for c in _progenitors(host):
            speed = 0.0
            for axis in range(3):
                speed += (candidates[c].former_velocity[axis] - host.velocity[axis]) ** 2
            if candidates[c].former_mass >= CONTENDER_SHARE * heaviest and speed < least_speed:
                chosen = c
                least_speed = speed
        promote(candidates, host, chosen)
        for c in range(host.first_candidate, host.end_candidate):
            candidates[c].is_due = True


@bare_kernel
def mark_rivals(batch: Batch) -> None:
    """Where several sources have met, all are to be unbound before a central is chosen."""
    for host in batch.hosts:
        for c in _progenitors(host):
            batch.candidates[c].is_due = len(_progenitors(host)) > 1


@bare_kernel
def choose_heaviest_remnant(batch: Batch) -> None:
    """The paper's rule: the most massive self-bound structure among the progenitors; else the newborn."""
    candidates = batch.candidates
    for host in batch.hosts:
        chosen = ZERO + host.central
        best = (-1.0, -1.0)
        for c in _progenitors(host):
            masses = (_bound_mass(batch, c), candidates[c].former_mass)
            if masses > best:
                chosen = c
                best = masses
        promote(candidates, host, chosen)
        candidates[chosen].is_due = True


@bare_kernel
def replace_failed_centrals(batch: Batch) -> int:
    """Where the central is not self-bound, promote the heaviest satellite. Returns in how many hosts."""
    n_changed = 0
    for host in batch.hosts:
        if host.is_settled or is_resolved(batch, host.central):
            continue
        batch.candidates[host.central].is_active = False
        heaviest = ZERO + host.central
        for c in range(host.first_candidate, host.end_candidate):
            if _bound_mass(batch, c) > _bound_mass(batch, heaviest):
                heaviest = c
        if heaviest == host.central:
            host.is_settled = True  # with no subhalo at all
        else:
            promote(batch.candidates, host, heaviest)
            n_changed += 1
    return n_changed
