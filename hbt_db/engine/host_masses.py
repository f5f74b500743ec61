"""The overdensity masses of hosts. Each task weighs the spheres of one padded region."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I64, Array, Bools
from hbt_db.compute.threads import Team
from hbt_db.engine.context import Context
from hbt_db.engine.host.results import Results
from hbt_db.engine.particle_table import collapsed, plain
from hbt_db.engine.partitions import Partitions
from hbt_db.engine.routing.indexing import Arrivals
from hbt_db.parallel.particles import Piece, load_pieces, take_piece
from hbt_db.parallel.scratch import IN_MEMORY, Kept, Shelf, by_destination
from hbt_db.spatial import overdensity
from hbt_db.spatial.overdensity import Spheres
from hbt_db.spatial.regions import Cover, cover_spheres, cut_into_regions, rows_by_region
from hbt_db.spatial.shells import ParticleTree

_COLUMNS = ("positions", "masses", "types")
_BYTES_PER_NEIGHBOUR = 80
_NEIGHBOURS_PER_BOUND_PARTICLE = 4  # at most, in a region


class Matter(NamedTuple):
    """All that is needed of a snapshot to weigh it."""

    partitions: Partitions
    buckets: list[list[Kept[Piece]]]

    @classmethod
    def of(cls, arrivals: Arrivals) -> "Matter":
        if arrivals.partitions.is_whole:  # so that the other columns can be freed
            return cls(arrivals.partitions, [[IN_MEMORY.keep(load_pieces(arrivals.buckets[0], *_COLUMNS))]])
        return cls(arrivals.partitions, list(arrivals.buckets))


def _deal_neighbours(bucket: list[Kept[Piece]], cover: Cover, shelf: Shelf, team: Team) -> list[Kept[Piece]]:
    matter = load_pieces(bucket, *_COLUMNS)
    by_region = rows_by_region(cover, plain(matter.columns["positions"]))
    return shelf.keep_each(take_piece(matter, rows, team) for rows in by_region)


def _cut_and_pad(
    matter: Matter, spheres: Spheres, context: Context, margin: float
) -> tuple[list[I64], list[list[Kept[Piece]]]]:
    """The rows of each region's spheres, and the particles near them."""
    partitions = matter.partitions
    if partitions.is_whole:
        return [np.arange(len(spheres.guesses))], matter.buckets
    weights = spheres.guesses / spheres.particle_masses
    n_near = min(context.epoch.n_particles, _NEIGHBOURS_PER_BOUND_PARTICLE * weights.sum())
    count = partitions.executor.count_partitions(_BYTES_PER_NEIGHBOUR * n_near)
    regions = cut_into_regions(spheres.centres, weights, count)
    cover = cover_spheres(spheres.centres, spheres.reach(context.densities(), margin), regions, context.box)
    dealt = partitions.executor.map(_deal_neighbours, matter.buckets, cover=cover, shelf=partitions.shelf())
    return regions, by_destination(dealt)


def _weigh(
    near: list[Kept[Piece]], spheres: Spheres, context: Context, margin: float, team: Team
) -> tuple[F64, Bools]:
    columns = load_pieces(near).columns
    positions, masses = plain(columns["positions"]), collapsed(columns["masses"])
    inside, outgrown = overdensity.masses_within(
        positions, masses, spheres, context.densities(), margin, context.box, team
    )
    return np.column_stack([inside, _contamination(columns, spheres, inside, context, team)]), outgrown


def _contamination(
    near: dict[str, Array], spheres: Spheres, inside: F64, context: Context, team: Team
) -> F64:
    """The largest share that a zoom's coarse particles, bound or not, have of a host's three masses."""
    is_weighed = np.isfinite(inside)
    shares = np.where(is_weighed, 0.0, np.nan)
    if context.simulation.boundary_types:
        coarse = np.flatnonzero(np.isin(near["types"], context.simulation.boundary_types))
        tree = ParticleTree(near["positions"][coarse], near["masses"][coarse], context.box, team)
        radii = overdensity.radius_of(inside, context.densities())
        _, masses = tree.sum_spheres(spheres.centres[np.nonzero(is_weighed)[0]], radii[is_weighed])
        shares[is_weighed] = np.minimum(masses / inside[is_weighed], 1)
    return np.fmax.reduce(shares, axis=1)


def weigh_hosts(context: Context, matter: Matter, found: Results) -> F64:
    """By group, its 200c, 200m and virial mass about the central, then their contamination; or NaN."""
    hosts = found.subhaloes["host"]
    centrals = np.flatnonzero((found.subhaloes["rank"] == 0) & found.hosts["is_group"][hosts])
    bound_mass = found.properties["m_bound"][centrals]
    particle_mass = bound_mass / found.properties["n_bound"][centrals]
    spheres = Spheres(found.properties["position"][centrals], bound_mass, particle_mass)

    masses = np.full((np.count_nonzero(found.hosts["is_group"]), 4), np.nan)
    pending = np.arange(len(centrals) if (context.densities() > 0).any() else 0)
    margin = overdensity.FIRST_MARGIN
    while len(pending):  # those that outgrow the margin are tried again with a wider one
        regions, near = _cut_and_pad(matter, spheres.take(pending), context, margin)
        own_spheres = [spheres.take(pending[rows]) for rows in regions]
        weighed = matter.partitions.executor.map(_weigh, near, own_spheres, context=context, margin=margin)
        inside, outgrown = map(np.concatenate, zip(*weighed, strict=True))
        rows = pending[np.concatenate(regions)]
        masses[hosts[centrals[rows]]] = inside
        pending = rows[outgrown]
        margin *= 4
    return masses
