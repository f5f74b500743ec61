"""The particles of a batch of units, and what each was to the tracks that arrive there."""

from dataclasses import dataclass

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, U8, U64, Array
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.sorting import CHUNK, gather, sort_in_place
from hbt_db.compute.threads import Team
from hbt_db.engine.batches import Share
from hbt_db.engine.bodies import Bodies, value_at
from hbt_db.engine.route import NOT_IN_CORE
from hbt_db.engine.state import BOUND, RESERVE, SOURCE, UNGROUPED, VOTER


@dataclass(frozen=True)
class Batch(Share):
    """A share with its particles, which needs nothing from any other."""

    rows: I32  # of the particles, by unit, in any order within it
    row_offsets: I64
    claims: Array  # on those particles, in any order


@dataclass(frozen=True)
class Members:
    """A batch's particles by unit and then by ID, so that nothing depends on their order in a file."""

    rows: I32
    offsets: I64
    home: I32  # the slot whose source holds it; else its host's newborn slot
    former: I32  # the slot whose track bound it in the last snapshot, or -1
    flags: U8
    claimed: I32  # by claim: the member it is on
    voters: I32  # the members of former cores that have come here with their track


@bare_kernel
def _id_keys(ids: U64, offsets: I64, start: int, stop: int, lowest: np.uint64, bits: I64, keys: U64) -> None:
    unit = 0
    for i in range(start, stop):
        while offsets[unit + 1] <= i:
            unit += 1
        key = np.uint64(unit) << np.uint64(bits[0]) | ids[i] - lowest
        keys[i] = key << np.uint64(bits[1]) | np.uint64(i - offsets[unit])


@bare_kernel
def _reorder(keys: U64, offsets: I64, start: int, stop: int, bits: I64, rows: I32, ordered: I32) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        unit, place = keys[i] >> np.uint64(bits[0] + bits[1]), keys[i] & np.uint64((1 << bits[1]) - 1)
        ordered[i] = rows[np.uint64(offsets[unit]) + place]


def _rows_by_id(all_ids: U64, batch: Batch, team: Team) -> I32:
    rows, offsets, count = batch.rows, batch.row_offsets, len(batch.rows)
    if count == 0:
        return rows
    ids, sizes = gather(all_ids, rows, team), np.diff(offsets)
    lowest = ids.min()
    bits = np.array([int(ids.max() - lowest).bit_length(), int(sizes.max()).bit_length()])
    if bits.sum() + len(sizes).bit_length() > 64:  # too wide to pack, and their ranks sort alike
        ids[np.argsort(ids)] = np.arange(count, dtype=np.uint64)
        lowest, bits[0] = np.uint64(0), count.bit_length()
    keys, ordered = np.empty(count, np.uint64), np.empty(count, np.int32)
    team.over(lambda a, b: _id_keys(ids, offsets, a, b, lowest, bits, keys), count, CHUNK)
    sort_in_place(keys, team)
    team.over(lambda a, b: _reorder(keys, offsets, a, b, bits, rows, ordered), count, CHUNK)
    return ordered


@bare_kernel
def _reset(rows: I32, start: int, stop: int, member_of_row: I32, home: I32, former: I32, flags: U8) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        member_of_row[np.uint64(rows[i])], home[i], former[i], flags[i] = i, -1, -1, 0


@bare_kernel
def _apply(
    claims: Array, first_slot: int, member_of_row: I32, claimed: I32, home: I32, former: I32, flags: U8
) -> None:
    # A particle has at most one claim of each kind, so threads never write to the same place.
    for k in range(len(claims)):
        claim = claims[k]
        i = claimed[k] = member_of_row[np.uint64(claim["row"])]
        slot, kind = claim["slot"] - first_slot, claim["flags"]
        if kind & SOURCE:
            flags[np.uint64(i)] = kind & (SOURCE | UNGROUPED | (RESERVE if claim["slot"] >= 0 else 0))
            if claim["slot"] >= 0:
                home[np.uint64(i)] = slot
        if kind & BOUND and claim["slot"] >= 0 and (kind & SOURCE or not kind & UNGROUPED):
            former[np.uint64(i)] = slot


@bare_kernel
def _house_the_rest(offsets: I64, slot_offsets: I64, start: int, stop: int, former: I32, home: I32) -> None:
    for unit in range(len(offsets) - 1):
        for i in range(np.uint64(max(start, offsets[unit])), np.uint64(min(stop, offsets[unit + 1]))):
            if home[i] < 0:
                home[i] = former[i] if former[i] >= 0 else slot_offsets[unit]


