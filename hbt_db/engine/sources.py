"""The sources that subhaloes take to the next snapshot (paper 2.2)."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, U8, U64, Bools, offsets_of
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.sorting import CHUNK, gather, group_by
from hbt_db.engine.bodies import Bodies, value_at
from hbt_db.engine.nested import Nest
from hbt_db.engine.state import BORROWED, BOUND, RESERVE, SOURCE, TRACER, UNGROUPED, Lists
from hbt_db.engine.structure import CORE_SIZE, M_BOUND, N_BOUND
from hbt_db.settings.physics import Physics


class Update(NamedTuple):
    """By slot, what becomes of its source."""

    keeper: I32  # the subhalo that keeps it: itself, or what it sank into; -1 for centrals and the disrupted
    central: I32  # the resolved central of its host, or -1
    replace: Bools  # the reserve becomes the source
    reserve: Bools  # the bound particles become the reserve
    spoilt: Bools  # a merger has made the reserve meaningless


@bare_kernel
def _weigh(bodies: Bodies, rows: I32, home: I32, flags: U8, keeper: I32, masses: F64) -> None:
    for i in range(len(home)):
        slot = keeper[np.uint64(home[i])]
        if slot >= 0:
            mass = value_at(bodies.masses, rows[i])
            masses[0, slot] += mass
            masses[1, slot] += mass if flags[i] & RESERVE else 0


def plan_update(nest: Nest, core_fractions: F64, physics: Physics) -> tuple[Update, F64]:
    """Apply the CoreFrac0 rule; also return each slot's next core fraction."""
    hierarchy, members, resolved = nest.hierarchy, nest.members, nest.resolved
    heirs, central = hierarchy.final_heirs(), hierarchy.centrals[hierarchy.units]
    keeps = resolved & ((hierarchy.parents >= 0) | ~nest.in_host)
    keeper = np.where(keeps[heirs], heirs, np.int32(-1))
    spoilt = np.zeros(len(heirs), bool)
    spoilt[heirs[hierarchy.heirs >= 0]] = True
    replace, reserve = keeps & (physics.source_update == "immediate"), np.zeros(len(heirs), bool)
    fractions = np.where(keeps, core_fractions, physics.core_fraction)
    if physics.source_update == "adaptive":
        masses, bound, step = np.zeros((2, len(heirs))), nest.sums[:, M_BOUND], np.sqrt(physics.core_fraction)
        _weigh(nest.bodies, members.rows, members.home, members.flags, keeper, masses)
        has_reserve = (masses[1] > 0) & ~spoilt
        # The mass that the subhalo must fall well below: its reserve's once it has one, else its source's.
        mark = np.where(has_reserve, masses[1], masses[0])
        reserve = keeps & (bound < step * mark)
        replace = reserve & has_reserve
        fractions[reserve] = step * bound[reserve] / mark[reserve]
    central = np.where(resolved[central] & nest.in_host, central, np.int32(-1))
    return Update(keeper, central, replace, reserve, spoilt), fractions


@bare_kernel
def _assign(
    bodies: Bodies,
    update: Update,
    rows: I32,
    home: I32,
    flags: U8,
    owner: I32,
    place: I32,
    bound_starts: I64,
    numbers: I32,
    ids: U64,
    new_flags: U8,
    rest_of: I32,
    rest_flags: U8,
) -> None:
    for i in range(len(rows)):
        row, origin, binder = np.uint64(rows[i]), np.uint64(home[i]), owner[i]
        old = update.keeper[origin]
        reserved = old >= 0 and flags[i] & RESERVE != 0 and not update.spoilt[old]
        # The deepest source wins, but nobody loses their core.
        if binder >= 0 and place[i] < CORE_SIZE:
            keeper = binder
        elif old >= 0 and (reserved or not update.replace[old]):
            keeper = old
        elif binder >= 0 and not flags[i] & BORROWED:
            keeper = binder
        else:
            keeper = -1 if flags[i] & UNGROUPED else update.central[origin]
        tracer = TRACER if bodies.is_tracer[value_at(bodies.types, row)] else 0
        kept = SOURCE | tracer
        if keeper >= 0 and (keeper == binder if update.reserve[keeper] else reserved and keeper == old):
            kept |= RESERVE
        if binder >= 0:
            at = np.uint64(bound_starts[binder] + place[i])
            ids[at], new_flags[at] = bodies.ids[row], BOUND | (kept if keeper == binder else tracer)
        rest_of[i], rest_flags[i] = numbers[keeper] if keeper >= 0 and keeper != binder else -1, kept


@bare_kernel
def _count(offsets: I64, flags: U8, counts: I64) -> None:
    for part in range(2):
        for track in range(counts.shape[1]):
            in_source = in_reserve = 0
            for i in range(np.uint64(offsets[part, track]), np.uint64(offsets[part, track + 1])):
                in_source += flags[i] & SOURCE != 0
                in_reserve += flags[i] & RESERVE != 0
            counts[0, track] += in_source
            counts[1, track] += in_reserve


def make_lists(nest: Nest, update: Update, slots: I64) -> tuple[Lists, I64]:
    """The lists of these slots, in their order, and the sizes of their sources and reserves."""
    bodies, members, team, count = nest.bodies, nest.members, nest.team, len(nest.owner)
    bound_offsets = offsets_of(nest.sums[slots, N_BOUND].astype(np.int64))
    starts, numbers = np.zeros(len(nest.sums), np.int64), np.zeros(len(nest.sums), np.int32)
    starts[slots], numbers[slots] = bound_offsets[:-1], np.arange(len(slots))
    n_bound = bound_offsets[-1]
    ids, flags = np.empty(n_bound, np.uint64), np.empty(n_bound, np.uint8)
    rest_of, rest_flags = np.empty(count, np.int32), np.empty(count, np.uint8)

    def assign(start: int, stop: int) -> None:
        columns = members.rows, members.home, members.flags, nest.owner, nest.place, rest_of, rest_flags
        rows, home, old_flags, owner, place, rest, kept = (column[start:stop] for column in columns)
        _assign(bodies, update, rows, home, old_flags, owner, place, starts, numbers, ids, flags, rest, kept)

    team.over(assign, count, CHUNK)
    rest, rest_offsets = group_by(rest_of, len(slots), team)
    # Growing in place spares a copy of the bound part.
    ids.resize(n_bound + len(rest), refcheck=False)
    flags.resize(n_bound + len(rest), refcheck=False)
    ids[n_bound:], flags[n_bound:] = gather(bodies.ids, members.rows[rest], team), rest_flags[rest]
    lists, counts = (
        Lists(np.stack([bound_offsets, n_bound + rest_offsets]), ids, flags),
        np.zeros((2, len(slots)), np.int64),
    )
    _count(lists.offsets, flags, counts)
    return lists, counts
