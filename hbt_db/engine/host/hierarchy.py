"""Who is whose satellite (section 2.3): each host's candidates form a tree under its central."""

from hbt_db.compute.arrays import Record, Records
from hbt_db.compute.jit import ZERO, inline


@inline
def promote(candidates: Records, host: Record, c: int) -> None:
    """Make a candidate the central. It keeps its own satellites, and gains the old central."""
    candidate = candidates[c]
    if candidate.parent >= 0:
        candidate.is_due = candidates[candidate.parent].is_due = True
        candidates[host.central].parent = c
        candidate.parent = -1
        host.central = c
    candidate.is_active = True


@inline
def sink(candidates: Records, host: Record, c: int, into: int) -> None:
    """Merge a candidate into another. If that lay below it, it takes its place."""
    sunk, survivor = candidates[c], candidates[into]
    above = survivor.parent
    while above >= 0 and above != c:
        above = candidates[above].parent
    if above == c:
        candidates[survivor.parent].is_due = True
        survivor.parent = sunk.parent
        if host.central == c:
            host.central = into
    else:
        candidates[sunk.parent].is_due = True
    sunk.parent = sunk.sunk_into = into
    sunk.is_active = False
    sunk.is_due = survivor.is_due = True


@inline
def heir_of(candidates: Records, c: int) -> int:
    """What its source now belongs to: itself, unless it sank."""
    heir = ZERO + c
    while candidates[heir].sunk_into >= 0:
        heir = candidates[heir].sunk_into
    return heir


@inline
def active_parent(candidates: Records, c: int) -> int:
    above = ZERO + candidates[c].parent
    while above >= 0 and not candidates[above].is_active:
        above = candidates[above].parent
    return above


@inline
def link_children(candidates: Records) -> None:
    """Set `first_child` and `next_sibling` from the parents."""
    for candidate in candidates:
        candidate.first_child = candidate.next_sibling = -1
    for c in range(len(candidates)):
        if candidates[c].parent >= 0:
            parent = candidates[candidates[c].parent]
            candidates[c].next_sibling = parent.first_child
            parent.first_child = c


@inline
def first_below(candidates: Records, top: int) -> int:
    """Start a walk of `top` and all below it, in which each candidate comes after its satellites."""
    c = ZERO + top
    while candidates[c].first_child >= 0:
        c = candidates[c].first_child
    return c


@inline
def next_below(candidates: Records, top: int, c: int) -> int:
    """Go on with that walk; -1 after `top` itself."""
    if c == top:
        return -1
    if candidates[c].next_sibling >= 0:
        return first_below(candidates, candidates[c].next_sibling)
    return candidates[c].parent
