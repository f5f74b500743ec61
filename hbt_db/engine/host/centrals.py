"""Section 2.1: which of a host's progenitors becomes its central."""

from hbt_db.compute.arrays import Record
from hbt_db.compute.jit import ZERO, bare_kernel, inline
from hbt_db.engine.host.batch import Batch, is_resolved
from hbt_db.engine.host.hierarchy import promote


@inline
def _progenitors(host: Record) -> range:
    """A group's candidates but for its newborn. A quasi-halo has no choice to make."""
    return range(host.first_candidate + 1, ZERO + host.end_candidate)


@inline
def _bound_mass(batch: Batch, c: int) -> float:
    return batch.properties[c].m_bound if is_resolved(batch, c) else 0.0


@bare_kernel
def choose_heaviest_progenitor(batch: Batch) -> None:
    """The one that brings most bound mass. A group to which no source has come has its newborn."""
    candidates = batch.candidates
    for host in batch.hosts:
        chosen = ZERO + host.central
        heaviest = -1.0
        for c in _progenitors(host):
            if candidates[c].former_mass > heaviest:
                chosen = c
                heaviest = candidates[c].former_mass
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
    """The paper's rule: the most massive self-bound structure among the progenitors.

    If none is self-bound, the heaviest is still offered the group. One without progenitors has its newborn.
    """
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


@inline
def _heaviest(batch: Batch, host: Record) -> int:
    heaviest = ZERO + host.central
    for c in range(host.first_candidate, host.end_candidate):
        if _bound_mass(batch, c) > _bound_mass(batch, heaviest):
            heaviest = c
    return heaviest


@inline
def _fall_back_on_source(host: Record, central: Record, allowed: bool) -> bool:
    """Extends appendix C2: where nothing in a group is self-bound, its central is offered its whole source.

    Near the resolution limit, friends-of-friends often leaves out members that the halo needs.
    """
    central.is_active = central.is_due = allowed and central.track >= 0 and not host.is_quasi_halo
    host.is_quasi_halo |= central.is_due
    host.is_settled = not central.is_due  # with no subhalo at all
    return central.is_due


@bare_kernel
def promote_heaviest(batch: Batch, retries_outside_group: bool) -> int:
    """Make each host's heaviest subhalo its central. Returns in how many hosts something is then due.

    A satellite that outweighs a self-bound central takes its rank but, until the next snapshot, not its
    envelope, which would otherwise pass back and forth between near equals.
    """
    candidates = batch.candidates
    n_due = 0
    for host in batch.hosts:
        if host.is_settled:
            continue
        central = candidates[host.central]
        central.is_active = is_resolved(batch, host.central)
        c = _heaviest(batch, host)
        if c == host.central:
            n_due += not central.is_active and _fall_back_on_source(host, central, retries_outside_group)
        elif not central.is_active:
            promote(candidates, host, c)
            n_due += 1
        elif not candidates[c].is_confined:  # it must first prove itself without particles of no group
            candidates[c].is_confined = candidates[c].is_due = central.is_due = True
            n_due += 1
        else:
            parent = candidates[candidates[c].parent]
            promote(candidates, host, c)
            candidates[c].is_due = parent.is_due = False
    return n_due
