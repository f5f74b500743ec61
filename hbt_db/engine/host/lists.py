"""Writes down the IDs of each subhalo's bound particles, and of the rest of its next source."""

import numpy as np

from hbt_db.compute.arrays import I64, Records
from hbt_db.compute.jit import bare_kernel, span, unsigned
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.host.source_update import NextSources
from hbt_db.engine.state import COLLISIONLESS, IN_RESERVE, N_VOTERS, VOTER, Lists, ParticleList


@bare_kernel
def _find_offsets(batch: Batch, sources: NextSources, subhaloes: Records, bound: I64, unbound: I64) -> None:
    """Also count each source and reserve."""
    candidates = batch.candidates
    for i in span(0, len(sources.keepers)):
        keeper = sources.keepers[i]
        if keeper >= 0 and candidates[unsigned(keeper)].subhalo >= 0:
            s = unsigned(candidates[unsigned(keeper)].subhalo)
            subhaloes[s].n_source += 1
            subhaloes[s].n_reserve += sources.flags[i] & IN_RESERVE != 0
            if keeper != batch.members.owner[i]:
                unbound[s + unsigned(1)] += 1
    for c in range(len(candidates)):
        if candidates[c].subhalo >= 0:
            bound[candidates[c].subhalo + 1] = batch.properties[c].n_bound
    for s in range(len(subhaloes)):
        bound[s + 1] += bound[s]
        unbound[s + 1] += unbound[s]


@bare_kernel
def _fill(batch: Batch, sources: NextSources, lists: Lists, cursors: I64) -> None:
    members, candidates = batch.members, batch.candidates
    for i in span(0, len(members.rows)):
        particle_id = batch.particles.ids[unsigned(members.rows[i])]
        owner, keeper, flags = members.owner[i], sources.keepers[i], sources.flags[i]
        if owner >= 0:
            at = unsigned(
                lists.bound.offsets[unsigned(candidates[unsigned(owner)].subhalo)] + members.place[i]
            )
            lists.bound.ids[at] = particle_id
            lists.bound.flags[at] = flags if keeper == owner else flags & COLLISIONLESS
        if keeper >= 0 and keeper != owner and candidates[unsigned(keeper)].subhalo >= 0:
            s = candidates[unsigned(keeper)].subhalo
            lists.unbound.ids[cursors[s]] = particle_id
            lists.unbound.flags[cursors[s]] = flags
            cursors[s] += 1


@bare_kernel
def mark_voters(bound: ParticleList) -> None:
    for track in range(len(bound.offsets) - 1):
        n_voters = 0
        for i in range(bound.offsets[track], bound.offsets[track + 1]):
            if n_voters == N_VOTERS:
                break
            if bound.flags[i] & COLLISIONLESS:
                bound.flags[i] |= VOTER
                n_voters += 1


def _empty_list(offsets: I64) -> ParticleList:
    return ParticleList(np.empty(offsets[-1], np.uint64), np.empty(offsets[-1], np.uint8), offsets)


def make_lists(batch: Batch, sources: NextSources, subhaloes: Records) -> Lists:
    bound_offsets, unbound_offsets = np.zeros((2, len(subhaloes) + 1), np.int64)
    _find_offsets(batch, sources, subhaloes, bound_offsets, unbound_offsets)
    lists = Lists(_empty_list(bound_offsets), _empty_list(unbound_offsets))
    _fill(batch, sources, lists, unbound_offsets.copy())
    mark_voters(lists.bound)
    return lists
