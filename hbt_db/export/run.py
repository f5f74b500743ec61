"""What trees and halo lists say about the simulation as a whole, and the subhaloes that they take."""

import shlex
from dataclasses import dataclass
from typing import Any

from hbt_db.export.forests import Array
from hbt_db.export.job import Job
from hbt_db.export.selection import select_forests
from hbt_db.model.constants import DARK_MATTER
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.fetching import column
from hbt_db.store.memory import MemoryBudget

_NOMINAL_FEWEST = 20  # particles in the lightest subhalo of a finder that counts none
_SAME_MASS = 1e-4  # room for sums of single-precision particle masses
_OPTIONAL = ("v_max", "v_peak", "r_max", "r_half", "sigma_v", "spin", "jx", "jy", "jz", "most_bound_id")
_WITH_RETAINED = """
subhaloes LEFT JOIN (SELECT snapshot, track_id, m_retained FROM halo_properties) USING (snapshot, track_id)
"""
_SIMULATION = f"""
SELECT box_size, omega_m, omega_lambda, hubble_param,
       nullif(omega_baryon, 0),  -- runs without gas often record 0
       coalesce(nullif(particle_masses[{DARK_MATTER + 1}], 0), lightest) AS particle_mass,
       heaviest - particle_mass < {_SAME_MASS} * particle_mass
           AND particle_mass - lightest < {_SAME_MASS} * particle_mass,
       _masses_include_subhaloes(), coalesce(w0, -1), coalesce(wa, 0), resolved_volume
FROM simulation, (
    SELECT coalesce(min(m_bound / n_bound), min(m_bound) / {_NOMINAL_FEWEST}) AS lightest,
           max(m_bound / n_bound) AS heaviest FROM subhaloes
) WHERE expanding AND omega_m + omega_lambda NOT NULL
"""
_EPOCHS = """
SELECT snapshot, scale_factor, redshift, coalesce(softening, 0),
       critical_density * virial_overdensity * scale_factor ** 3
FROM snapshots ORDER BY snapshot
"""


@dataclass(frozen=True)
class Run:
    """Arrays are indexed by step: the traced snapshots, counted from 0."""

    snapshots: Array
    scale_factors: Array
    redshifts: Array
    softenings: Array  # comoving
    virial_densities: Array  # Msun/h per comoving (Mpc/h)^3
    box_size: float
    omega_m: float
    omega_lambda: float
    hubble_param: float
    omega_baryon: float | None
    particle_mass: float
    equal_masses: bool  # whether n_bound times particle_mass is always the bound mass
    masses_include_subhaloes: bool | None  # None if a converted table did not say
    w0: float
    wa: float
    volume: float | None  # that the trees fill; None for a subset of forests, or an unknown part of the box

    @property
    def last_step(self) -> int:
        return len(self.snapshots) - 1


def select_haloes(job: Job) -> Run:
    """Make export_tracks and export_subhaloes, and note what a model that reads them should know."""
    run, notes = _describe_run(job), job.summary.notes
    if lacking := _choose_masses(job, run):
        notes.append(f"The catalogue lacks values of {', '.join(lacking)}, for which 0 is written.")
    if (run.w0, run.wa) != (-1, 0):
        notes.append(
            f"The run's dark energy has w0 = {run.w0:g} and wa = {run.wa:g}, which the parameters do not "
            "state: a model that reads them assumes a cosmological constant, and gets other ages."
        )
    if run.masses_include_subhaloes is None and job.summary.format in ("shark", "galacticus"):
        notes.append("Masses are taken to exclude subhaloes; see convert's masses_include_subhaloes.")
    select_forests(job)
    notes += doubts_of_volume(job, run)
    return run


def doubts_of_volume(job: Job, run: Run) -> list[str]:
    """A model needs the box for periodic positions, and takes its densities from that too."""
    if run.volume is None or not job.options.takes_all_forests:
        return ["These forests are a selection; densities in the whole volume are not the simulation's."]
    if (share := run.volume / run.box_size**3) < 0.999:
        return [f"These forests fill {share:.3g} of the box; densities in the whole volume are too low."]
    return []


def _describe_run(job: Job) -> Run:
    connection, format, remedy = job.connection, job.summary.format, "Export the tables with --format parquet"
    if not (count := len(connection.table("subhaloes"))):
        raise job.refusal("holds no subhaloes, so there are no trees", remedy)
    MemoryBudget(connection).allow_sorting(count)
    if not (simulation := connection.execute(_SIMULATION).fetchone()):
        raise job.refusal(f"the run is not cosmological, and {format} needs redshifts", remedy)
    epochs: Any = connection.execute(_EPOCHS).fetchnumpy()
    run = Run(*epochs.values(), *simulation)
    if run.hubble_param is None:
        raise job.refusal(f"states no h, which {format} needs", "Convert it with --set hubble_param=VALUE")
    if run.box_size is None:
        raise job.refusal(f"the run has no periodic box, and {format} needs its size", remedy)
    return run


def _choose_masses(job: Job, run: Run) -> list[str]:
    """Make the view export_subhaloes, with that mass as m_bound. Returns the columns that get 0 for NULL."""
    connection, mass = job.connection, f"m_{job.options.mass}"
    source = _WITH_RETAINED if mass == "m_retained" else "subhaloes"
    if numbers := column(connection, f"SELECT DISTINCT snapshot FROM {source} WHERE {mass} IS NULL"):
        raise job.refusal(
            f"{mass} is not known in snapshots {describe_numbers(sorted(numbers))}",
            f"If all particle lists were kept, hbt-db measure {shlex.quote(str(job.catalogue))} adds it",
        )
    connection.execute(
        f"""CREATE TEMP VIEW export_subhaloes AS
            SELECT snapshot, track_id, host_id, rank, x, y, z, vx, vy, vz, {mass} AS m_bound,
                   ({mass} / coalesce(m_bound / n_bound, {run.particle_mass:.17e}))::BIGINT AS n_bound,
                   {", ".join(f"coalesce({name}, 0) AS {name}" for name in _OPTIONAL)}
            FROM {source}"""
    )
    return [name for name in _OPTIONAL if connection.sql(f"FROM subhaloes WHERE {name} IS NULL LIMIT 1")]
