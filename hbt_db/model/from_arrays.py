"""Checks and copies the arguments of `Snapshot.from_arrays`. Each step raises ValueError with the cause."""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hbt_db.model.boundary import Population, find_resolution
from hbt_db.model.constants import GAS
from hbt_db.model.particle_checks import checked_masses, finite_range, narrow_labels, wrap_positions
from hbt_db.model.particles import NO_GROUP, Particles
from hbt_db.model.simulation import MIN_TYPES, Epoch, Simulation, by_type

Softening = float | Sequence[float]


@np.errstate(over="ignore")  # what float32 cannot hold becomes infinite, and is refused as that
def checked_particles(
    *,
    ids: ArrayLike,
    positions: ArrayLike,
    velocities: ArrayLike,
    masses: ArrayLike,
    types: ArrayLike,
    groups: ArrayLike | None,
    thermal_energies: ArrayLike | None,
    fields: Mapping[str, ArrayLike],
    box_size: float | None,
) -> Particles:
    _require_positive(box_size=box_size)
    ids = _ids(ids)
    n = len(ids)
    positions = _column("positions", positions, (n, 3))
    positions = positions.astype(np.float32 if positions.dtype == np.float32 else np.float64, order="C")
    velocities = _column("velocities", velocities, (n, 3)).astype(np.float32, order="C")
    if n:
        wrap_positions(positions, box_size)
        finite_range(velocities, "velocities")
    types = _types(types, n)
    return Particles(
        ids=ids,
        positions=positions,
        velocities=velocities,
        masses=checked_masses(_column("masses", masses, (n,)).astype(np.float32)),
        types=types,
        groups=None if groups is None else _labels(groups, n),
        thermal_energies=None if thermal_energies is None else _energies(thermal_energies, types),
        fields={str(name): _field(name, values, n) for name, values in dict(fields).items()},
    )


def checked_simulation(
    particles: Particles,
    *,
    box_size: float | None,
    expanding: bool,
    omega_m: float | None,
    omega_lambda: float | None,
    omega_baryon: float | None,
    hubble_param: float | None,
    w0: float,
    wa: float,
    softening: Softening,
    max_physical_softening: Softening | None,
    gas_is_mesh: bool,
) -> Simulation:
    _require_positive(omega_m=omega_m, hubble_param=hubble_param)
    _require_finite(omega_lambda=omega_lambda, omega_baryon=omega_baryon, w0=w0, wa=wa)
    if expanding and (omega_m is None or hubble_param is None):
        raise ValueError("with a scale_factor it needs omega_m and hubble_param")
    present = np.flatnonzero(np.bincount(particles.types)).tolist()
    n_types = max(MIN_TYPES, max(present, default=0) + 1, np.size(softening))
    softenings = by_type(softening, n_types)
    single_masses: list[float | None] = [None] * n_types
    for kind in present:
        if softenings[kind] is None:
            raise ValueError(f"type {kind} needs a softening above 0")
        masses = particles.masses[particles.types == kind]
        if masses.min() == masses.max():
            single_masses[kind] = float(masses[0])
    return Simulation(
        box_size=box_size and float(box_size),
        expanding=expanding,
        omega_m=omega_m,
        omega_lambda=1 - omega_m if omega_lambda is None and omega_m else omega_lambda,
        omega_baryon=omega_baryon,
        hubble_param=hubble_param or 1.0,
        particle_masses=tuple(single_masses),
        softening_comoving=softenings,
        softening_max_physical=by_type(max_physical_softening, n_types),
        w0=float(w0),
        wa=float(wa),
        gas_is_mesh=bool(gas_is_mesh),
    )


def checked_epoch(
    simulation: Simulation,
    number: int,
    n_particles: int,
    *,
    scale_factor: float | None,
    time: float | None,
    hubble: float | None,
) -> Epoch:
    if not isinstance(number, int | np.integer) or not 0 <= number < 2**31:
        raise ValueError("its number must be an integer from 0 to 2^31 - 1")
    _require_positive(scale_factor=scale_factor, hubble=hubble)
    _require_finite(time=time)
    if scale_factor is not None:
        return simulation.expanding_epoch(int(number), float(scale_factor), n_particles, hubble, time)
    if time is None:
        raise ValueError("it needs scale_factor or, without expansion, time")
    return simulation.static_epoch(int(number), float(time), n_particles, hubble)


def with_resolution(
    simulation: Simulation, epoch: Epoch, particles: Particles, boundary_types: Sequence[int] | None
) -> tuple[Simulation, Epoch, Particles]:
    @cache
    def census(kind: int) -> Population:
        return Population.of([particles.masses[particles.types == kind]])

    present = np.flatnonzero(np.bincount(particles.types)).tolist()
    chosen = None if boundary_types is None else list(map(operator.index, boundary_types))
    resolution = find_resolution(simulation, epoch, present, census, chosen)
    simulation = resolution.of_run(simulation)
    epoch = replace(epoch, softenings=simulation.softenings_at(epoch.scale_factor))
    return simulation, epoch, resolution.retyped(particles)


def _require_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} must be finite and above 0, not {value}")


def _require_finite(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not math.isfinite(value):
            raise ValueError(f"{name} must be finite, not {value}")


def _column(name: str, values: ArrayLike, shape: tuple[int, ...], integer: bool = False) -> NDArray[Any]:
    array = np.asarray(values)
    if array.size and array.dtype.kind not in ("iu" if integer else "iuf"):
        raise ValueError(f"{name} must be {'integers' if integer else 'numbers'}, not {array.dtype}")
    if array.ndim == 0 and name in ("masses", "types"):
        return np.broadcast_to(array, shape)
    if array.shape != shape:
        raise ValueError(f"{name} have shape {array.shape}, but the IDs call for {shape}")
    return array


def _ids(values: ArrayLike) -> NDArray[np.uint64]:
    if isinstance(values, list | tuple) and all(isinstance(value, int) and value >= 0 for value in values):
        values = np.array(values, np.uint64)  # NumPy would make floats of a list that straddles 2^63
    ids = _column("ids", values, (np.size(values),), integer=True)
    if ids.min(initial=0) < 0:
        raise ValueError("some IDs are negative")
    return ids.astype(np.uint64)


def _types(values: ArrayLike, n: int) -> NDArray[np.uint8]:
    types = _column("types", values, (n,), integer=True)
    if types.min(initial=0) < 0 or types.max(initial=0) > 255:
        raise ValueError("types must lie from 0 to 255")
    if n > 0 and types.min() == types.max():
        return np.broadcast_to(np.uint8(types[0]), n)
    return types.astype(np.uint8)


def _labels(values: ArrayLike, n: int) -> NDArray[np.signedinteger[Any]]:
    groups = _column("groups", values, (n,), integer=True)
    if groups.max(initial=0) > np.iinfo(np.int64).max:
        raise ValueError("group labels must be below 2^63")
    return narrow_labels(np.maximum(groups.astype(np.int64), NO_GROUP))


def _energies(values: ArrayLike, types: NDArray[np.uint8]) -> NDArray[np.float32]:
    given = _column("thermal_energies", values, types.shape)
    energies = np.where(types == GAS, given, 0).astype(np.float32)
    if len(energies) and finite_range(energies, "thermal energies")[0] < 0:
        raise ValueError("some thermal energies are negative")
    return energies


def _field(name: str, values: ArrayLike, n: int) -> NDArray[Any]:
    array = np.asarray(values)
    if array.dtype == bool:
        array = array.astype(np.uint8)
    return _column(f"the values of the field {name}", array, (n, *array.shape[1:])).copy()
