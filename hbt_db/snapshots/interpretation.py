"""Turns what a file says, and what the user adds, into the catalogue's units."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hbt_db.compute.arrays import F32, Array
from hbt_db.errors import HbtError
from hbt_db.model.cosmology import MPC_PER_KMS_IN_GYR
from hbt_db.model.simulation import MIN_TYPES, Epoch, Simulation, by_type
from hbt_db.settings import InputSettings
from hbt_db.snapshots.facts import Facts
from hbt_db.snapshots.layout import Layout
from hbt_db.snapshots.parts import damaged
from hbt_db.snapshots.requirements import require_complete, require_sensible


@dataclass(frozen=True)
class Scales:
    """What stored values are multiplied by."""

    length: float  # of the box and of softenings
    position: float
    velocity: float
    mass: float
    energy: float
    time: float

    def masses(self, stored: Array) -> F32:
        """Rounded to single precision first, so that a header's mass and a particle's give the same bits."""
        mantissa, exponent = math.frexp(self.mass)
        with np.errstate(all="ignore"):
            rounded = np.multiply(stored, 2.0**exponent, dtype=np.float64).astype(np.float32)
            return (rounded * np.float64(mantissa)).astype(np.float32)


@dataclass(frozen=True)
class Survey:
    """All that the headers of one snapshot say."""

    layout: Layout
    facts: Facts  # with the settings applied
    scales: Scales
    simulation: Simulation
    epoch: Epoch


def interpret(number: int, layout: Layout, facts: Facts, inputs: InputSettings) -> Survey:
    """`facts` already hold the settings."""
    require_complete(layout, facts)
    require_sensible(layout, facts)
    assert facts.length_unit and facts.mass_unit and facts.velocity_unit
    units, speed = (facts.length_unit, facts.mass_unit), facts.velocity_unit.size
    a = layout.time if facts.expanding else 1.0

    needs_h = facts.expanding or inputs.hubble_param or any(unit.per_h for unit in units)
    h = h_in_units = (facts.hubble_param or 1.0) if needs_h else 1.0
    if facts.expanding and facts.hubble_0 and inputs.hubble_param is None:
        h = _true_h(layout.path, facts, facts.hubble_0 * speed / units[0].size, units[0].per_h, h_in_units)
    length, mass = (unit.size * (h / h_in_units if unit.per_h else h) for unit in units)
    scales = Scales(
        length=length,
        position=length * a ** (facts.length_exponent - 1),
        velocity=speed * a**facts.velocity_exponent,
        mass=mass,
        energy=(facts.energy_unit or speed**2) * a**facts.energy_exponent,
        time=length / h / speed * MPC_PER_KMS_IN_GYR,
    )
    simulation = _simulation(layout, facts, scales, h)
    n_particles = sum(layout.counts)
    if not facts.expanding:
        hubble_0 = (facts.hubble_0 or 0) * speed / length
        epoch = simulation.static_epoch(number, layout.time * scales.time, n_particles, hubble_0)
        return Survey(layout, facts, scales, simulation, epoch)
    try:
        if facts.unmodelled and not facts.hubble:
            raise ValueError(f"{facts.unmodelled}, and it gives no H(z)")
        epoch = simulation.expanding_epoch(
            number, a, n_particles, facts.hubble and facts.hubble / h, facts.age
        )
    except ValueError as error:
        raise HbtError(
            f"{layout.path}: its cosmology cannot be modelled: {error}.\n"
            "If omega_m, omega_lambda, hubble_param, w0 and wa can describe it, set those; "
            "else pass H(z) and the time to Snapshot.from_arrays."
        ) from None
    return Survey(layout, facts, scales, simulation, epoch)


def _true_h(path: Path, facts: Facts, hubble_0: float, is_per_h: bool, h_in_units: float) -> float:
    """GADGET-4 may keep h out of its units, and in its Hubble constant instead."""
    h = hubble_0 / 100 * (h_in_units if is_per_h else 1)
    if math.isclose(hubble_0, 100, rel_tol=1e-3) or math.isclose(h, h_in_units, rel_tol=1e-6):
        return h_in_units
    if not 0.01 <= h <= 10:
        raise HbtError(
            f"{path}: {facts.sources['hubble_0']} and the units imply h = {h:g}.\n"
            "Check length_unit and velocity_unit, or give the true value as hubble_param."
        )
    facts.note(f"{facts.sources['hubble_0']} × HubbleParam", hubble_param=round(h, 12))
    return round(h, 12)


def _simulation(layout: Layout, facts: Facts, scales: Scales, h: float) -> Simulation:
    listed = np.array([contents.mass_table for contents in layout.contents])
    if not all(0 < mass < np.inf for mass in scales.masses(listed[listed != 0])):
        raise damaged(layout.path, "the header's mass table is not a list of sensible numbers")
    n_types = max(MIN_TYPES, layout.present[-1] + 1)
    masses = scales.masses(np.array([layout.listed_mass(kind) for kind in range(n_types)]))

    def lengths(sizes: tuple[float, ...] | None) -> tuple[float | None, ...]:
        return by_type([size * scales.length for size in sizes or ()], n_types)

    return Simulation(
        box_size=facts.box_size * scales.length if facts.periodic and facts.box_size else None,
        expanding=bool(facts.expanding),
        omega_m=facts.omega_m,
        omega_lambda=facts.omega_lambda if facts.omega_m else None,
        omega_baryon=facts.omega_baryon,
        hubble_param=h,
        particle_masses=tuple(float(mass) or None for mass in masses),
        softening_comoving=lengths(facts.softening),
        softening_max_physical=lengths(facts.max_physical_softening if facts.expanding else None),
        w0=facts.w0,
        wa=facts.wa,
        gas_is_mesh=facts.gas_is_mesh,
    )
