"""Section 2.1: which of a host's progenitors becomes its central."""

from hbt_db.compute.jit import ZERO, bare_kernel, inline
from hbt_db.engine.host.hierarchy import promote
from hbt_db.engine.host.host import Host, is_resolved


@inline
def _bound_mass(host: Host, c: int) -> float:
    return host.properties[c].m_bound if is_resolved(host, c) else 0.0


@bare_kernel
def choose_central(host: Host) -> None:
    """The progenitor that brings most bound mass; or, once they are unbound, the one that keeps most.

    If none is self-bound, the heaviest is still offered the group. One without progenitors has its newborn.
    """
    chosen, best = ZERO, (-1.0, -1.0)
    for c in range(1, host.record.n_routes):
        masses = (_bound_mass(host, c), host.candidates[c].former_mass)
        if masses > best:
            chosen, best = c, masses
    promote(host.candidates, host.record, chosen)
    host.candidates[chosen].is_due = True


@inline
def _fall_back_on_source(host: Host) -> bool:
    """Extends appendix C2: where nothing in a group is self-bound, its central is offered its whole source.

    Near the resolution limit, friends-of-friends often leaves out members that the halo needs.
    """
    central = host.candidates[host.record.central]
    retries = host.recipe.retries_outside_group and central.track >= 0 and not host.record.is_quasi_halo
    central.is_active = central.is_due = retries
    host.record.is_quasi_halo |= retries
    return retries


@bare_kernel
def promote_heaviest(host: Host) -> bool:
    """Make the heaviest subhalo the central. Returns whether something is then due.

    A satellite that outweighs a self-bound central takes its rank but, until the next snapshot, not its
    envelope, which would otherwise pass back and forth between near equals.
    """
    candidates, chosen = host.candidates, host.record.central
    central = candidates[chosen]
    central.is_active = is_resolved(host, chosen)
    for c in range(len(candidates)):
        if _bound_mass(host, c) > _bound_mass(host, chosen):
            chosen = c
    heaviest = candidates[chosen]
    if chosen == host.record.central:
        return not central.is_active and _fall_back_on_source(host)
    if central.is_active and not heaviest.is_confined:  # it must prove itself without particles of no group
        heaviest.is_confined = heaviest.is_due = central.is_due = True
        return True
    parent = candidates[heaviest.parent]
    promote(candidates, host.record, chosen)
    if central.is_active:
        heaviest.is_due = parent.is_due = False
    return heaviest.is_due
