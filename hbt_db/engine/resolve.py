"""Phase 2: finds the subhaloes of a batch of units. Threads and Dask workers run this same code."""

from dataclasses import dataclass, fields

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, Array, Bools, first_of_each, follow
from hbt_db.compute.threads import Team
from hbt_db.engine import structure
from hbt_db.engine.bodies import Bodies, Context
from hbt_db.engine.borrowing import accrete_locally, follow_dark_matter
from hbt_db.engine.hierarchy import Hierarchy, depths_of
from hbt_db.engine.members import TOTAL_MASS, TOTAL_POSITION, TOTAL_VELOCITY, Batch, gather_members, totals
from hbt_db.engine.nested import Nest
from hbt_db.engine.overlaps import TARGET, count_overlaps
from hbt_db.engine.sinking import sinking_pairs
from hbt_db.engine.sources import make_lists, plan_update
from hbt_db.engine.state import VOTERS, Lists

CONTENDER_SHARE = 0.8  # of the heaviest progenitor's mass

LINEAGE = np.dtype(
    [("core_fraction", "f8"), ("core", "u8", VOTERS), ("n_source", "i8"), ("n_reserve", "i8")]
    + [(name, "i4") for name in ("slot", "parent_slot", "rank", "depth", "replaced_snapshot", "n_core")]
)


@dataclass(frozen=True)
class Resolved:
    """All that batches found, but for particle lists. Subhaloes are in order of unit and rank."""

    lineage: Array
    properties: Array
    n_by_type: I64
    m_by_type: F64
    host_totals: F64
    sunk_into: I32  # by slot
    overlaps: I32

    @staticmethod
    def joined(parts: "list[Resolved]") -> "Resolved":
        return Resolved(
            *(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(Resolved))
        )


def _most_at_rest(candidates: I64, units: I32, host_totals: F64, slot_totals: F64) -> I64:
    units, mass = units[candidates], slot_totals[candidates, TOTAL_MASS]
    heaviest = np.zeros(len(host_totals))
    np.maximum.at(heaviest, units, mass)
    motion = slot_totals[candidates, TOTAL_VELOCITY:] - host_totals[units, TOTAL_VELOCITY:TOTAL_POSITION]
    return candidates[
        first_of_each(units, mass < CONTENDER_SHARE * heaviest[units], (motion * motion).sum(axis=1))
    ]


def _heaviest(candidates: I64, nest: Nest, *tie_breakers: Array) -> I64:
    mass = np.where(nest.resolved[candidates], nest.sums[candidates, structure.M_BOUND], 0)
    return candidates[first_of_each(nest.hierarchy.units[candidates], -mass, *tie_breakers)]


def _choose_centrals(nest: Nest, batch: Batch, host_totals: F64, slot_totals: F64) -> Bools:
    """Put a progenitor, or else the newborn, at the top of each host; return the slots yet to be unbound."""
    hierarchy, due = nest.hierarchy, np.ones(len(batch.slots), bool)
    candidates = np.flatnonzero(hierarchy.active & nest.in_host)
    if nest.physics.central_choice == "at_rest":
        hierarchy.promote(_most_at_rest(candidates, hierarchy.units, host_totals, slot_totals))
    else:
        rivals = np.diff(batch.slot_offsets)[hierarchy.units] > 2
        nest.unbind(rivals, batch.slots["core_fraction"], centrals=False)
        chosen = _heaviest(candidates, nest, -slot_totals[candidates, TOTAL_MASS])
        due = hierarchy.promote(chosen) | ~rivals
    hierarchy.active[hierarchy.centrals] = True
    return due


def _stabilise(nest: Nest, core_fractions: F64) -> None:
    """Replace centrals that failed, and merge coincident cores, until nothing changes."""
    hierarchy = nest.hierarchy
    while True:
        resolved = nest.resolved
        failed = ~resolved[hierarchy.centrals]
        hierarchy.active[hierarchy.centrals[failed]] = False
        changed = hierarchy.promote(_heaviest(np.flatnonzero(resolved & failed[hierarchy.units]), nest))
        if nest.physics.sinking:
            settled = np.flatnonzero(resolved & ~failed[hierarchy.units])
            changed |= hierarchy.merge(sinking_pairs(settled, hierarchy.units, nest.sums, nest.bodies.box))
        if not changed.any():
            return
        nest.unbind(changed, core_fractions)


