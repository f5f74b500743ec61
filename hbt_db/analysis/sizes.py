"""`measure`: sizes of satellites, and density profiles of all subhaloes, ours and imported."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.analysis import access
from hbt_db.analysis.access import OURS, IdIndex, Progress, RunSource, Selection
from hbt_db.analysis.radii import Members, density_profiles, equality_radii, tides
from hbt_db.analysis.shells import ParticleTree
from hbt_db.catalogue.connection import PathLike, writing
from hbt_db.catalogue.insert import insert
from hbt_db.compute.arrays import Coded, or_null
from hbt_db.compute.threads import Team, available_cores
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.model.snapshot import Snapshot
from hbt_db.readers.run import describe_numbers

# A subhalo with no central to orbit is its own.
_SUBHALOES = """
SELECT subhalo_id, x, y, z,
       coalesce(min(subhalo_id) FILTER (rank = 0 AND host_id NOT NULL) OVER (PARTITION BY host_id),
                subhalo_id) AS central_id
FROM {subhaloes} ORDER BY subhalo_id
"""


def measure(
    catalogue: PathLike, *, snapshots: Selection = None, run: RunSource = None, progress: Progress = iter
) -> list[int]:
    """Fill `sizes` and `profiles`, and return the snapshots measured: by default, all with particle lists."""
    with writing(catalogue) as connection, Team(available_cores()) as team:
        numbers = access.traced_snapshots(connection, catalogue, snapshots)
        numbers = access.snapshots_with_lists(connection, catalogue, numbers, asked_for=snapshots is not None)
        source = access.traced_run(connection, catalogue, run)
        finders = _measurable(connection, catalogue, numbers)
        inputs = {"run": source.path and str(source.path), "snapshots": numbers, "finders": list(finders)}
        with access.recorded(connection, "measure", inputs):
            for table in ("sizes", "profiles"):
                connection.execute(f"DELETE FROM {table} WHERE snapshot {access.in_list(numbers)}")
            for number in progress(numbers):
                snapshot, index = access.read_traced(connection, catalogue, source, number)
                particles = snapshot.particles
                tree = ParticleTree(particles.positions, particles.masses, snapshot.simulation.box_size)
                for finder, has in finders.items():
                    if number in has:
                        _measure_finder(connection, finder, snapshot, index, tree, team)
    return numbers


def _measurable(
    connection: DuckDBPyConnection, path: PathLike, numbers: Sequence[int]
) -> dict[str, set[int]]:
    """The snapshots of each finder in which its subhaloes are made of our particles."""
    finders = {OURS: set(numbers)}
    for finder, same_run, has_lists, found in connection.execute(
        f"""SELECT finder, same_run, has_all_particle_lists, list(snapshot ORDER BY snapshot)
            FROM external_snapshots WHERE snapshot {access.in_list(numbers)} GROUP BY ALL ORDER BY ALL"""
    ).fetchall():
        if same_run and has_lists:
            finders[finder] = set(found)
        else:
            cause = "it has no particle lists" if same_run else "it comes from another run"
            message = f"{path}: not measuring {finder!r} in snapshot {describe_numbers(found)}: {cause}."
            warnings.warn(message, HbtWarning, stacklevel=3)
    return finders


def _measure_finder(
    connection: DuckDBPyConnection,
    finder: str,
    snapshot: Snapshot,
    index: IdIndex,
    tree: ParticleTree,
    team: Team,
) -> None:
    number, particles = snapshot.epoch.number, snapshot.particles
    # Joining or sorting the lists in SQL would take longer than measuring them.
    listed, ids, offsets = access.fetch_lists(connection, f"FROM {access.lists_of(finder, number)}")
    if not len(ids):
        return
    subhalo_id = listed["subhalo_id"]
    table = connection.sql(_SUBHALOES.format(subhaloes=access.subhaloes_of(finder, number))).fetchnumpy()
    places = np.searchsorted(table["subhalo_id"], subhalo_id)
    subhaloes = {name: values[places] for name, values in table.items()}
    centrals = np.argsort(places)[np.searchsorted(table["subhalo_id"], subhaloes["central_id"])]
    rows = index.rows(ids)
    if rows.min() < 0:
        raise HbtError(
            f"{snapshot.origin}: lacks {np.sum(rows < 0):,} particles that {finder!r} lists as bound.\n"
            "Check that this finder ran on this simulation."
        )
    centres, box_size = access.stack(subhaloes, "x", "y", "z"), snapshot.simulation.box_size
    members = Members(
        centres, offsets, particles.positions[rows].astype(float), particles.masses[rows], box_size
    )
    [softening] = access.column(connection, f"SELECT softening FROM snapshots WHERE snapshot = {number:d}")
    profiles = density_profiles(tree, members, softening, team)

    def store(table: str, subhalo_id: Any, **columns: Any) -> None:
        key = {
            "finder": Coded(np.zeros(len(subhalo_id), np.int8), (finder,)),
            "snapshot": np.full(len(subhalo_id), number),
        }
        insert(connection, table, {**key, "subhalo_id": subhalo_id, **columns})

    store(
        "profiles",
        np.repeat(subhalo_id, np.diff(profiles.offsets)),
        bin=profiles.bin,
        r_inner=profiles.r_inner,
        r_outer=profiles.r_outer,
        n_bound=profiles.n_bound,
        n_background=profiles.n_background,
        density_bound=profiles.m_bound / profiles.volume,
        density_background=profiles.m_background / profiles.volume,
    )
    sizes = {
        **vars(tides(tree, members, centrals, team)),
        "r_eq": equality_radii(profiles, 1),
        "r_eq_002": equality_radii(profiles, 0.02),
    }
    satellites = subhalo_id != subhaloes["central_id"]
    store("sizes", subhalo_id[satellites], **{k: or_null(v[satellites]) for k, v in sizes.items()})