def gather_members(bodies: Bodies, batch: Batch, member_of_row: I32, team: Team) -> Members:
    """`member_of_row` is scratch space, as long as the particles, which batches may share."""
    rows, claims, count = _rows_by_id(bodies.ids, batch, team), batch.claims, len(batch.rows)
    home, former, flags = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count, np.uint8)
    claimed = np.empty(len(claims), np.int32)
    team.over(lambda a, b: _reset(rows, a, b, member_of_row, home, former, flags), count, CHUNK)
    team.over(
        lambda a, b: _apply(claims[a:b], batch.first_slot, member_of_row, claimed[a:b], home, former, flags),
        len(claims),
        CHUNK,
    )
    team.over(
        lambda a, b: _house_the_rest(batch.row_offsets, batch.slot_offsets, a, b, former, home), count, CHUNK
    )
    voters = claimed[(claims["rank"] != NOT_IN_CORE) & (claims["flags"] & BOUND > 0)]
    voters = voters[former[voters] >= 0]
    flags[voters] |= VOTER
    return Members(rows, batch.row_offsets, home, former, flags, claimed, voters)


# Columns of the totals. Position is only summed for hosts.
TOTAL_MASS, TOTAL_VELOCITY, TOTAL_POSITION, TOTAL_COUNT = 0, 1, 4, 7


@bare_kernel
def _add_up(
    bodies: Bodies,
    rows: I32,
    offsets: I64,
    former: I32,
    flags: U8,
    start: int,
    stop: int,
    hosts: F64,
    slots: F64,
) -> None:
    positions, velocities = bodies.positions, bodies.velocities
    for host in range(len(hosts)):
        first = rows[offsets[host]]
        x0, y0, z0 = (
            np.float64(positions[first, 0]),
            np.float64(positions[first, 1]),
            np.float64(positions[first, 2]),
        )
        mass = vx = vy = vz = x = y = z = count = 0.0
        for i in range(np.uint64(max(start, offsets[host])), np.uint64(min(stop, offsets[host + 1]))):
            if flags[i] & UNGROUPED:
                continue
            row = np.uint64(rows[i])
            m = np.float64(value_at(bodies.masses, row))
            px, py, pz = m * velocities[row, 0], m * velocities[row, 1], m * velocities[row, 2]
            mass, count, vx, vy, vz = mass + m, count + 1, vx + px, vy + py, vz + pz
            x += m * nearest_image(positions[row, 0] - x0, bodies.box)
            y += m * nearest_image(positions[row, 1] - y0, bodies.box)
            z += m * nearest_image(positions[row, 2] - z0, bodies.box)
            slot = np.uint64(former[i] + 1)  # row 0 takes the newcomers, which spares a branch
            for k, value in enumerate((m, px, py, pz)):
                slots[slot, k] += value
        totals = (mass, vx, vy, vz, x, y, z, count)
        for k in range(TOTAL_COUNT + 1):
            hosts[host, k] = totals[k]


def totals(bodies: Bodies, batch: Batch, members: Members, team: Team) -> tuple[F64, F64]:
    """Mass and mean motion of each host's group, and of what each slot's track had bound within it."""

    def add_up(start: int, stop: int) -> tuple[F64, F64]:
        hosts, slots = (
            np.zeros((batch.n_hosts, TOTAL_COUNT + 1)),
            np.zeros((len(batch.slots) + 1, TOTAL_POSITION)),
        )
        _add_up(
            bodies, members.rows, members.offsets, members.former, members.flags, start, stop, hosts, slots
        )
        return hosts, slots[1:]

    # Only a unit alone in its batch may be cut, or its rounding would depend on its neighbours.
    count = max(1, len(members.rows))
    parts = team.over(add_up, count, 2 * CHUNK if len(members.offsets) == 2 else count)
    hosts, slots = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
    hosts[:, TOTAL_VELOCITY:TOTAL_COUNT] /= hosts[:, :1]
    hosts[:, TOTAL_POSITION:TOTAL_COUNT] += bodies.positions[members.rows[members.offsets[: batch.n_hosts]]]
    slots[:, TOTAL_VELOCITY:] /= np.maximum(slots[:, :1], 1e-300)
    return hosts, slots
