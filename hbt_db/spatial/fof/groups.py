"""Friends-of-friends groups: dark matter is linked, and other types follow their nearest dark matter."""

import itertools
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, U8, U64, Array, Bools
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.sorting import CHUNK, gather
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER, GAS
from hbt_db.model.particles import NO_GROUP, is_uniform
from hbt_db.model.snapshot import Snapshot
from hbt_db.settings import InputSettings
from hbt_db.spatial.fof.links import MAX_SPAN, join, link_friends
from hbt_db.spatial.fof.nearest import nearest_points

ATTACHMENT_REACH = 5  # linking lengths; a particle with no dark matter this near is in no group
BYTES_TO_LINK = 180  # for each particle, with its own columns


class Linking(NamedTuple):
    """What decides a snapshot's groups, besides its particles."""

    length: float
    box_size: float | None
    min_size: int
    gas_is_mesh: bool
    types: set[int]  # that the snapshot has
    origin: str

    @classmethod
    def of(cls, snapshot: Snapshot, inputs: InputSettings) -> "Linking":
        simulation, types = snapshot.simulation, snapshot.particles.types
        return cls(
            linking_length(snapshot, inputs),
            simulation.box_size,
            inputs.min_group_size,
            bool(simulation.gas_is_mesh),
            set(np.flatnonzero(np.bincount(types[:1] if is_uniform(types) else types)).tolist()),
            snapshot.origin,
        )

    @property
    def links_all(self) -> bool:
        return DARK_MATTER not in self.types or len(self.types) == 1

    def is_linked(self, types: U8) -> Bools:
        return (types == DARK_MATTER) | self.links_all


def find_groups(snapshot: Snapshot, inputs: InputSettings, team: Team = SERIAL) -> I32:
    """Labels from 0, the largest group first and ties by lowest ID, whatever the order of the particles."""
    particles = snapshot.particles
    if not len(particles):
        return np.empty(0, np.int32)
    linking = Linking.of(snapshot, inputs)
    sets = find_sets(particles.ids, particles.positions, particles.types, linking, team)
    return number_groups(*tally(sets, particles.ids, particles.types, linking), linking.min_size)[sets]


def find_sets(ids: U64, positions: Array, types: U8, linking: Linking, team: Team) -> I64:
    """For each particle, a number that it shares with its friends and theirs; or NO_GROUP."""
    is_linked = linking.is_linked(types)
    if not is_linked.any():
        return np.full(len(ids), NO_GROUP)
    if is_linked.all():
        return _link(positions, linking, team)
    linked, others = np.flatnonzero(is_linked), np.flatnonzero(~is_linked)
    of_dark = positions[linked]
    sets = np.empty(len(ids), np.int64)
    sets[linked] = of_linked = _link(of_dark, linking, team)
    reach = ATTACHMENT_REACH * linking.length
    nearest = nearest_points(of_dark, ids[linked], positions[others], reach, linking.box_size, team)
    sets[others] = np.where(nearest >= 0, of_linked[nearest], NO_GROUP)
    return sets


def linking_length(snapshot: Snapshot, inputs: InputSettings) -> float:
    """Comoving Mpc/h."""
    if inputs.mean_separation is not None:
        return inputs.linking_length * inputs.mean_separation * snapshot.length_unit
    if snapshot.simulation.mean_separation is None:
        raise HbtError(
            f"{snapshot.origin}: has no mean density of dark matter to set the linking length by.\n"
            "For a zoom with gas, give --set omega_baryon=...; else --set mean_separation=..., in the "
            "files' length unit. Particles are linked within linking_length (0.2) times that."
        )
    return inputs.linking_length * snapshot.simulation.mean_separation


def _link(positions: Array, linking: Linking, team: Team) -> I64:
    length, box_size = linking.length, linking.box_size
    copied, shifts = _periodic_images(positions, length, box_size)
    points = np.empty((len(positions) + len(copied), 3))
    own = points[: len(positions)]
    team.shared(lambda start, stop: np.copyto(own[start:stop], positions[start:stop]), len(own), CHUNK)
    points[len(positions) :] = positions[copied] + shifts
    low, high = (0.0, box_size + length) if box_size else (float(positions.min()), float(positions.max()))
    if not high - low < MAX_SPAN * length:
        raise HbtError(
            f"{linking.origin}: the particles span {(high - low) / length:.3g} linking lengths, above the "
            f"limit of {MAX_SPAN:,}.\nCheck the units, or give a larger mean_separation."
        )
    sets, parents = link_friends(points, length, low, team)
    join(parents, sets[copied].astype(np.int64), sets[len(own) :].astype(np.int64))
    return gather(parents, sets[: len(own)], team)


def _periodic_images(positions: Array, length: float, box_size: float | None) -> tuple[I64, F64]:
    """Rows near the low faces, and the shifts that carry them beyond the high ones."""
    if box_size is None:
        return np.empty(0, np.int64), np.empty((0, 3))
    near = np.unique(np.flatnonzero(positions <= np.float64(length)) // 3)
    is_near = positions[near] <= np.float64(length)
    directions = np.array(list(itertools.product((False, True), repeat=3))[1:])
    rows = [near[is_near[:, axes].all(axis=1)] for axes in directions]
    return np.concatenate(rows), np.repeat(directions * box_size, list(map(len, rows)), axis=0)


@bare_kernel
def _count_members(sets: I64, ids: U64, sizes: I64, lowest_ids: U64) -> None:
    for i in range(len(sets)):
        if sets[i] != NO_GROUP:
            sizes[sets[i]] += 1
            lowest_ids[sets[i]] = min(lowest_ids[sets[i]], ids[i])


def tally(sets: I64, ids: U64, types: U8, linking: Linking) -> tuple[I64, U64]:
    """The size and lowest ID of each set, and of an empty last one, which NO_GROUP indexes."""
    sizes = np.zeros(sets.max(initial=0) + 2, np.int64)
    lowest_ids = np.full(len(sizes), np.iinfo(np.uint64).max, np.uint64)
    # Cells of a mesh belong to a group, but do not count towards its size.
    counted = types != GAS if linking.gas_is_mesh else slice(None)
    _count_members(sets[counted], np.require(ids[counted], requirements=["C", "W"]), sizes, lowest_ids)
    return sizes, lowest_ids


def number_groups(sizes: I64, lowest_ids: U64, min_size: int) -> I32:
    """The label of each set."""
    kept = np.flatnonzero(sizes >= min_size)
    labels = np.full(len(sizes), NO_GROUP, np.int32)
    labels[kept[np.lexsort((lowest_ids[kept], -sizes[kept]))]] = np.arange(len(kept))
    return labels
