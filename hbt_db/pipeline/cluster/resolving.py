"""Phase 2 on workers: a Dask task takes a lot of consecutive shares, and fetches their particles."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, Array, balanced_cuts, offsets_of, ranges
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.sorting import gather, group_by
from hbt_db.engine.batches import Share, cut_into_shares
from hbt_db.engine.bodies import Context
from hbt_db.engine.hosts import host_numbers
from hbt_db.engine.members import Batch
from hbt_db.engine.resolve import Resolved, resolve
from hbt_db.engine.route import CLAIM, Plan, assign_units
from hbt_db.model.snapshot import Particles
from hbt_db.pipeline.cluster.capacity import Capacity
from hbt_db.pipeline.cluster.crew import Crew
from hbt_db.pipeline.cluster.routing import HeldLists, Piece, keep_piece
from hbt_db.pipeline.cluster.slices import Parcel, Spread, joined, pack, unpack
from hbt_db.pipeline.cluster.station import Station

_COLUMNS = ("ids", "positions", "velocities", "masses", "types", "thermal_energies")


class _ByUnit(NamedTuple):
    """A slice's particles and claims in order of unit. A claim's row is a position in `rows`."""

    rows: I32
    row_offsets: I64
    claims: Array
    claim_offsets: I64


class _Delivery(NamedTuple):
    """What one slice has of some units, with offsets as in its `_ByUnit`."""

    particles: Parcel
    row_offsets: I64
    claims: Array
    claim_offsets: I64


@bare_kernel
def _renumber(claims: Array, new_rows: I32) -> None:
    for claim in claims:
        claim["row"] = new_rows[np.uint64(claim["row"])]


@bare_kernel
def _invert(rows: I32, positions: I32) -> None:
    for i in range(len(rows)):
        positions[np.uint64(rows[i])] = i


def _sort_by_unit(station: Station, number: int, host_ids: I64, slot_units: I32, n_units: int) -> I32:
    """Return the units that the slice has particles of, and how many."""
    team, held = station.team, station.held
    claims = joined([np.empty(0, CLAIM), *held.pop(("claims", number), [])])
    _renumber(claims, held["order", number])
    units = host_numbers(held["slice", number].groups, host_ids, team)
    claim_units = assign_units(units, claims, slot_units.copy(), team)
    rows, row_offsets = group_by(units, n_units, team)
    claim_order, claim_offsets = group_by(claim_units, n_units, team)
    claims = gather(claims, claim_order, team)
    _invert(rows, units)  # `units` has served
    _renumber(claims, units)
    held["by_unit", number] = _ByUnit(rows, row_offsets, claims, claim_offsets)
    sizes = np.diff(row_offsets)
    return np.stack([np.flatnonzero(sizes), sizes[sizes > 0]], dtype=np.int32)


def _deliver(station: Station, spread: Spread, start: int, stop: int) -> _Delivery:
    own = station.held["by_unit", spread.number]
    row_offsets, claim_offsets = own.row_offsets[start : stop + 1], own.claim_offsets[start : stop + 1]
    rows = own.rows[row_offsets[0] : row_offsets[-1]]
    particles = pack(station.held["slice", spread.number], rows, _COLUMNS, spread)
    return _Delivery(particles, row_offsets, own.claims[claim_offsets[0] : claim_offsets[-1]], claim_offsets)


def _batch(share: Share, first_unit: int, deliveries: list[_Delivery]) -> Batch:
    """Its rows count through the deliveries' particles, end to end."""
    span = slice(share.units.start - first_unit, share.units.stop - first_unit + 1)
    first_row, row_edges, claims = 0, [], []
    for delivery in deliveries:
        shift = first_row - int(delivery.row_offsets[0])
        row_edges.append(delivery.row_offsets[span] + shift)
        start, stop = delivery.claim_offsets[span][[0, -1]] - delivery.claim_offsets[0]
        # As bytes, since NumPy copies records field by field.
        claims.append(delivery.claims[start:stop].view(np.uint8).copy().view(CLAIM))
        claims[-1]["row"] += shift
        first_row += delivery.particles.size
    edges = np.column_stack(row_edges)
    counts = np.diff(edges, axis=0)
    rows = ranges(edges[:-1].ravel(), counts.ravel()).astype(np.int32)
    return Batch(**vars(share), rows=rows, row_offsets=offsets_of(counts.sum(axis=1)), claims=joined(claims))


