"""Finds which subhaloes bind a few particles, by one pass over the lists in which they can be."""

import numpy as np

from hbt_db.compute.arrays import I32, I64, U64
from hbt_db.compute.id_index import hash_id
from hbt_db.compute.jit import ZERO, bare_kernel, inline, span, unsigned
from hbt_db.compute.threads import Team
from hbt_db.engine.partitions import KeptLists

_SLOTS_PER_ID = 32  # so that nearly every particle that is not wanted meets an empty one
_IDS_PER_TASK = 1 << 19


@inline
def _slot(table: I32, wanted: U64, particle_id: np.uint64) -> np.uint64:
    """Where this ID is or would be in a hash table, which holds places in `wanted`."""
    mask = unsigned(len(table) - 1)
    slot = hash_id(particle_id, ZERO + 32) & mask
    while table[slot] >= 0 and wanted[table[slot]] != particle_id:
        slot = slot + unsigned(1) & mask
    return slot


@bare_kernel
def _scan(ids: U64, start: int, stop: int, wanted: U64, table: I32, places: I64) -> None:
    for k, particle_id in enumerate(wanted):
        table[_slot(table, wanted, particle_id)] = k
    for i in span(start, stop):
        k = table[_slot(table, wanted, ids[i])]
        if k >= 0:
            places[k] = i
    for k, particle_id in enumerate(wanted):  # one may be wanted twice
        place = places[table[_slot(table, wanted, particle_id)]]
        if place >= 0:
            places[k] = place


def look_up_binders(pieces: list[KeptLists], wanted: list[U64], team: Team) -> I64:
    """The subhalo that binds each of the IDs that are wanted of each piece, or -1."""

    def look_up(k: int) -> I64:
        bound, ids = pieces[k].load().bound, np.array(wanted[k])
        places, n_slots = np.full(len(ids), -1), 1 << (_SLOTS_PER_ID * len(ids)).bit_length()

        def scan(start: int, stop: int) -> None:
            _scan(bound.ids, start, stop, ids, np.full(n_slots, -1, np.int32), places)

        team.shared(scan, len(bound.ids), _IDS_PER_TASK)
        return np.where(
            places >= 0, pieces[k].first_track + bound.offsets.searchsorted(places, "right") - 1, -1
        )

    return np.concatenate([np.zeros(0, np.int64), *team.map(look_up, range(len(pieces)))])
