"""What resolved hosts hand on: their subhaloes, and what those have in common with the old tracks."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, U8, U64, Records, joined_records, record
from hbt_db.compute.jit import ZERO, bare_kernel, span, unsigned
from hbt_db.compute.sorting import sort_in_place
from hbt_db.engine.context import Context
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.host.hierarchy import active_parent, heir_of
from hbt_db.engine.host.kept_sources import list_kept_sources
from hbt_db.engine.host.slices import Slices, members_between
from hbt_db.engine.host.source_update import NextSources
from hbt_db.engine.particle_table import value_at
from hbt_db.engine.routing.claims import UNGROUPED, Claims
from hbt_db.engine.state import LAST_VOTER

# A subhalo is known by its host, counted over the whole snapshot, and its rank.
SUBHALO = record(
    host="i4",
    rank="i4",
    parent_rank="i4",
    depth="i4",
    track="i4",  # whose source it came from
    is_splinter="?",
    n_kept="i8",  # particles that this track bound too; across a gap, its voters alone
    core_fraction="f8",
    replaced_snapshot="i4",
    n_source="i8",
    n_reserve="i8",
)
# A track, and the subhalo that it has sunk into.
SINKING = record(track="i4", host="i4", rank="i4")
# A track, and a subhalo that does not continue it, though it binds some of what the track had bound.
# Of the track's source, a newborn has what it binds and, if it is a central, all that nothing binds.
OVERLAP = record(track="i4", host="i4", rank="i4", n_shared="i4", n_source="i4")


class Results(NamedTuple):
    hosts: Records
    subhaloes: Records  # in order of host and rank, as are the next three
    properties: Records
    n_by_type: I64
    m_by_type: F64
    sinkings: Records
    overlaps: Records
    kept: Records  # the disrupted satellites that keep their sources, which follow one after another
    kept_ids: U64
    kept_flags: U8

    @staticmethod
    def joined(parts: "list[Results]") -> "Results":
        if len(parts) == 1:
            return parts[0]
        columns = (list(column) for column in zip(*parts, strict=True))
        return Results(
            *(joined_records(each) if each[0].dtype.names else np.concatenate(each) for each in columns)
        )


def rank_subhaloes(batch: Batch) -> I64:
    """The resolved candidates, in order of host and rank."""
    candidates = batch.candidates
    resolved = np.flatnonzero(candidates["is_active"] & (batch.properties["n_bound"] > 0))
    mass = batch.properties["m_bound"][resolved]
    ranked = resolved[np.lexsort((-mass, candidates["parent"][resolved] >= 0, candidates["host"][resolved]))]
    candidates["subhalo"][ranked] = np.arange(len(ranked))
    return ranked


@bare_kernel
def _describe(batch: Batch, updates: Records, first_host: int, snapshot: int, subhaloes: Records) -> None:
    candidates = batch.candidates
    for c in range(len(candidates)):
        candidate, update = candidates[c], updates[c]
        if candidate.subhalo < 0:
            continue
        subhalo = subhaloes[candidate.subhalo]
        first_of_host = candidates[batch.hosts[candidate.host].central].subhalo
        parent = active_parent(candidates, c)
        subhalo.host = first_host + candidate.host
        subhalo.rank = candidate.subhalo - first_of_host
        subhalo.parent_rank = candidates[parent].subhalo - first_of_host if parent >= 0 else -1
        while parent >= 0:
            subhalo.depth += 1
            parent = active_parent(candidates, parent)
        subhalo.track = candidate.track
        subhalo.is_splinter = candidate.is_splinter
        subhalo.core_fraction = update.core_fraction
        is_renewed = update.replaces_source or update.keeper < 0 or candidate.replaced_snapshot < 0
        subhalo.replaced_snapshot = snapshot if is_renewed else candidate.replaced_snapshot


@bare_kernel
def _add_up_by_type(start: int, stop: int, batch: Batch, counts: I64, masses: F64) -> None:
    particles, members = batch.particles, batch.members
    for i in span(start, stop):
        if members.owner[i] >= 0:
            subhalo, row = batch.candidates[members.owner[i]].subhalo, members.rows[i]
            counts[subhalo, particles.types[row]] += 1
            masses[subhalo, particles.types[row]] += value_at(particles.masses, row)


def _by_type(batch: Batch, properties: Records, n_types: int, slices: Slices) -> tuple[I64, F64]:
    counts = slices.zeros(len(properties), n_types, dtype=np.int64)
    masses = slices.zeros(len(properties), n_types, dtype=np.float64)
    if len(batch.particles.types) == 1:
        counts[0, :, batch.particles.types[0]] = properties["n_bound"]
        masses[0, :, batch.particles.types[0]] = properties["m_bound"]
    else:
        slices.run(_add_up_by_type, batch, own=(counts, masses))
    return counts.sum(axis=0), masses.sum(axis=0)


@bare_kernel
def _list_sinkings(batch: Batch, subhaloes: Records, sinkings: Records) -> int:
    count = 0
    for c in range(len(batch.candidates)):
        candidate = batch.candidates[c]
        survivor = batch.candidates[heir_of(batch.candidates, c)].subhalo
        if candidate.sunk_into >= 0 and candidate.track >= 0 and not candidate.is_splinter and survivor >= 0:
            sinkings[count].track = candidate.track
            sinkings[count].host = subhaloes[survivor].host
            sinkings[count].rank = subhaloes[survivor].rank
            count += 1
    return count


_SHARED, _OF_SOURCE = 0, 1  # the lowest bit of an overlap's key, above which stand the subhalo and the track


@bare_kernel
def _overlap_keys(start: int, stop: int, batch: Batch, claims: Claims, keys: U64, n_kept: I64) -> int:
    """List a key for each particle that counts in an overlap. What a track keeps is counted at once.

    A member has at most two keys, so the list begins at twice `start`. Returns where it ends.
    """
    members, candidates = batch.members, batch.candidates
    count = 2 * start
    for host in batch.hosts:
        for i in members_between(host, start, stop):
            row, is_bound = unsigned(members.rows[i]), members.owner[i] >= 0
            if not is_bound and members.flags[i] & UNGROUPED:
                continue
            holder = candidates[unsigned(members.owner[i] if is_bound else host.central)]
            if holder.subhalo < 0:
                continue
            is_newborn = holder.track < 0 or holder.is_splinter
            bound_to, source_of = np.int64(claims.bound_to[row]), np.int64(claims.source_of[row])
            if is_bound and bound_to == holder.track and not is_newborn:
                n_kept[unsigned(holder.subhalo)] += 1
            elif is_bound and bound_to >= 0:
                keys[count] = bound_to << 32 | np.int64(holder.subhalo) << 1 | _SHARED
                count += 1
            if is_bound and members.flags[i] & LAST_VOTER and source_of == holder.track and not is_newborn:
                n_kept[unsigned(holder.subhalo)] += 1
            if is_newborn and source_of >= 0:
                keys[count] = source_of << 32 | np.int64(holder.subhalo) << 1 | _OF_SOURCE
                count += 1
    return count


@bare_kernel
def _count_overlaps(keys: U64, subhaloes: Records, overlaps: Records) -> int:
    count = ZERO
    last_pair = np.int64(-1)
    for k in range(len(keys)):
        key = np.int64(keys[k])
        if key >> 1 != last_pair:
            last_pair = key >> 1
            subhalo = subhaloes[(key & 0xFFFFFFFF) >> 1]
            overlaps[count].track = key >> 32
            overlaps[count].host = subhalo.host
            overlaps[count].rank = subhalo.rank
            overlaps[count].n_shared = overlaps[count].n_source = 0
            count += 1
        overlaps[count - 1].n_shared += key & 1 == _SHARED
        overlaps[count - 1].n_source += key & 1 == _OF_SOURCE
    return count


def _overlaps(batch: Batch, claims: Claims, subhaloes: Records, slices: Slices) -> Records:
    keys = np.empty(2 * len(batch.members.rows), np.uint64)
    n_kept = slices.zeros(len(subhaloes), dtype=np.int64)
    ends = slices.run(_overlap_keys, batch, claims, keys, own=(n_kept,))
    subhaloes["n_kept"] = n_kept.sum(axis=0)
    keys = np.concatenate([keys[2 * start : end] for start, end in zip(slices.edges, ends, strict=False)])
    sort_in_place(keys, slices.team)
    overlaps = np.empty(len(keys), OVERLAP)
    return overlaps[: _count_overlaps(keys, subhaloes, overlaps)].copy()


@bare_kernel
def note_ranks(start: int, stop: int, batch: Batch, subhaloes: Records, ranks: I32) -> None:
    """By member, the rank of the subhalo that binds it, or -1."""
    for i in span(start, stop):
        owner = batch.members.owner[i]
        ranks[i] = subhaloes[unsigned(batch.candidates[unsigned(owner)].subhalo)].rank if owner >= 0 else -1


def collect_results(
    context: Context,
    batch: Batch,
    claims: Claims,
    ranked: I64,
    sources: NextSources,
    first_host: int,
    slices: Slices,
) -> Results:
    """All but the sizes of the sources, which `make_lists` counts."""
    subhaloes = np.zeros(len(ranked), SUBHALO)
    _describe(batch, sources.updates, first_host, int(context.epoch.number), subhaloes)
    properties = batch.properties.take(ranked)
    n_by_type, m_by_type = _by_type(batch, properties, context.n_types, slices)
    sinkings = np.empty(len(batch.candidates), SINKING)
    kept, kept_ids, kept_flags = list_kept_sources(batch, sources, subhaloes)
    return Results(
        hosts=batch.hosts,
        subhaloes=subhaloes,
        properties=properties,
        n_by_type=n_by_type,
        m_by_type=m_by_type,
        sinkings=sinkings[: _list_sinkings(batch, subhaloes, sinkings)],
        overlaps=_overlaps(batch, claims, subhaloes, slices),
        kept=kept,
        kept_ids=kept_ids,
        kept_flags=kept_flags,
    )
