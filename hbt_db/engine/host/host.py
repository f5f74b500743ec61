"""One host while it is resolved, with its candidates and members."""

import math
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, U8, Record, Records, record
from hbt_db.compute.jit import bare_kernel, inline
from hbt_db.compute.sorting import sort_by
from hbt_db.engine.context import Context
from hbt_db.engine.particle_table import ParticleTable, value_at
from hbt_db.engine.routing.claims import Claims
from hbt_db.engine.routing.plan import Share
from hbt_db.engine.state import N_VOTERS
from hbt_db.engine.unbinding.workspace import Rule

# A peak holds some of its host's particles, and a clump just under the limit may reach NBoundMin with their
# help. So in a host that was searched, a satellite must bind this many times as much.
SEARCH_MARGIN = 1.25

ELSEWHERE = -2  # as a former owner: a track that has not come here, or one that it has left for no group

HOST = record(
    number="i4",  # counted over the whole snapshot
    n_routes="i4",  # its first candidates, which routing sent. In a group, the very first is the newborn
    n_members="i8",
    central="i8",
    is_group="?",
    is_quasi_halo="?",  # its central may bind particles of no group: there is none, or it alone binds nothing
    # Of its friends-of-friends members:
    n_particles="i8",
    mass="f8",
    position=("f8", 3),  # only if it has no central
    velocity=("f8", 3),
)

CANDIDATE = record(
    track="i4",  # whose source it has; -1 for a newborn
    is_splinter="?",
    may_be_shocked="?",  # if it binds nothing, it keeps its source
    core_fraction="f8",
    replaced_snapshot="i4",
    # What its track had bound, of the host's members:
    voters=("i4", N_VOTERS),
    n_voters="i4",
    former_mass="f8",
    # Its place in the hierarchy. One that is no longer active keeps it, so that its particles pass upwards.
    parent="i4",
    first_child="i4",
    next_sibling="i4",
    is_active="?",  # it has neither sunk nor failed to be bound
    is_due="?",  # it is to be unbound, or unbound again
    is_confined="?",  # to its group's members, as a central must be
    sunk_into="i4",
    # The members that are offered to it first are Members.by_offer[first_offered:end_offered].
    first_offered="i8",
    end_offered="i8",
    # Notes of single steps:
    peak="i4",  # of the search, that holds most of its voters
    partner="i4",  # the heavier one that it coincides with
    distance="f8",  # from that
    sort_key="f8",
    # Once it is resolved for good:
    rank="i4",
    keeper="i4",  # of its source: itself, or what it sank into; -1 for a central, or if it is given up
    has_merged="?",  # another has sunk into it, which makes its reserve meaningless
    replaces_source="?",  # the reserve becomes the source
    sets_reserve="?",  # the bound particles become the reserve
    n_kept="i8",  # of what its track bound, those that `former_owner` does not show
    first_bound="i8",  # where its particles go in the lists
    first_unbound="i8",
)


class Recipe(NamedTuple):
    """The settings, in the form that kernels take."""

    rule: Rule
    rule_after_search: Rule
    snapshot: int
    recent: float  # one dynamical time ago
    core_fraction: float  # CoreFrac0
    virial_density: float
    central_is_remnant: bool
    retries_outside_group: bool
    satellite_accretion: bool
    local_accretion: bool
    sinking: bool
    revival: bool
    adapts_sources: bool
    replaces_sources: bool  # at once

    @classmethod
    def of(cls, context: Context) -> "Recipe":
        physics = context.physics
        return cls(
            rule=Rule.of(physics),
            rule_after_search=Rule.of(physics)._replace(
                min_bound=math.ceil(SEARCH_MARGIN * physics.min_bound)
            ),
            snapshot=int(context.epoch.number),
            recent=float(context.epoch.time - context.dynamical_time),
            core_fraction=float(physics.core_fraction),
            virial_density=float(context.virial_density),
            central_is_remnant=physics.central_choice == "heaviest_remnant",
            retries_outside_group=physics.host_choice == "vote",
            satellite_accretion=physics.satellite_accretion,
            local_accretion=physics.local_accretion,
            sinking=physics.sinking,
            revival=physics.revival,
            adapts_sources=physics.source_update == "adaptive",
            replaces_sources=physics.source_update == "immediate",
        )


class Hosts(NamedTuple):
    """Those of one partition. The h-th has the particles in rows[offsets[h]:offsets[h + 1]]."""

    recipe: Recipe
    particles: ParticleTable
    claims: Claims
    share: Share
    rows: I32
    offsets: I64


class Members(NamedTuple):
    """A host's particles, in Hilbert order. The arrays may be longer, since they serve each host in turn."""

    rows: I32  # in the particle table
    home: I32  # the candidate whose source holds it; else its group's newborn. In the end, its next one or -1
    former_owner: I32  # the candidate whose track bound it in the last snapshot; else -1, or ELSEWHERE
    offered_to: I32  # the candidate that may bind it first: its home, unless it is gas or borrowed
    by_offer: I32  # members in order of `offered_to`
    owner: I32  # the candidate that binds it
    place: I32  # in its owner's order of energy
    flags: U8  # those of its claim, and BORROWED. In the end, what it will be to its next source


class Host(NamedTuple):
    recipe: Recipe
    particles: ParticleTable
    claims: Claims
    members: Members
    properties: Records  # by candidate
    order: I64  # room for a list of candidates
    tallies: F64  # by slice of the members, quantity and candidate
    totals: F64  # their sum over the slices
    record: Record  # a HOST
    candidates: Records


@inline
def type_of(host: Host, member: int) -> int:
    return value_at(host.particles.types, host.members.rows[member])


@inline
def is_satellite(host: Host, c: int) -> bool:
    return host.candidates[c].is_active and host.candidates[c].parent >= 0


@inline
def is_resolved(host: Host, c: int) -> bool:
    return host.candidates[c].is_active and host.properties[c].n_bound > 0


@bare_kernel
def list_by_rank(host: Host) -> int:
    """List the resolved candidates in `order`: the central, and then by falling mass. Returns how many."""
    count = 0
    for c, candidate in enumerate(host.candidates):
        candidate.sort_key = -host.properties[c].m_bound if candidate.parent >= 0 else -np.inf
        host.order[count] = c
        count += is_resolved(host, c)
    sort_by(host.order[:count], host.candidates["sort_key"])
    return count
