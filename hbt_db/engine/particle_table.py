"""A snapshot's particles in the form that kernels take."""

from typing import Any, NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, U8, U64, Array, Bools
from hbt_db.compute.jit import inline, unsigned
from hbt_db.engine.context import Context
from hbt_db.model.constants import GAS, SPLINE_REACH
from hbt_db.model.particles import Particles, is_uniform

_TYPES = 256
_SMALLEST_REACH = 1e-15  # Mpc/h; stands in for no softening


class ParticleTable(NamedTuple):
    """A column that is the same for all particles has one element: read it with `value_at`."""

    ids: U64
    positions: Array
    velocities: F32
    masses: F32
    types: U8
    thermal_energies: F32
    inverse_reach: F32  # by type: 1 / the physical radius at which the spline ends
    is_collisionless: Bools  # by type
    is_boundary: Bools  # by type: a zoom's low-resolution particles
    is_counted: Bools  # by type: neither those nor cells, which do not count towards min_bound
    box: float  # 0 without periodic boundaries
    scale_factor: float
    hubble: float
    softening: float  # physical, of dark matter


@inline
def value_at(column: Array, row: int) -> Any:
    return column[min(unsigned(row), unsigned(len(column) - 1))]


def _by_type(chosen: tuple[int, ...]) -> Bools:
    flags = np.zeros(_TYPES, bool)
    flags[list(chosen)] = True
    return flags


def particle_table(context: Context, particles: Particles) -> ParticleTable:
    softenings = np.nan_to_num(np.array(context.epoch.softenings, float))
    reach = np.full(_TYPES, _SMALLEST_REACH)
    reach[: context.n_types] = np.maximum(SPLINE_REACH * softenings, _SMALLEST_REACH)
    thermal = particles.thermal_energies if context.physics.thermal_energy else None
    is_boundary = _by_type(context.simulation.boundary_types)
    return ParticleTable(
        ids=plain(particles.ids),
        positions=plain(particles.positions),
        velocities=plain(particles.velocities),
        masses=collapsed(particles.masses),
        types=collapsed(particles.types),
        thermal_energies=np.zeros(1, np.float32) if thermal is None else collapsed(thermal),
        inverse_reach=(1 / reach).astype(np.float32),
        is_collisionless=_by_type(context.physics.tracer_types) & ~is_boundary,
        is_boundary=is_boundary,
        is_counted=~is_boundary & ~_by_type((GAS,) * context.simulation.gas_is_mesh),
        box=context.box,
        scale_factor=float(context.epoch.scale_factor),
        hubble=float(context.epoch.hubble),
        softening=context.softening,
    )


def plain(column: Array) -> Array:
    """Any other layout, or a read-only array, would compile every kernel again."""
    return np.require(column, requirements=["C", "A", "W", "E"])


def collapsed(column: Array) -> Array:
    return column[:1].copy() if is_uniform(column) else plain(column)
