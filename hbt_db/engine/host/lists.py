"""Writes down the IDs of each subhalo's bound particles, and of the rest of its next source."""

import numpy as np

from hbt_db.compute.arrays import I64, Records, offsets_of
from hbt_db.compute.jit import bare_kernel, span, unsigned
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.host.slices import Slices
from hbt_db.engine.host.source_update import NextSources
from hbt_db.engine.state import COLLISIONLESS, IN_RESERVE, N_VOTERS, VOTER, Lists, ParticleList

_SOURCE, _RESERVE, _UNBOUND = range(3)


@bare_kernel
def _count(start: int, stop: int, batch: Batch, sources: NextSources, counts: I64) -> None:
    """By subhalo: its next source, its reserve, and what it does not bind of that source."""
    candidates = batch.candidates
    for i in span(start, stop):
        keeper = sources.keepers[i]
        if keeper >= 0 and candidates[unsigned(keeper)].subhalo >= 0:
            s = unsigned(candidates[unsigned(keeper)].subhalo)
            counts[s, _SOURCE] += 1
            counts[s, _RESERVE] += sources.flags[i] & IN_RESERVE != 0
            counts[s, _UNBOUND] += keeper != batch.members.owner[i]


@bare_kernel
def _fill(start: int, stop: int, batch: Batch, sources: NextSources, lists: Lists, cursors: I64) -> None:
    members, candidates = batch.members, batch.candidates
    for i in span(start, stop):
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


def make_lists(batch: Batch, sources: NextSources, subhaloes: Records, n_bound: I64, slices: Slices) -> Lists:
    """Also note the size of each subhalo's source and reserve."""
    counts = slices.zeros(len(subhaloes), 3, dtype=np.int64)
    slices.run(_count, batch, sources, own=(counts,))
    subhaloes["n_source"], subhaloes["n_reserve"], n_unbound = counts.sum(axis=0).T
    lists = Lists(_empty_list(offsets_of(n_bound)), _empty_list(offsets_of(n_unbound)))
    in_earlier_slices = counts[:, :, _UNBOUND].cumsum(axis=0) - counts[:, :, _UNBOUND]
    slices.run(_fill, batch, sources, lists, own=(lists.unbound.offsets[:-1] + in_earlier_slices,))
    mark_voters(lists.bound)
    return lists