def _by_type(nest: Nest, slots: I64, n_types: int) -> tuple[I64, F64]:
    bodies, shape = nest.bodies, (len(nest.sums), n_types)
    if len(bodies.types) == 1:
        present = np.arange(n_types) == bodies.types[0]
        counts, masses = (
            nest.sums[:, [column]] * present for column in (structure.N_BOUND, structure.M_BOUND)
        )
    else:
        rows = nest.members.rows[nest.owner >= 0]
        cells = nest.owner[nest.owner >= 0].astype(np.int64) * n_types + bodies.types[rows]
        counts = np.bincount(cells, minlength=shape[0] * n_types).reshape(shape)
        masses = np.bincount(cells, bodies.masses.take(rows, mode="clip"), shape[0] * n_types).reshape(shape)
    return counts[slots].astype(np.int64), masses[slots].astype(np.float64)


def resolve(
    context: Context, bodies: Bodies, batch: Batch, member_of_row: I32, team: Team
) -> tuple[Resolved, Lists]:
    physics, first_slot = context.physics, np.int32(batch.first_slot)
    members = gather_members(bodies, batch, member_of_row, team)
    host_totals, slot_totals = totals(bodies, batch, members, team)
    units = np.repeat(np.arange(len(batch.slot_offsets) - 1, dtype=np.int32), np.diff(batch.slot_offsets))
    hierarchy = Hierarchy(
        units, batch.slot_offsets, batch.slots["parent"] - first_slot, batch.slots["track"] >= 0
    )
    nest, core_fractions = (
        Nest(bodies, members, hierarchy, physics, batch.n_hosts, team),
        batch.slots["core_fraction"],
    )

    due = _choose_centrals(nest, batch, host_totals, slot_totals)
    follow_dark_matter(nest)
    nest.unbind(due | (nest.first_offer is not members.home), core_fractions)
    if physics.local_accretion:
        nest.unbind(accrete_locally(nest, context.densities()[2]), core_fractions)
    _stabilise(nest, core_fractions)

    parents, slots = hierarchy.active_parents(), np.flatnonzero(nest.resolved)
    slots = slots[np.lexsort((-nest.sums[slots, structure.M_BOUND], parents[slots] >= 0, units[slots]))]
    update, next_fractions = plan_update(nest, core_fractions, physics)
    lists, (n_source, n_reserve) = make_lists(nest, update, slots)
    overlaps = count_overlaps(nest, batch.claims, update.central)
    overlaps[:, TARGET] += first_slot

    sums, lineage = nest.sums[slots], np.zeros(len(slots), LINEAGE)
    global_slots = first_slot + np.arange(len(units), dtype=np.int32)
    replaced = batch.slots["replaced_snapshot"]
    renewed = update.replace | (update.keeper < 0) | (replaced < 0)
    lineage["slot"], lineage["parent_slot"] = global_slots[slots], follow(global_slots, parents[slots])
    lineage["rank"] = np.arange(len(slots)) - np.searchsorted(units[slots], units[slots])
    lineage["depth"], lineage["core_fraction"] = depths_of(parents)[slots], next_fractions[slots]
    lineage["n_source"], lineage["n_reserve"] = n_source, n_reserve
    lineage["replaced_snapshot"] = np.where(renewed, context.epoch.number, replaced)[slots]
    lineage["n_core"] = np.minimum(sums[:, structure.CORE_COUNT], VOTERS)
    core = bodies.ids[sums[:, structure.CORE_ROWS : structure.CORE_ROWS + VOTERS].astype(np.int64)]
    lineage["core"] = core * (np.arange(VOTERS) < lineage["n_core"][:, None])
    sunk_into = np.where(hierarchy.heirs >= 0, global_slots[hierarchy.final_heirs()], np.int32(-1))
    by_type = _by_type(nest, slots, context.n_types)
    return Resolved(
        lineage, structure.properties(sums, bodies), *by_type, host_totals, sunk_into, overlaps
    ), lists
