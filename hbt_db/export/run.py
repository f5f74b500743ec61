"""What the tree formats say about the simulation as a whole."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER

_SAME_MASS = 1e-4  # room for sums of single-precision particle masses


@dataclass(frozen=True)
class Run:
    """Arrays are indexed by step: the traced snapshots, counted from 0."""

    box_size: float
    omega_m: float
    omega_lambda: float
    omega_baryon: float | None
    hubble_param: float
    w0: float
    wa: float
    softening: float  # comoving, in the last snapshot
    particle_mass: float
    equal_masses: bool  # whether n_bound times particle_mass is always the bound mass
    snapshots: NDArray[np.int32]
    scale_factors: NDArray[np.float64]
    redshifts: NDArray[np.float64]
    virial_densities: NDArray[np.float64]  # Msun/h per comoving (Mpc/h)^3

    @property
    def last_step(self) -> int:
        return len(self.snapshots) - 1


def describe_run(connection: DuckDBPyConnection, catalogue: Path, format: str) -> Run:
    remedy = "Export the tables instead, with --format parquet."
    [(lightest, heaviest)] = connection.execute(
        "SELECT min(m_bound / n_bound), max(m_bound / n_bound) FROM subhaloes"
    ).fetchall()
    if lightest is None:
        raise HbtError(f"{catalogue}: holds no subhaloes, so there are no trees.\n{remedy}")
    [(expanding, box, omega_m, omega_lambda, omega_baryon, h, masses, w0, wa)] = connection.execute(
        "SELECT expanding, box_size, omega_m, omega_lambda, omega_baryon, hubble_param, particle_masses, "
        "coalesce(w0, -1), coalesce(wa, 0) FROM simulation"
    ).fetchall()
    if not expanding or omega_m is None or omega_lambda is None:
        raise HbtError(f"{catalogue}: the run is not cosmological, and {format} needs redshifts.\n{remedy}")
    if box is None:
        raise HbtError(f"{catalogue}: the run has no periodic box, and {format} needs its size.\n{remedy}")
    particle_mass = (masses[DARK_MATTER] if len(masses) > DARK_MATTER else None) or lightest
    epochs = connection.execute(
        "SELECT snapshot, scale_factor, redshift, softening, "
        "critical_density * virial_overdensity * scale_factor ** 3 AS density "
        "FROM snapshots ORDER BY snapshot"
    ).fetchnumpy()
    return Run(
        box_size=box,
        omega_m=omega_m,
        omega_lambda=omega_lambda,
        omega_baryon=omega_baryon or None,  # runs without gas often record 0
        hubble_param=h,
        w0=w0,
        wa=wa,
        softening=float(epochs["softening"][-1]),
        particle_mass=particle_mass,
        equal_masses=max(heaviest - particle_mass, particle_mass - lightest) < _SAME_MASS * particle_mass,
        snapshots=np.asarray(epochs["snapshot"]),
        scale_factors=np.asarray(epochs["scale_factor"]),
        redshifts=np.asarray(epochs["redshift"]),
        virial_densities=np.asarray(epochs["density"]),
    )
