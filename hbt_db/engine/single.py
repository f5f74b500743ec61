"""Unbinds one set of particles, outside any trace."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hbt_db.compute.arrays import F32, F64, I32, I64
from hbt_db.compute.threads import Team, available_cores
from hbt_db.engine import binding, structure
from hbt_db.engine.bodies import Context
from hbt_db.engine.unbind_large import unbind_large
from hbt_db.engine.unbind_small import Rule
from hbt_db.errors import HbtError
from hbt_db.gravity.layout import DEPTH, MASS
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.snapshot import Epoch, Particles, Simulation
from hbt_db.settings import load_settings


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
    """Find the self-bound part of one set of particles, as a trace first does for each source.

    Positions are comoving Mpc/h, velocities peculiar km/s and masses Msun/h. `softening` is physical
    Mpc/h and Plummer-equivalent, and `hubble` is km/s per physical Mpc/h, that is 100 E(z). `ids` break
    ties. `history` records every iteration. `settings` are those of a trace, such as `frame`.
    """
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
    bodies = Context(simulation, epoch, physics).bodies(particles)
    rows, members = np.argsort(particles.ids).astype(np.int32), np.arange(len(particles), dtype=np.int32)
    sums, energies, steps = np.zeros(structure.SUMS), np.empty(len(particles)), []

    def record(block: F32, listed: I32, frame: F64) -> None:
        block = block[:, : len(listed)]
        energies[listed] = block[binding.ENERGY]
        centre = sums[structure.ANCHOR : structure.ANCHOR + 3] + frame[:3] / scale_factor
        count, mass = np.count_nonzero(block[DEPTH] > -np.inf), block[MASS].sum(dtype=np.float64)
        velocity = frame[3:6] - hubble * frame[:3]
        steps.append(Iteration(int(count), float(mass), centre % box_size if box_size else centre, velocity))

    with Team(threads or available_cores()) as team:
        unbind_large(bodies, Rule.of(physics), rows, members, physics.core_fraction, sums, team, record)
    bound = members[: int(sums[structure.N_BOUND])]
    last = steps[-1] if steps else Iteration(0, 0.0, np.full(3, np.nan), np.full(3, np.nan))
    return Unbinding(
        len(bound),
        float(sums[structure.M_BOUND]),
        last.centre,
        last.velocity,
        rows[bound].astype(np.int64),
        energies[bound],
        steps if history else [],
    )
