"""Friends-of-friends groups: dark matter is linked, and other types follow their nearest dark matter."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.jit import kernel
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER, GAS
from hbt_db.model.particles import NO_GROUP
from hbt_db.model.snapshot import Snapshot
from hbt_db.settings import InputSettings
from hbt_db.spatial.fof.links import MAX_SPAN, join, link_friends
from hbt_db.spatial.fof.nearest import nearest_points

ATTACHMENT_REACH = 5  # linking lengths; a particle with no dark matter this near is in no group


def find_groups(snapshot: Snapshot, inputs: InputSettings, team: Team = SERIAL) -> NDArray[np.int32]:
    """Labels from 0, the largest group first and ties by lowest ID, whatever the order of the particles."""
    particles, box_size = snapshot.particles, snapshot.simulation.box_size
    if not len(particles):
        return np.empty(0, np.int32)
    length = linking_length(snapshot, inputs)
    is_linked = particles.types == DARK_MATTER
    if is_linked.all() or not is_linked.any():
        sets = _link(particles.positions, length, box_size, team, snapshot.origin)
    else:
        linked, others = np.flatnonzero(is_linked), np.flatnonzero(~is_linked)
        positions = particles.positions[linked]
        sets = np.empty(len(particles), np.int64)
        sets[linked] = of_linked = _link(positions, length, box_size, team, snapshot.origin)
        reach = ATTACHMENT_REACH * length
        nearest = nearest_points(
            positions, particles.ids[linked], particles.positions[others], reach, box_size, team
        )
        sets[others] = np.where(nearest >= 0, of_linked[nearest], NO_GROUP)
    # Cells of a mesh belong to a group, but do not count towards its size.
    counted = particles.types != GAS if snapshot.simulation.gas_is_mesh else slice(None)
    return _number_groups(sets, counted, particles.ids, inputs.min_group_size)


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


def _link(
    positions: NDArray[np.floating[Any]], length: float, box_size: float | None, team: Team, origin: str
) -> NDArray[np.int64]:
    """For each particle, a number that it shares with its friends and theirs."""
    copied, shifts = _periodic_images(positions, length, box_size)
    points = np.empty((len(positions) + len(copied), 3))
    points[: len(positions)] = positions
    points[len(positions) :] = positions[copied] + shifts
    low, high = (0.0, box_size + length) if box_size else (float(points.min()), float(points.max()))
    if not high - low < MAX_SPAN * length:
        raise HbtError(
            f"{origin}: the particles span {(high - low) / length:.3g} linking lengths, above the limit of "
            f"{MAX_SPAN:,}.\nCheck the units, or give a larger mean_separation."
        )
    sets, parents = link_friends(points, length, low, team)
    join(parents, sets[copied], sets[len(positions) :])
    return parents[sets[: len(positions)]]


def _periodic_images(
    positions: NDArray[np.floating[Any]], length: float, box_size: float | None
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Rows near the low faces, and the shifts that carry them beyond the high ones."""
    if box_size is None:
        return np.empty(0, np.int64), np.empty((0, 3))
    near = np.unique(np.flatnonzero(positions <= np.float64(length)) // 3)
    is_near = positions[near] <= np.float64(length)
    directions = np.array(list(itertools.product((False, True), repeat=3))[1:])
    rows = [near[is_near[:, axes].all(axis=1)] for axes in directions]
    return np.concatenate(rows), np.repeat(directions * box_size, list(map(len, rows)), axis=0)


def _number_groups(
    sets: NDArray[np.int64], counted: NDArray[np.bool_] | slice, ids: NDArray[np.uint64], min_size: int
) -> NDArray[np.int32]:
    # One more slot than sets, which NO_GROUP indexes from the end.
    sizes = np.zeros(sets.max() + 2, np.int64)
    lowest_ids = np.full(len(sizes), np.iinfo(np.uint64).max, np.uint64)
    _tally(sets[counted], ids[counted], sizes, lowest_ids)
    kept = np.flatnonzero(sizes >= min_size)
    labels = np.full(len(sizes), NO_GROUP, np.int32)
    labels[kept[np.lexsort((lowest_ids[kept], -sizes[kept]))]] = np.arange(len(kept))
    return labels[sets]


@kernel
def _tally(
    sets: NDArray[np.int64], ids: NDArray[np.uint64], sizes: NDArray[np.int64], lowest_ids: NDArray[np.uint64]
) -> None:
    for i in range(len(sets)):
        if sets[i] >= 0:
            sizes[sets[i]] += 1
            lowest_ids[sets[i]] = min(lowest_ids[sets[i]], ids[i])
