"""Turns what a file says, and what the user adds, into the catalogue's units."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.model.cosmology import MPC_PER_KMS_IN_GYR
from hbt_db.model.simulation import MIN_TYPES, Epoch, Simulation, by_type
from hbt_db.settings import InputSettings
from hbt_db.settings.units import Unit
from hbt_db.snapshots.facts import Fact, Facts, stated
from hbt_db.snapshots.layout import Layout
from hbt_db.snapshots.requirements import require_complete, require_sensible, unmodelled


@dataclass(frozen=True)
class Scales:
    """What stored values are multiplied by."""

    length: float  # of the box and of softenings
    position: float
    velocity: float
    mass: float
    energy: float
    time: float

    def masses(self, stored: NDArray[Any]) -> NDArray[np.float32]:
        """Rounded to single precision first, so that a header's mass and a particle's give the same bits."""
        mantissa, exponent = math.frexp(self.mass)
        with np.errstate(all="ignore"):
            rounded = np.multiply(stored, 2.0**exponent, dtype=np.float64).astype(np.float32)
            return (rounded * np.float64(mantissa)).astype(np.float32)


@dataclass(frozen=True)
class Interpretation:
    simulation: Simulation
    epoch: Epoch
    scales: Scales
    facts: Facts  # with the settings applied


def interpret(number: int, layout: Layout, facts: Facts, inputs: InputSettings) -> Interpretation:
    """`facts` already hold the settings."""
    path = layout.paths[0]
    time = layout.contents[0].time
    require_complete(path, facts, layout.counts)
    require_sensible(path, facts, layout.contents[0])
    assert facts.length_unit and facts.mass_unit and facts.velocity_unit
    length_unit = facts.length_unit.value
    mass_unit = facts.mass_unit.value
    speed = facts.velocity_unit.value.size
    expanding = stated(facts.expanding, False)
    a = time if expanding else 1.0

    h_in_units = stated(facts.hubble_param, 1.0)
    if not (expanding or length_unit.per_h or mass_unit.per_h or inputs.hubble_param):
        h_in_units = 1.0
    h = h_in_units
    if expanding and inputs.hubble_param is None and (true_h := _h_outside_units(path, facts)):
        facts = replace(facts, hubble_param=true_h)
        h = true_h.value

    def over_h(unit: Unit) -> float:
        return unit.size * (h / h_in_units if unit.per_h else h)

    length = over_h(length_unit)
    scales = Scales(
        length=length,
        position=length * a ** (facts.length_exponent - 1),
        velocity=speed * a**facts.velocity_exponent,
        mass=over_h(mass_unit),
        energy=(facts.energy_unit or speed**2) * a**facts.energy_exponent,
        time=length / h / speed * MPC_PER_KMS_IN_GYR,
    )
    simulation = _simulation(layout, facts, scales, h)
    n_particles = sum(layout.counts)
    if not expanding:
        hubble_0 = stated(facts.hubble_0, 0.0) * speed / length
        epoch = simulation.static_epoch(number, time * scales.time, n_particles, hubble_0)
    elif facts.unmodelled and not facts.hubble:
        raise unmodelled(path, f"{facts.unmodelled.value} ({facts.unmodelled.source}), and it gives no H(z)")
    else:
        hubble = facts.hubble.value / h if facts.hubble else None
        age = facts.age.value if facts.age else None
        try:
            epoch = simulation.expanding_epoch(number, a, n_particles, hubble, age)
        except ValueError as error:
            raise unmodelled(path, str(error)) from None
    return Interpretation(simulation, epoch, scales, facts)


def _h_outside_units(path: Path, facts: Facts) -> Fact[float] | None:
    """GADGET-4 may keep h out of its units, and in its Hubble constant instead."""
    if not (facts.hubble_0 and facts.length_unit and facts.velocity_unit):
        return None
    h_in_units = stated(facts.hubble_param, 1.0)
    hubble_0 = facts.hubble_0.value * facts.velocity_unit.value.size / facts.length_unit.value.size
    h = hubble_0 / 100 * (h_in_units if facts.length_unit.value.per_h else 1)
    if math.isclose(hubble_0, 100, rel_tol=1e-3) or math.isclose(h, h_in_units, rel_tol=1e-6):
        return None
    if not 0.01 <= h <= 10:
        raise HbtError(
            f"{path}: {facts.hubble_0.source} and the units imply h = {h:g}.\n"
            "Check length_unit and velocity_unit, or give the true value as hubble_param."
        )
    return Fact(round(h, 12), f"{facts.hubble_0.source} × HubbleParam")


def _simulation(layout: Layout, facts: Facts, scales: Scales, h: float) -> Simulation:
    expanding = stated(facts.expanding, False)
    n_types = max(MIN_TYPES, int(np.flatnonzero(layout.counts)[-1]) + 1)
    masses = scales.masses(np.array([layout.listed_mass(kind) for kind in range(n_types)]))

    def lengths(fact: Fact[tuple[float, ...]] | None) -> tuple[float | None, ...]:
        return by_type([size * scales.length for size in fact.value] if fact else None, n_types)

    def optional(fact: Fact[float] | None) -> float | None:
        return fact.value if fact else None

    return Simulation(
        box_size=stated(facts.box_size, 0.0) * scales.length if stated(facts.periodic, False) else None,
        expanding=expanding,
        omega_m=optional(facts.omega_m),
        omega_lambda=optional(facts.omega_lambda) if facts.omega_m else None,
        omega_baryon=optional(facts.omega_baryon),
        hubble_param=h,
        particle_masses=tuple(float(mass) or None for mass in masses),
        softening_comoving=lengths(facts.softening),
        softening_max_physical=lengths(facts.max_physical_softening if expanding else None),
        w0=stated(facts.w0, -1.0),
        wa=stated(facts.wa, 0.0),
        gas_is_mesh=facts.gas_is_mesh,
    )
