"""The overdensity masses of hosts. Each partition weighs the spheres of one region."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I64, Array, Bools
from hbt_db.compute.sorting import gather
from hbt_db.compute.threads import Team
from hbt_db.engine.backend import Backend, Parts
from hbt_db.engine.context import Context
from hbt_db.engine.host.results import Results
from hbt_db.engine.particle_table import collapsed, plain
from hbt_db.engine.routing.exchanges import Hosted, join_column, take_column
from hbt_db.spatial import overdensity
from hbt_db.spatial.overdensity import Spheres


class Matter(NamedTuple):
    """All that is needed of particles to weigh them."""

    positions: Array
    masses: Array


def matter_of(part: Hosted, team: Team) -> Matter:
    return Matter(part.particles.positions, part.particles.masses)


def _cut_into_regions(spheres: Spheres, rows: I64, count: int) -> list[I64]:
    """Compact regions of about equal mass, by halving along the longest side."""
    if count == 1 or len(rows) < 2:
        return [rows, *[rows[:0]] * (count - 1)]
    centres = spheres.centres[rows]
    rows = rows[np.argsort(centres[:, np.ptp(centres, axis=0).argmax()])]
    weights = spheres.guesses[rows].cumsum()
    middle = np.clip(np.searchsorted(weights, weights[-1] * (count // 2) / count), 1, len(rows) - 1)
    return [
        *_cut_into_regions(spheres, rows[:middle], count // 2),
        *_cut_into_regions(spheres, rows[middle:], count - count // 2),
    ]


def _neighbours_by_region(
    particles: Matter, regions: list[Spheres], context: Context, margin: float, team: Team
) -> list[Matter]:
    positions = plain(particles.positions)
    near = overdensity.rows_near(positions, regions, context.densities(), margin, context.box, team)
    return [Matter(gather(positions, rows, team), take_column(particles.masses, rows, team)) for rows in near]


def _join_neighbours(pieces: list[Matter]) -> Matter:
    positions = [piece.positions for piece in pieces]
    masses = join_column([piece.masses for piece in pieces], [len(each) for each in positions])
    return Matter(np.concatenate(positions), masses)


def _weigh(near: Matter, spheres: Spheres, context: Context, margin: float, team: Team) -> tuple[F64, Bools]:
    spheres = Spheres(*map(plain, spheres))
    positions, masses = plain(near.positions), collapsed(near.masses)
    return overdensity.masses_within(
        positions, masses, spheres, context.densities(), margin, context.box, team
    )


def weigh_hosts(context: Context, particles: Parts, found: Results, backend: Backend) -> F64:
    """By group, its 200c, 200m and virial mass about the central; NaN where there is none."""
    hosts = found.subhaloes["host"]
    centrals = np.flatnonzero((found.subhaloes["rank"] == 0) & found.hosts["is_group"][hosts])
    bound_mass = found.properties["m_bound"][centrals]
    particle_mass = bound_mass / found.properties["n_bound"][centrals]
    spheres = Spheres(found.properties["position"][centrals], bound_mass, particle_mass)

    masses = np.full((np.count_nonzero(found.hosts["is_group"]), 3), np.nan)
    pending = np.arange(len(centrals) if (context.densities() > 0).any() else 0)
    margin = overdensity.FIRST_MARGIN
    while len(pending):  # those that outgrow the margin are tried again with a wider one
        cut = _cut_into_regions(spheres, pending, backend.n_partitions)
        regions = [spheres.take(rows) for rows in cut]
        near = backend.exchange(
            _neighbours_by_region,
            _join_neighbours,
            particles,
            regions=regions,
            context=context,
            margin=margin,
        )
        weighed = backend.gather(backend.map(_weigh, near, regions, context=context, margin=margin))
        inside, outgrown = map(np.concatenate, zip(*weighed, strict=True))
        rows = np.concatenate(cut)
        masses[hosts[centrals[rows]]] = inside
        pending = rows[outgrown]
        margin *= 4
    return masses
