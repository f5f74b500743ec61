"""Unbinds one set of particles, outside any trace."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hbt_db.compute.arrays import F64, I64
from hbt_db.compute.threads import Team, available_cores
from hbt_db.engine.context import Context
from hbt_db.engine.particle_table import particle_table
from hbt_db.engine.unbinding import unbind as appendix_a
from hbt_db.engine.unbinding.block import ENERGY
from hbt_db.engine.unbinding.ordering import put_in_order
from hbt_db.engine.unbinding.workspace import Rule, Workspace
from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.particles import Particles
from hbt_db.model.quantities import has_unit
from hbt_db.model.simulation import Epoch, Simulation
from hbt_db.settings import load_settings
from hbt_db.spatial.gravity.layout import MASS, VX, X

_MOST_ITERATIONS = 10_000  # that are recorded


@dataclass(frozen=True)
class Iteration:
    """What one iteration left bound, and the frame in which it judged."""

    n_bound: int
    m_bound: float  # Msun/h
    centre: F64  # comoving Mpc/h
    velocity: F64  # peculiar km/s


@dataclass(frozen=True)
class Unbinding(Iteration):
    """The self-bound part of a set of particles, with the last iteration's frame."""

    bound: I64  # indices into the input, most bound first; empty if fewer than `min_bound` are left
    energies: F64  # of those particles, per unit mass: (km/s)^2
    history: list[Iteration]


def _checked_particles(
    positions: ArrayLike, velocities: ArrayLike, masses: ArrayLike, ids: ArrayLike | None
) -> Particles:
    x, v, m = (
        np.asarray(positions, np.float64),
        np.asarray(velocities, np.float32),
        np.asarray(masses, np.float32),
    )
    if x.ndim != 2 or x.shape[1] != 3 or v.shape != x.shape or m.shape not in ((), (len(x),)):
        raise HbtError(
            f"unbind: positions, velocities and masses have shapes {x.shape}, {v.shape} and {m.shape}.\n"
            "Pass (n, 3), (n, 3), and n masses or one."
        )
    if not (np.isfinite(x).all() and np.isfinite(v).all() and np.isfinite(m).all() and (m > 0).all()):
        raise HbtError(
            "unbind: a value is NaN or infinite, or a mass is not positive.\nLeave such particles out."
        )
    names = np.arange(len(x)) if ids is None else np.asarray(ids)
    if names.shape != (len(x),) or names.dtype.kind not in "iu":
        raise HbtError(
            f"unbind: ids has shape {names.shape} and type {names.dtype}.\nPass one integer per particle."
        )
    types = np.broadcast_to(np.uint8(DARK_MATTER), len(x))
    return Particles(names.astype(np.uint64), x, v, np.broadcast_to(m, len(x)), types, None)


def unbind(
    positions: ArrayLike,
    velocities: ArrayLike,
    masses: ArrayLike,
    *,
    softening: float,
    scale_factor: float = 1.0,
    hubble: float = 0.0,
    box_size: float | None = None,
    ids: ArrayLike | None = None,
    history: bool = False,
    threads: int | None = None,
    **settings: Any,
) -> Unbinding:
    """Find the self-bound part of one set of particles, as a trace does for each source.

    Positions are comoving Mpc/h, velocities peculiar km/s and masses Msun/h. `softening` is physical
    Mpc/h and Plummer-equivalent, and `hubble` is km/s per physical Mpc/h, that is 100 E(z). `ids` break
    ties. `history` records every iteration. `settings` are those of a trace; `frame`,
    `core_fraction`, `min_core`, `min_bound` and `mass_precision` are those that matter here.
    """
    if has_unit([positions, velocities, masses, softening, hubble, box_size]):
        raise HbtError(
            "unbind: a value has a unit, which cannot be converted without h.\nPass plain numbers."
        )
    particles = _checked_particles(positions, velocities, masses, ids)
    if not (softening >= 0 and scale_factor > 0 and (box_size or 0) >= 0 and np.isfinite(softening + hubble)):
        raise HbtError(
            f"unbind: softening is {softening}, scale_factor {scale_factor}, hubble {hubble} and box_size "
            f"{box_size}.\nPass finite values, a positive scale factor, and no negative length."
        )
    if box_size:
        particles = replace(particles, positions=particles.positions % box_size)
    physics = load_settings(overrides=settings).physics
    simulation = Simulation(box_size, hubble != 0, None, None, None, 1.0, (), (), ())
    epoch = Epoch(0, scale_factor, 0.0, hubble, None, None, (softening, softening), len(particles))
    table = particle_table(Context(simulation, epoch, physics), particles)
    space, rows = Workspace.up_to(len(particles), _MOST_ITERATIONS), np.arange(len(particles), dtype=np.int32)
    if len(rows) < physics.min_bound:
        nowhere = np.full(3, np.nan)
        return Unbinding(0, 0.0, nowhere, nowhere, np.zeros(0, np.int64), np.zeros(0), [])
    with Team(threads or available_cores()) as team:
        source = put_in_order(team, table, rows, np.empty_like(rows), space)
        remnant = appendix_a.unbind(team, table, Rule.of(physics), source, physics.core_fraction, space)

    steps = []
    for step in space.iterations[: remnant.n_iterations]:
        position, velocity = step.frame[X : X + 3], step.frame[VX : VX + 3]
        centre = remnant.anchor + position / scale_factor
        centre = centre % box_size if box_size else centre
        steps.append(Iteration(int(step.n_bound), float(step.m_bound), centre, velocity - hubble * position))
    bound = source.rows[source.members[: remnant.n_bound]].astype(np.int64)
    energies = space.block[ENERGY, : remnant.n_columns][space.block[MASS, : remnant.n_columns] > 0]
    return Unbinding(
        n_bound=len(bound),
        m_bound=steps[-1].m_bound if len(bound) else 0.0,
        centre=steps[-1].centre,
        velocity=steps[-1].velocity,
        bound=bound,
        energies=np.sort(energies)[: len(bound)].astype(np.float64),
        history=steps if history else [],
    )