def resolve_lot(
    station: Station, context: Context, spread: Spread, shares: list[Share], suppliers: list[str]
) -> tuple[Resolved, list[Piece]]:
    start, stop = shares[0].units.start, shares[-1].units.stop
    deliveries = station.ask(_deliver, ((address, (spread, start, stop)) for address in suppliers))
    particles = Particles(groups=None, **unpack([each.particles for each in deliveries], spread))
    bodies, scratch = context.bodies(particles), np.empty(len(particles), np.int32)

    def resolve_share(share: Share) -> tuple[Resolved, Piece]:
        found, lists = resolve(context, bodies, _batch(share, start, deliveries), scratch, station.team)
        return found, keep_piece(station, spread.number, share.first_unit, lists)

    results = station.team.map(resolve_share, shares)
    return Resolved.joined([found for found, _ in results]), [piece for _, piece in results]


def resolve_all(
    crew: Crew, context: Context, spread: Spread, plan: Plan, capacity: Capacity
) -> tuple[Resolved, HeldLists]:
    request = spread.to_all(spread.number, plan.host_ids, plan.slots["unit"].copy(), plan.n_units)
    holdings, sizes = crew.courier.ask(_sort_by_unit, request), np.zeros(plan.n_units, np.int64)
    for units, counts in holdings:
        sizes[units] += counts
    capacity.require_room_for_hosts(plan.host_ids, sizes)

    threads = sum(crew.members[address].threads for address in spread.workers)
    # Equal lots, and as many for each thread: Dask deals them out in advance, and seldom moves one.
    n_lots = threads * (int(sizes.sum()) // (threads * capacity.largest_lot()) + 1)
    shares, before = cut_into_shares(plan, sizes, n_lots), offsets_of(sizes)
    share_sizes = np.array([before[share.units.stop] - before[share.units.start] for share in shares])
    costs = np.array([share.cost for share in shares])
    cuts = balanced_cuts(costs, int(costs.sum()) // n_lots + 1)
    lot_sizes = np.add.reduceat(share_sizes, cuts[:-1])
    edges = np.array([*(shares[k].first_unit for k in cuts[:-1]), plan.n_units])
    supplies = np.array([np.diff(np.searchsorted(units, edges)) > 0 for units, _ in holdings])

    # Largest first, and each only among the workers that have room for it.
    lots_for: dict[tuple[str, ...], list[int]] = {}
    for lot in np.argsort(-np.add.reduceat(costs, cuts[:-1]), kind="stable"):
        lots_for.setdefault(capacity.workers_for(int(lot_sizes[lot])), []).append(int(lot))

    def job(lot: int) -> tuple[object, ...]:
        suppliers = [spread.workers[k] for k in np.flatnonzero(supplies[:, lot])] or spread.workers[:1]
        return context, spread, shares[cuts[lot] : cuts[lot + 1]], suppliers

    started = [crew.compute(resolve_lot, list(map(job, lots)), list(able)) for able, lots in lots_for.items()]
    by_lot: dict[int, tuple[Resolved, list[Piece]]] = {}
    for lots, finish in zip(lots_for.values(), started, strict=True):
        by_lot.update(zip(lots, finish(), strict=True))
    results = [by_lot[lot] for lot in sorted(by_lot)]
    pieces = [piece for _, own in results for piece in own]
    return Resolved.joined([found for found, _ in results]), HeldLists(crew.courier, spread.number, pieces)
