"""Friends-of-friends groups: dark matter is linked, and other types follow their nearest dark matter."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.jit import kernel
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.errors import HbtError
from hbt_db.model.boundary import NEXT_LEVEL
from hbt_db.model.constants import DARK_MATTER, GAS, STARS
from hbt_db.model.cosmology import critical_density
from hbt_db.model.particles import NO_GROUP
from hbt_db.model.snapshot import Snapshot
from hbt_db.settings import InputSettings
from hbt_db.spatial.fof.links import MAX_SPAN, join, link_friends
from hbt_db.spatial.fof.nearest import nearest_points

ATTACHMENT_REACH = 5  # linking lengths; a particle with no dark matter this near is in no group
_STRAY_SHARE = 0.001  # so few particles, however light, are not a level of a zoom
_LEAST_DARK_SHARE = 0.5
_CONSTANTS_DIFFER_BY = 0.002  # G and the solar mass, from code to code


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
    return _number_groups(sets, particles.ids, inputs.min_group_size)


def linking_length(snapshot: Snapshot, inputs: InputSettings) -> float:
    """Comoving Mpc/h."""
    if inputs.mean_separation is not None:
        return inputs.linking_length * inputs.mean_separation * snapshot.length_unit
    # Rounded, so that the order in which masses were summed cannot show.
    return inputs.linking_length * float(np.float32(_mean_separation(snapshot)))


def _mean_separation(snapshot: Snapshot) -> float:
    """From the particle mass and the cosmic density where there is one: in a zoom, the count says nothing."""
    simulation, epoch, particles = snapshot.simulation, snapshot.epoch, snapshot.particles
    dark = particles.masses[particles.types == DARK_MATTER]
    if simulation.box_size and not simulation.expanding:
        return simulation.box_size / math.cbrt(len(dark) or len(particles))
    critical = critical_density(100) if simulation.expanding else epoch.critical_density
    if not (critical and simulation.omega_m and len(dark)):
        raise HbtError(
            f"{snapshot.origin}: has no mean density of dark matter to set the linking length by.\n"
            "Give --set mean_separation=..., in the files' length unit; "
            "particles are linked within linking_length (0.2) times that."
        )
    mass = _finest_mass(dark)
    density = simulation.omega_m * critical
    if (is_gas := particles.types == GAS).any():
        if simulation.omega_baryon and simulation.omega_baryon < simulation.omega_m:
            density *= 1 - simulation.omega_baryon / simulation.omega_m
        else:
            baryons = particles.masses[is_gas | (particles.types == STARS)].sum(dtype=np.float64)
            density /= 1 + baryons / dark.sum(dtype=np.float64)
    elif simulation.box_size and not simulation.boundary_types:
        # A uniform box that is a little too light has had its baryons or neutrinos left out.
        share = mass * len(dark) / simulation.box_size**3 / density
        if _LEAST_DARK_SHARE < share < 1 - _CONSTANTS_DIFFER_BY and dark.max() < NEXT_LEVEL * mass:
            density *= share
    return math.cbrt(mass / density)


def _finest_mass(dark: NDArray[np.float32]) -> float:
    """A zoom may keep its coarse particles in the same type, and they may be the majority."""
    if dark.min() == dark.max():
        return float(dark[0])
    lightest = np.quantile(dark, _STRAY_SHARE, method="lower")
    return float(np.median(dark[dark < NEXT_LEVEL * lightest]))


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


def _number_groups(sets: NDArray[np.int64], ids: NDArray[np.uint64], min_size: int) -> NDArray[np.int32]:
    # One more slot than sets, which NO_GROUP indexes from the end.
    sizes = np.zeros(sets.max() + 2, np.int64)
    lowest_ids = np.full(len(sizes), np.iinfo(np.uint64).max, np.uint64)
    _tally(sets, ids, sizes, lowest_ids)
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
