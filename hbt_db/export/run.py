"""What the tree formats say about the simulation as a whole."""

import shlex
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.fetching import column

_NOMINAL_FEWEST = 20  # particles in the lightest subhalo of a finder that counts none
_OPTIONAL = ("v_max", "v_peak", "r_max", "r_half", "sigma_v", "spin", "jx", "jy", "jz", "most_bound_id")
_WITH_RETAINED = """
subhaloes LEFT JOIN (SELECT snapshot, track_id, m_retained FROM halo_properties) USING (snapshot, track_id)
"""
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
        f"""SELECT coalesce(min(m_bound / n_bound), min(m_bound) / {_NOMINAL_FEWEST}), max(m_bound / n_bound)
            FROM subhaloes"""
    ).fetchall()
    if lightest is None:
        raise HbtError(f"{catalogue}: holds no subhaloes, so there are no trees.\n{remedy}")
    [(expanding, box, omega_m, omega_lambda, omega_baryon, h, masses, w0, wa)] = connection.execute(
        "SELECT expanding, box_size, omega_m, omega_lambda, omega_baryon, hubble_param, particle_masses, "
        "coalesce(w0, -1), coalesce(wa, 0) FROM simulation"
    ).fetchall()
    if not expanding or omega_m is None or omega_lambda is None:
        raise HbtError(f"{catalogue}: the run is not cosmological, and {format} needs redshifts.\n{remedy}")
    if h is None:
        raise HbtError(
            f"{catalogue}: its finder stated no h, which {format} needs.\n"
            "Convert it again, with --set hubble_param=VALUE."
        )
    if box is None:
        raise HbtError(f"{catalogue}: the run has no periodic box, and {format} needs its size.\n{remedy}")
    particle_mass = (masses[DARK_MATTER] if len(masses) > DARK_MATTER else None) or lightest
    epochs = connection.execute(
        "SELECT snapshot, scale_factor, redshift, coalesce(softening, 0) AS softening, "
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
        equal_masses=heaviest is not None
        and max(heaviest - particle_mass, particle_mass - lightest) < _SAME_MASS * particle_mass,
        snapshots=np.asarray(epochs["snapshot"]),
        scale_factors=np.asarray(epochs["scale_factor"]),
        redshifts=np.asarray(epochs["redshift"]),
        virial_densities=np.asarray(epochs["density"]),
    )


def choose_masses(connection: DuckDBPyConnection, catalogue: Path, run: Run, mass: str) -> list[str]:
    """Make the view export_subhaloes, with that mass as m_bound. Returns the columns that get 0 for NULL."""
    source = _WITH_RETAINED if mass == "retained" else "subhaloes"
    unknown = f"SELECT DISTINCT snapshot FROM {source} WHERE m_{mass} IS NULL ORDER BY 1"
    if numbers := column(connection, unknown):
        raise HbtError(
            f"{catalogue}: m_{mass} is not known in snapshots {describe_numbers(numbers)}.\n"
            f"If all particle lists were kept, add it with: hbt-db measure {shlex.quote(str(catalogue))}"
        )
    connection.execute(
        f"""CREATE TEMP VIEW export_subhaloes AS
            SELECT snapshot, track_id, host_id, rank, x, y, z, vx, vy, vz, m_{mass} AS m_bound,
                   (m_{mass} / coalesce(m_bound / n_bound, {run.particle_mass:.17e}))::BIGINT AS n_bound,
                   {", ".join(f"coalesce({name}, 0) AS {name}" for name in _OPTIONAL)}
            FROM {source}"""
    )
    return [
        name
        for name in _OPTIONAL
        if column(connection, f"SELECT 1 FROM subhaloes WHERE {name} IS NULL LIMIT 1")
    ]
