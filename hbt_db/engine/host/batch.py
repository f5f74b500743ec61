"""The hosts that are resolved in one go, with their candidates and members."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, U8, Records, record
from hbt_db.compute.jit import bare_kernel, inline
from hbt_db.engine.particle_table import ParticleTable
from hbt_db.engine.routing.plan import Share
from hbt_db.engine.state import N_VOTERS
from hbt_db.engine.unbinding.properties import PROPERTIES

HOST = record(
    first_member="i8",
    end_member="i8",
    first_candidate="i4",  # in a group, this is the newborn
    end_candidate="i4",
    central="i4",
    is_group="?",
    is_quasi_halo="?",  # its central may bind particles of no group: there is none, or it alone binds nothing
    is_settled="?",  # nothing in it is left to merge or to replace
    # Of its friends-of-friends members:
    n_particles="i8",
    mass="f8",
    position=("f8", 3),
    velocity=("f8", 3),
)

CANDIDATE = record(
    host="i4",
    track="i4",  # whose source it has; -1 for a newborn
    is_splinter="?",
    core_fraction="f8",
    replaced_snapshot="i4",
    last_time="f8",  # when its track was last resolved
    last_n_bound="i8",
    # What its track had bound, of the host's members:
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
    subhalo="i4",  # its row among the batch's results, once it is resolved for good
)


class Members(NamedTuple):
    """A batch's particles by host and then by ID, so that nothing depends on their order in a file."""

    rows: I32  # in the particle table
    flags: U8  # those of its claim, and BORROWED
    home: I32  # the candidate whose source holds it; else its group's newborn
    former_owner: I32  # the candidate whose track bound it in the last snapshot
    offered_to: I32  # the candidate that may bind it first: its home, unless it is gas or borrowed
    by_offer: I32  # members in order of `offered_to`
    owner: I32  # the candidate that binds it
    place: I32  # in its owner's order of energy


class Batch(NamedTuple):
    particles: ParticleTable
    hosts: Records
    candidates: Records
    properties: Records  # by candidate
    voters: I32  # by candidate, the first `n_voters` are members
    members: Members


@inline
def is_resolved(batch: Batch, c: int) -> bool:
    return batch.candidates[c].is_active and batch.properties[c].n_bound > 0


@bare_kernel
def _fill_in(share: Share, member_offsets: I64, hosts: Records, candidates: Records) -> None:
    for h in range(len(hosts)):
        host = hosts[h]
        host.first_member = member_offsets[h] - member_offsets[0]
        host.end_member = member_offsets[h + 1] - member_offsets[0]
        host.first_candidate = host.central = share.offsets[h] - share.offsets[0]
        host.end_candidate = share.offsets[h + 1] - share.offsets[0]
        host.is_group = h < share.n_groups
        host.is_quasi_halo = not host.is_group
        for c in range(host.first_candidate, host.end_candidate):
            routed, candidate = share.routes[c], candidates[c]
            candidate.host = h
            candidate.track = routed.track
            candidate.is_splinter = routed.is_splinter
            candidate.core_fraction = routed.core_fraction
            candidate.replaced_snapshot = routed.replaced_snapshot
            candidate.last_time = routed.last_time
            candidate.last_n_bound = routed.last_n_bound
            candidate.parent = routed.parent - share.offsets[0] if routed.parent >= 0 else host.central
            candidate.is_active = routed.track >= 0
            candidate.sunk_into = candidate.subhalo = -1
        candidates[host.central].parent = -1


def new_batch(particles: ParticleTable, share: Share, rows: I32, member_offsets: I64) -> Batch:
    """`rows` are those of the share's members, by host; they will be put in order of ID."""
    hosts = np.zeros(share.n_hosts, HOST)
    candidates = np.zeros(len(share.routes), CANDIDATE)
    _fill_in(share, member_offsets, hosts, candidates)
    home, former_owner, offered_to, by_offer, owner, place = np.empty((6, len(rows)), np.int32)
    flags = np.empty(len(rows), np.uint8)
    members = Members(rows, flags, home, former_owner, offered_to, by_offer, owner, place)
    voters = np.empty((len(candidates), N_VOTERS), np.int32)
    return Batch(particles, hosts, candidates, np.zeros(len(candidates), PROPERTIES), voters, members)
