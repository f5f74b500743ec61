"""What is measured of a subhalo's bound particles: its axes, its core, and how relaxed it is."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I64, Array, offsets_of, ranges
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.lists import list_means, over_lists
from hbt_db.measure.measurement import Columns
from hbt_db.measure.scene import Scene
from hbt_db.model import periodic
from hbt_db.spatial.shells import offset_from

CORE_SHARE = 0.1  # of the bound particles
MIN_CORE = 20


class _Moments(NamedTuple):
    """By subhalo, about its centre."""

    mass: F64
    first: F64  # (n, 3)
    second: F64  # (n, 3, 3)


@bare_kernel
def _sum_moments(
    positions: Array, masses: F32, lists: I64, centres: F64, box: float, start: int, stop: int, sums: _Moments
) -> None:
    for s in range(start, stop):
        for i in range(np.uint64(lists[s]), np.uint64(lists[s + 1])):
            x = offset_from(positions, i, centres, s, box)
            sums.mass[s] += masses[i]
            for axis in range(3):
                sums.first[s, axis] += masses[i] * x[axis]
                for other in range(axis + 1):  # the lower triangle, which is all that eigh reads
                    sums.second[s, axis, other] += masses[i] * x[axis] * x[other]


def _mean_moments(scene: Scene) -> tuple[F64, F64]:
    """The centre of mass from the subhalo's centre, and the second moments about it; NaN without a list."""
    members, count = scene.bound, len(scene.centres)
    sums = _Moments(np.zeros(count), np.zeros((count, 3)), np.zeros((count, 3, 3)))

    def add(start: int, stop: int) -> None:
        _sum_moments(
            members.positions, members.masses, members.lists, scene.centres, scene.box, start, stop, sums
        )

    over_lists(add, members.lists, scene.team)
    mass = np.where(sums.mass > 0, sums.mass, np.nan)
    mean = sums.first / mass[:, None]
    return mean, sums.second / mass[:, None, None] - mean[:, :, None] * mean[:, None, :]


def axes(scene: Scene) -> Columns:
    """Unit vectors, signed so that their largest component is positive."""
    _, tensors = scene.shared(_mean_moments)
    listed = scene.listing.counts > 0
    vectors = np.full_like(tensors, np.nan)
    vectors[listed] = np.linalg.eigh(tensors[listed]).eigenvectors
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=1, keepdims=True), axis=1)
    vectors *= np.sign(largest)
    return {
        f"{length}_axis_{axis}": vectors[:, k, column]
        for length, column in (("major", 2), ("minor", 0))
        for k, axis in enumerate("xyz")
    }


def core_states(scene: Scene) -> tuple[F64, F64]:
    """The place, from the subhalo's centre, and the velocity of its core; NaN without a list.

    They are means over the most bound tenth of the particles, or over 20 if that is more.
    """
    rows, offsets = scene.members
    counts = np.diff(offsets)
    core_counts = np.minimum(np.maximum((CORE_SHARE * counts).astype(np.int64), MIN_CORE), counts)
    core_rows, core_lists = rows[ranges(offsets[:-1], core_counts)], offsets_of(core_counts)
    particles = scene.particles
    masses = particles.masses[core_rows].astype(np.float64)
    origins = np.repeat(scene.centres, core_counts, axis=0)
    gaps = periodic.separation(particles.positions.take(core_rows, axis=0), origins, scene.box)
    velocities = particles.velocities.take(core_rows, axis=0)
    return list_means(gaps, masses, core_lists), list_means(velocities, masses, core_lists)


def core(scene: Scene) -> Columns:
    offsets, velocities = scene.shared(core_states)
    positions = periodic.stored_positions(scene.centres + offsets, scene.box)
    return {
        **{f"core_{axis}": positions[:, k] for k, axis in enumerate("xyz")},
        **{f"core_v{axis}": velocities[:, k] for k, axis in enumerate("xyz")},
    }


def centre_offset(scene: Scene) -> Columns:
    centre_of_mass, _ = scene.shared(_mean_moments)
    return {"centre_offset": np.linalg.norm(centre_of_mass, axis=1)}


def virial_ratio(scene: Scene) -> Columns:
    kinetic, potential = scene.subhaloes["kinetic_energy"], scene.subhaloes["potential_energy"]
    return {"virial_ratio": -2 * kinetic / np.where(potential < 0, potential, np.nan)}
