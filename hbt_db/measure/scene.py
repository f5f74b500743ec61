"""What a measurement sees of one snapshot. Each part is made when first used, and then shared."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, I32, I64, U64, Array, Ragged, offsets_of, ranges
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.sorting import gather
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.model.particles import Particles
from hbt_db.model.simulation import Epoch
from hbt_db.model.snapshot import Snapshot
from hbt_db.spatial.shells import Members, ParticleTree
from hbt_db.store.fetching import OURS, fetch_lists, stack

Shared = TypeVar("Shared")

_OUR_SUBHALOES = """
SELECT track_id AS subhalo_id, track_id, host_id, rank, n_bound, m_bound, x, y, z, vx, vy, vz, v_max, r_half,
       jx, jy, jz, kinetic_energy, potential_energy, m200c, r200c, m200m, r200m
FROM (FROM subhaloes WHERE snapshot = $1)
LEFT JOIN (SELECT central_track_id AS track_id, m200c, r200c, m200m, r200m FROM hosts WHERE snapshot = $1)
    USING (track_id)
"""
_IMPORTED_SUBHALOES = """
SELECT subhalo_id, host_id, rank, x, y, z FROM external_subhaloes WHERE snapshot = $1 AND finder = $2
"""
_OUR_LISTS = "SELECT track_id AS subhalo_id, particle_ids FROM bound_particles WHERE snapshot = $1"
_IMPORTED_LISTS = (
    "SELECT subhalo_id, particle_ids FROM external_particles WHERE snapshot = $1 AND finder = $2"
)


@dataclass(frozen=True)
class Listing:
    """One finder's subhaloes in a snapshot, as the catalogue has them."""

    finder: str
    subhaloes: Mapping[str, Array]  # columns, in order of subhalo_id
    ids: U64
    starts: I64  # subhalo i binds ids[starts[i]:starts[i] + counts[i]]
    counts: I64  # 0 where its list was not kept

    @classmethod
    def fetch(cls, connection: DuckDBPyConnection, finder: str, number: int) -> "Listing":
        ours = finder == OURS
        parameters = [number] if ours else [number, finder]
        table = connection.execute(_OUR_SUBHALOES if ours else _IMPORTED_SUBHALOES, parameters).fetchnumpy()
        order = np.argsort(table["subhalo_id"])
        subhaloes = {name: _null_filled(values)[order] for name, values in table.items()}
        subhaloes["central_id"] = _central_ids(subhaloes)
        # Joining or sorting the lists in SQL would take longer than measuring them.
        listed, ids, offsets = fetch_lists(connection, _OUR_LISTS if ours else _IMPORTED_LISTS, parameters)
        places = np.searchsorted(subhaloes["subhalo_id"], listed["subhalo_id"])
        starts, counts = np.zeros((2, len(subhaloes["subhalo_id"])), np.int64)
        starts[places] = offsets[:-1]
        counts[places] = np.diff(offsets)
        return cls(finder, subhaloes, ids, starts, counts)


def _null_filled(values: Array) -> Array:
    return np.ma.filled(values, np.nan if values.dtype.kind == "f" else -1)


def _central_ids(subhaloes: Mapping[str, Array]) -> I64:
    """A subhalo with no central to orbit is its own."""
    ids, hosts = subhaloes["subhalo_id"], subhaloes["host_id"]
    centrals = np.flatnonzero((subhaloes["rank"] == 0) & (hosts >= 0))
    central_hosts, first = np.unique(hosts[centrals], return_index=True)
    has_central = np.isin(hosts, central_hosts)
    found = ids.copy()
    found[has_central] = ids[centrals[first]][np.searchsorted(central_hosts, hosts[has_central])]
    return found


@dataclass(frozen=True)
class Matter:
    """All particles of a snapshot."""

    snapshot: Snapshot
    index: IdIndex
    softening: float  # of dark matter, in comoving Mpc/h
    team: Team

    @cached_property
    def tree(self) -> ParticleTree:
        particles = self.snapshot.particles
        return ParticleTree(
            particles.positions, particles.masses, self.snapshot.simulation.box_size, self.team
        )


@dataclass(frozen=True)
class Scene:
    """One finder's subhaloes among the particles of a snapshot. Arrays by subhalo follow `subhaloes`."""

    matter: Matter
    listing: Listing
    fetched: Mapping[str, Any]  # by measurement, what its `fetch` returned
    _shared: dict[Callable[..., Any], Any] = field(default_factory=dict)

    @property
    def particles(self) -> Particles:
        return self.matter.snapshot.particles

    @property
    def epoch(self) -> Epoch:
        return self.matter.snapshot.epoch

    @property
    def box(self) -> float:
        """The side of the periodic box, or 0."""
        return float(self.matter.snapshot.simulation.box_size or 0)

    @property
    def team(self) -> Team:
        return self.matter.team

    @property
    def subhaloes(self) -> Mapping[str, Array]:
        """Columns of `subhaloes`, and for a central its host's spherical masses and radii, else NaN."""
        return self.listing.subhaloes

    @cached_property
    def centres(self) -> F64:
        return stack(self.subhaloes, "x", "y", "z")

    @cached_property
    def members(self) -> Ragged:
        """Each subhalo's rows of `particles`, most bound first; none where its list was not kept."""
        listing = self.listing
        rows: I32 = self.matter.index.rows(listing.ids, self.team)
        if rows.min(initial=0) < 0:
            raise HbtError(
                f"{self.matter.snapshot.origin}: lacks {np.sum(rows < 0):,} particles that "
                f"{listing.finder!r} lists as bound.\nCheck that this finder ran on this simulation."
            )
        return Ragged(rows[ranges(listing.starts, listing.counts)], offsets_of(listing.counts))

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
