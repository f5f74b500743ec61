"""What a measurement sees of a snapshot, or of one region. Each part is made when first used, then shared.

A region has only some of the subhaloes, though always a central with its satellites. So a value may depend
on the particles and on its own host, but never on which other subhaloes are there.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from hbt_db.compute.arrays import F64, U64, Array, Bools, Ragged
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.sorting import gather
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.measure.lists import Listing
from hbt_db.measure.regions import Region
from hbt_db.model.particles import Particles
from hbt_db.model.simulation import Epoch, Simulation
from hbt_db.model.snapshot import Snapshot
from hbt_db.parallel.particles import as_piece, join_pieces, take_piece
from hbt_db.spatial.shells import Members, ParticleTree
from hbt_db.store.fetching import stack

Shared = TypeVar("Shared")


@dataclass(frozen=True)
class Matter:
    """The particles. A search that would leave their region raises TooNarrow, and the work is repeated."""

    snapshot: Snapshot
    softening: float  # of dark matter, in comoving Mpc/h
    team: Team
    region: Region | None  # None if they are the whole snapshot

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
            _, coarse = self._coarse_tree.sum_spheres(centres, radii, self.team)
            dirty = coarse > 0
            shares[dirty] = coarse[dirty] / self.tree.sum_spheres(centres[dirty], radii[dirty], self.team)[1]
        return shares

    def find(self, ids: U64) -> tuple[Particles, Bools]:
        """The particles with these IDs, in their order and wherever they are; and which of them exist."""
        found, rows = self.snapshot.particles, self.index.rows(ids, self.team)
        if self.region and rows.min(initial=0) < 0:
            strays = self.region.find_anywhere(ids[rows < 0], self.team)
            near = take_piece(as_piece(found), np.unique(rows[rows >= 0]), self.team)
            found = join_pieces([near, as_piece(strays)]).particles()
            rows = IdIndex(found.ids, self.snapshot.origin).rows(ids)
        return found.take(rows[rows >= 0]), rows >= 0


@dataclass(frozen=True)
class Scene:
    """One finder's subhaloes among the particles. Arrays by subhalo follow `subhaloes`."""

    matter: Matter
    finder: str
    listing: Listing
    fetched: Mapping[str, Listing]  # this region's rows of the sites that measurements have fetched
    _shared: dict[Callable[..., Any], Any] = field(default_factory=dict)

    @property
    def particles(self) -> Particles:
        return self.matter.snapshot.particles

    @property
    def epoch(self) -> Epoch:
        return self.matter.snapshot.epoch

    @property
    def simulation(self) -> Simulation:
        return self.matter.snapshot.simulation

    @property
    def box(self) -> float:
        """The side of the periodic box, or 0."""
        return float(self.simulation.box_size or 0)

    @property
    def team(self) -> Team:
        return self.matter.team

    @property
    def subhaloes(self) -> Mapping[str, Array]:
        """Columns of `subhaloes`, and for a central its host's spherical masses and radii, else NaN."""
        return self.listing.columns

    @cached_property
    def centres(self) -> F64:
        return stack(self.subhaloes, "x", "y", "z")

    def rows_of(self, subhalo_ids: Array) -> Array:
        return np.searchsorted(self.subhaloes["subhalo_id"], subhalo_ids)

    @cached_property
    def members(self) -> Ragged:
        """Each subhalo's rows of `particles`, most bound first; none where its list was not kept."""
        rows = self.matter.index.rows(self.listing.ids, self.team)
        if rows.min(initial=0) < 0:
            strays, exists = self.matter.find(self.listing.ids[rows < 0])
            if self.matter.region and exists.all():
                self.matter.region.require(strays.positions.astype(np.float64), np.zeros(len(strays)))
            raise HbtError(
                f"{self.matter.snapshot.origin}: lacks {np.sum(~exists):,} particles that "
                f"{self.finder!r} lists as bound.\nCheck that this finder ran on this simulation."
            )
        return Ragged(rows, self.listing.offsets)

    @cached_property
    def bound(self) -> Members:
        """The positions and masses of `members`."""
        rows, offsets = self.members
        positions = gather(self.particles.positions, rows, self.team)
        return Members(self.centres, offsets, positions, self.particles.masses[rows], self.box, self.team)

    def shared(self, make: Callable[["Scene"], Shared]) -> Shared:
        """`make(scene)`, worked out once however many measurements use it."""
        if make not in self._shared:
            self._shared[make] = make(self)
        result: Shared = self._shared[make]
        return result
