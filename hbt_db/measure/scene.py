"""What a measurement sees of a snapshot, or of one region. Each part is made when first used, then shared.

A region has only some of the subhaloes, though always a central with its satellites. So a value may depend
on the particles and on its own host, but never on which other subhaloes are there.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from hbt_db.compute.arrays import F64, I64, U64, Array, Bools, Ragged
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.measure.members import Members
from hbt_db.measure.regions import Region
from hbt_db.model.particles import Particles
from hbt_db.model.snapshot import Snapshot
from hbt_db.parallel.particles import as_piece, join_pieces
from hbt_db.spatial.shells import ParticleTree
from hbt_db.store.fetching import stack

Shared = TypeVar("Shared")


@dataclass(frozen=True)
class Matter:
    """The particles. A search that would leave their region raises TooNarrow, and the work is repeated."""

    snapshot: Snapshot
    softening: float  # of dark matter, in comoving Mpc/h
    team: Team
    region: Region | None = None  # None if they are the whole snapshot

    @cached_property
    def index(self) -> IdIndex:
        return IdIndex(self.snapshot.particles.ids, self.snapshot.origin, self.team)

    @cached_property
    def tree(self) -> ParticleTree:
        return self._tree_of(self.snapshot.particles)

    @cached_property
    def _coarse_tree(self) -> ParticleTree:
        particles = self.snapshot.particles
        is_coarse = np.isin(particles.types, self.snapshot.simulation.boundary_types)
        return self._tree_of(particles.take(np.flatnonzero(is_coarse)))

    def _tree_of(self, particles: Particles) -> ParticleTree:
        box_size, guard = self.snapshot.simulation.box_size, self.region.require if self.region else None
        return ParticleTree(particles.positions, particles.masses, box_size, self.team, guard)

    def contamination(self, centres: F64, radii: Array) -> F64:
        """The share of all mass in each sphere that is a zoom's coarse particles; NaN where its radius is."""
        shares = np.where(np.isnan(radii), np.nan, 0.0)
        if self.snapshot.simulation.boundary_types:
            _, coarse = self._coarse_tree.sum_spheres(centres, radii)
            dirty = coarse > 0
            shares[dirty] = coarse[dirty] / self.tree.sum_spheres(centres[dirty], radii[dirty])[1]
        return shares

    def find(self, ids: U64) -> tuple[Particles, Bools]:
        """The particles with these IDs, in their order and wherever they are; and which of them exist."""
        found, rows = self.snapshot.particles, self.index.rows(ids, self.team)
        if self.region and rows.min(initial=0) < 0:
            near = as_piece(found.take(np.unique(rows[rows >= 0])))
            found = join_pieces([near, self.region.find_anywhere(ids[rows < 0], self.team)]).particles()
            rows = IdIndex(found.ids, self.snapshot.origin).rows(ids)
        return found.take(rows[rows >= 0]), rows >= 0


class Scene:
    """One finder's subhaloes, or our orphans, among the particles: the columns and the lists of `Sites`."""

    def __init__(
        self, matter: Matter, finder: str, subhaloes: Mapping[str, Array], lists: Mapping[str, Ragged]
    ):
        self.matter, self.finder, self.subhaloes, self.lists = matter, finder, subhaloes, lists
        self.particles = matter.snapshot.particles
        self.epoch = matter.snapshot.epoch
        self.simulation = matter.snapshot.simulation
        self.box = float(self.simulation.box_size or 0)
        self.ids = subhaloes["subhalo_id"]
        self.centres = stack(subhaloes, "x", "y", "z")
        self._shared: dict[Callable[..., Any], Any] = {}

    @cached_property
    def bound(self) -> Members:
        """Each subhalo's particles, most bound first; none where its list was not kept."""
        ids, offsets = self.lists["bound"]
        rows = self.matter.index.rows(ids, self.matter.team)
        if rows.min(initial=0) < 0:
            strays, exists = self.matter.find(ids[rows < 0])
            if self.matter.region and exists.all():
                self.matter.region.require(strays.positions.astype(np.float64), np.zeros(len(strays)))
            raise HbtError(
                f"{self.matter.snapshot.origin}: lacks {np.sum(~exists):,} particles that "
                f"{self.finder!r} lists as bound.\nCheck that this finder ran on this simulation."
            )
        return Members(self.particles, rows, offsets, self.centres, self.box, self.matter.team)

    def within(self, chosen: I64 | slice, radii: Array) -> Members:
        """All particles in a sphere about each of some subhaloes; none where the radius is NaN."""
        rows, offsets = self.matter.tree.rows_within(self.centres[chosen], radii)
        return Members(self.particles, rows, offsets, self.centres[chosen], self.box, self.matter.team)

    def shared(self, make: Callable[["Scene"], Shared]) -> Shared:
        """`make(scene)`, worked out once however many measurements use it."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return cast(Shared, self._shared[make])
