"""Writes down a resolved host's subhaloes, the IDs that each binds, and the rest of its next source."""

from hbt_db.compute.arrays import F64
from hbt_db.compute.chunks import Helpers
from hbt_db.compute.jit import bare_kernel, either_way, inline, span, unsigned
from hbt_db.engine.host.hierarchy import active_parent, heir_of
from hbt_db.engine.host.host import Host, list_by_rank, type_of
from hbt_db.engine.host.overlaps import list_overlaps
from hbt_db.engine.host.results import Output
from hbt_db.engine.host.source_update import RESERVE, SOURCE, STILL_BOUND, UNBOUND, update_sources
from hbt_db.engine.host.tallies import tallied
from hbt_db.engine.particle_table import value_at
from hbt_db.engine.state import COLLISIONLESS, LAST_VOTER, N_VOTERS, VOTER, ParticleList
from hbt_db.engine.unbinding.workspace import Workspace


@tallied
def _add_up_by_type(start: int, stop: int, tally: F64, host: Host) -> None:
    """Each type's count, and then its mass."""
    for i in span(start, stop):
        owner, kind = host.members.owner[i], type_of(host, i)
        if owner >= 0:
            tally[2 * kind, owner] += 1
            tally[2 * kind + 1, owner] += value_at(host.particles.masses, host.members.rows[i])


@bare_kernel
def _rank_subhaloes(host: Host, out: Output) -> int:
    """Copy out their properties, and return how many they are. The host's totals must be by type."""
    n_subhaloes, results, types = list_by_rank(host), out.results, host.particles.types
    for rank, c in enumerate(host.order[:n_subhaloes]):
        s, found = out.filled.subhaloes + rank, host.properties[c]
        host.candidates[c].rank = rank
        results.properties[s] = found
        if len(types) == 1:
            results.n_by_type[s, types[0]], results.m_by_type[s, types[0]] = found.n_bound, found.m_bound
        for kind in range(results.n_by_type.shape[1] if len(types) > 1 else 0):
            results.n_by_type[s, kind] = host.totals[2 * kind, c]
            results.m_by_type[s, kind] = host.totals[2 * kind + 1, c]
    return n_subhaloes


@inline
def _describe_subhalo(host: Host, c: int, counts: F64, out: Output) -> None:
    candidates, s = host.candidates, out.filled.subhaloes
    candidate, subhalo = candidates[c], out.results.subhaloes[s]
    out.filled.subhaloes += 1
    parent = active_parent(candidates, c)
    subhalo.host, subhalo.rank = host.record.number, candidate.rank
    subhalo.parent_rank = candidates[parent].rank if parent >= 0 else -1
    while parent >= 0:
        subhalo.depth += 1
        parent = active_parent(candidates, parent)
    subhalo.track, subhalo.is_splinter = candidate.track, candidate.is_splinter
    if candidate.track >= 0 and not candidate.is_splinter:
        for voter in candidate.voters[: candidate.n_voters]:
            subhalo.n_kept += host.members.owner[voter] == c
        subhalo.n_kept = max(subhalo.n_kept, candidate.n_kept + int(counts[STILL_BOUND, c]))
    is_renewed = candidate.replaces_source or candidate.keeper < 0 or candidate.replaced_snapshot < 0
    subhalo.replaced_snapshot = host.recipe.snapshot if is_renewed else candidate.replaced_snapshot
    subhalo.core_fraction = candidate.core_fraction
    subhalo.n_source, subhalo.n_reserve = counts[SOURCE, c], counts[RESERVE, c]
    candidate.first_bound, candidate.first_unbound = out.lists.bound.offsets[s], out.lists.unbound.offsets[s]
    out.lists.bound.offsets[s + 1] = candidate.first_bound + host.properties[c].n_bound
    out.lists.unbound.offsets[s + 1] = candidate.first_unbound + counts[UNBOUND, c]


@inline
def _describe_kept(host: Host, c: int, counts: F64, out: Output) -> None:
    candidate, kept = host.candidates[c], out.results.kept[out.filled.kept]
    kept.track, kept.host, kept.n_source = candidate.track, host.record.number, counts[SOURCE, c]
    kept.parent_rank = host.candidates[active_parent(host.candidates, c)].rank
    candidate.first_unbound = out.filled.kept_ids
    out.filled.kept += 1
    out.filled.kept_ids += kept.n_source
    for voter in candidate.voters[: candidate.n_voters]:
        if host.members.home[voter] == c:
            host.members.flags[voter] |= LAST_VOTER


@bare_kernel
def _describe(host: Host, n_subhaloes: int, out: Output) -> None:
    """All but their particles, for which this makes room."""
    for c in host.order[:n_subhaloes]:
        _describe_subhalo(host, c, host.totals, out)
    for c, candidate in enumerate(host.candidates):
        survivor = host.candidates[heir_of(host.candidates, c)].rank
        if candidate.sunk_into >= 0 and candidate.track >= 0 and not candidate.is_splinter and survivor >= 0:
            sinking = out.results.sinkings[out.filled.sinkings]
            sinking.track, sinking.host, sinking.rank = candidate.track, host.record.number, survivor
            out.filled.sinkings += 1
        if candidate.keeper == c and candidate.rank < 0:
            _describe_kept(host, c, host.totals, out)


@tallied
def _fill_lists(start: int, stop: int, n_listed: F64, host: Host, out: Output) -> None:
    members, (bound, unbound, _) = host.members, out.lists
    for i in span(start, stop):
        particle_id = host.particles.ids[unsigned(members.rows[i])]
        owner, keeper, flags = members.owner[i], members.home[i], members.flags[i]
        if owner >= 0:
            at = unsigned(host.candidates[unsigned(owner)].first_bound + members.place[i])
            bound.ids[at], bound.flags[at] = particle_id, flags if keeper == owner else flags & COLLISIONLESS
        if keeper >= 0 and keeper != owner:
            at = unsigned(host.candidates[keeper].first_unbound + n_listed[UNBOUND, keeper])
            n_listed[UNBOUND, keeper] += 1
            if host.candidates[keeper].rank >= 0:
                unbound.ids[at], unbound.flags[at] = particle_id, flags
            else:
                out.results.kept_ids[at], out.results.kept_flags[at] = particle_id, flags


@bare_kernel
def _mark_voters(bound: ParticleList, first: int, end: int) -> None:
    for s in range(first, end):
        n_voters, i = 0, bound.offsets[s]
        while n_voters < N_VOTERS and i < bound.offsets[s + 1]:
            if bound.flags[i] & COLLISIONLESS:
                bound.flags[i] |= VOTER
                n_voters += 1
            i += 1


@either_way
def hand_on(team: Helpers, host: Host, space: Workspace, out: Output) -> None:
    if len(host.particles.types) > 1:
        _add_up_by_type(team, 2 * out.results.n_by_type.shape[1], host)
    n_subhaloes = _rank_subhaloes(host, out)
    list_overlaps(team, host, space, out)
    update_sources(team, host)  # 2.2
    _describe(host, n_subhaloes, out)
    _fill_lists(team, 0, host, out)
    _mark_voters(out.lists.bound, out.filled.subhaloes - n_subhaloes, out.filled.subhaloes)
