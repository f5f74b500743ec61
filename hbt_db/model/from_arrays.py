"""Checks and copies the arguments of `Snapshot.from_arrays`. Each step raises ValueError with the cause."""

import math
import operator
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hbt_db.model import particle_checks as checks
from hbt_db.model.boundary import Population, find_resolution
from hbt_db.model.constants import GAS
from hbt_db.model.particles import CANONICAL, NO_GROUP, Particles
from hbt_db.model.quantities import in_our_units
from hbt_db.model.simulation import MIN_TYPES, Epoch, Simulation, by_type

_UNITS = {
    **dict.fromkeys(("positions", "box_size", "softening"), "comoving Mpc/h"),
    "max_physical_softening": "physical Mpc/h",
    "velocities": "km/s",
    "masses": "Msun/h",
    "thermal_energies": "(km/s)^2",
    "time": "Gyr",
    "hubble": "km/s per physical Mpc/h",
}
_POSITIVE = ("box_size", "omega_m", "hubble_param", "scale_factor", "hubble")
_FINITE = ("omega_lambda", "omega_baryon", "w0", "wa", "time")


def checked(given: SimpleNamespace, origin: str) -> tuple[Simulation, Epoch, Particles]:
    _convert_quantities(given, origin)
    for name in _POSITIVE + _FINITE:
        value = getattr(given, name)
        if value is not None and not (math.isfinite(value) and (value > 0 or name in _FINITE)):
            raise ValueError(f"{name} must be finite{' and above 0' * (name in _POSITIVE)}, not {value}")
    particles = _particles(given)
    present = np.flatnonzero(np.bincount(particles.types)).tolist()
    populations = {kind: Population.of([particles.masses[particles.types == kind]]) for kind in present}
    simulation = _simulation(given, populations)
    epoch = _epoch(given, simulation, len(particles))
    chosen = None if given.boundary_types is None else list(map(operator.index, given.boundary_types))
    resolution = find_resolution(simulation, epoch, present, populations.__getitem__, chosen)
    return *resolution.applied(simulation, epoch), resolution.retyped(particles)


def _convert_quantities(given: SimpleNamespace, origin: str) -> None:
    """A field that is not one of ours keeps the values that it has, as a file's dataset does."""
    given.hubble_param = in_our_units(f"{origin}: hubble_param", given.hubble_param, "", 1.0)
    given.fields = dict(given.fields or {})
    h, a = given.hubble_param or 1.0, given.scale_factor or 1.0
    field_units = {name: unit for name, (unit, _) in CANONICAL.items()}
    for values, units in ((vars(given), _UNITS), (given.fields, field_units)):
        for name in units.keys() & values.keys():
            values[name] = in_our_units(f"{origin}: {name}", values[name], units[name], h, a)


@np.errstate(over="ignore")  # what float32 cannot hold becomes infinite, and is refused as that
def _particles(given: SimpleNamespace) -> Particles:
    ids = given.ids
    if isinstance(ids, list | tuple) and all(isinstance(each, int) and each >= 0 for each in ids):
        ids = np.array(ids, np.uint64)  # NumPy would make floats of a list that straddles 2^63
    n = np.size(ids)
    ids, types = _column("ids", ids, (n,), "iu"), _column("types", given.types, (n,), "iu")
    if (ids < 0).any():
        raise ValueError("some IDs are negative")
    if types.min(initial=0) < 0 or types.max(initial=0) > 255:
        raise ValueError("types must lie from 0 to 255")
    positions = _column("positions", given.positions, (n, 3))
    positions = positions.astype(np.float32 if positions.dtype == np.float32 else np.float64, order="C")
    checks.wrap_positions(positions, given.box_size)
    velocities = _column("velocities", given.velocities, (n, 3)).astype(np.float32, order="C")
    checks.finite_range(velocities, "velocities")
    groups = energies = None
    if given.groups is not None:
        if (groups := _column("groups", given.groups, (n,), "iu")).max(initial=0) > np.iinfo(np.int64).max:
            raise ValueError("group labels must be below 2^63")
        groups = checks.narrow_labels(np.maximum(groups.astype(np.int64), NO_GROUP))
    if given.thermal_energies is not None:
        energies = np.where(types == GAS, _column("thermal_energies", given.thermal_energies, (n,)), 0)
        checks.require_energies(energies := energies.astype(np.float32))
    return Particles(
        ids=ids.astype(np.uint64),
        positions=positions,
        velocities=velocities,
        masses=checks.checked_masses(_column("masses", given.masses, (n,)).astype(np.float32)),
        types=np.broadcast_to(np.uint8(types[0]), n) if n and np.ptp(types) == 0 else types.astype(np.uint8),
        groups=groups,
        thermal_energies=energies,
        fields={str(name): _field(name, values, n) for name, values in given.fields.items()},
    )


def _simulation(given: SimpleNamespace, populations: dict[int, Population]) -> Simulation:
    expanding, omega_m = given.scale_factor is not None, given.omega_m
    if expanding and (omega_m is None or given.hubble_param is None):
        raise ValueError("with a scale_factor it needs omega_m and hubble_param")
    n_types = max(MIN_TYPES, max(populations, default=0) + 1, np.size(given.softening))
    softenings = by_type(given.softening, n_types)
    if lacking := [kind for kind in populations if softenings[kind] is None]:
        raise ValueError(f"type {lacking[0]} needs a softening above 0")
    single_masses = {kind: population.single_mass for kind, population in populations.items()}
    return Simulation(
        box_size=given.box_size and float(given.box_size),
        expanding=expanding,
        omega_m=omega_m,
        omega_lambda=1 - omega_m if given.omega_lambda is None and omega_m else given.omega_lambda,
        omega_baryon=given.omega_baryon,
        hubble_param=given.hubble_param or 1.0,
        particle_masses=tuple(map(single_masses.get, range(n_types))),
        softening_comoving=softenings,
        softening_max_physical=by_type(given.max_physical_softening, n_types),
        w0=float(given.w0),
        wa=float(given.wa),
        gas_is_mesh=bool(given.gas_is_mesh),
    )


def _epoch(given: SimpleNamespace, simulation: Simulation, count: int) -> Epoch:
    if not isinstance(given.number, int | np.integer) or not 0 <= (number := int(given.number)) < 2**31:
        raise ValueError("its number must be an integer from 0 to 2^31 - 1")
    if given.scale_factor is not None:
        return simulation.expanding_epoch(number, float(given.scale_factor), count, given.hubble, given.time)
    if given.time is None:
        raise ValueError("it needs scale_factor or, without expansion, time")
    return simulation.static_epoch(number, float(given.time), count, given.hubble)


def _column(name: str, values: ArrayLike, shape: tuple[int, ...], kinds: str = "iuf") -> NDArray[Any]:
    array = np.asarray(values)
    if array.size and array.dtype.kind not in kinds:
        raise ValueError(f"{name} must be {'numbers' if 'f' in kinds else 'integers'}, not {array.dtype}")
    if array.ndim == 0 and name in ("masses", "types"):
        return np.broadcast_to(array, shape)
    if array.shape != shape:
        raise ValueError(f"{name} have shape {array.shape}, but the IDs call for {shape}")
    return array


def _field(name: str, values: ArrayLike, n: int) -> NDArray[Any]:
    array = np.asarray(values)
    if array.dtype == bool:
        array = array.astype(np.uint8)
    return _column(f"the values of the field {name}", array, (n, *array.shape[1:])).copy()
