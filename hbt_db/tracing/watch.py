"""Vets each snapshot's results before they are stored: refuses what is surely wrong, and records doubts."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.compute.arrays import Coded
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.model.constants import DARK_MATTER, GAS, STARS
from hbt_db.model.cosmology import MPC_PER_KMS_IN_GYR
from hbt_db.model.periodic import separation
from hbt_db.model.simulation import Epoch
from hbt_db.snapshots.run import FIND_GROUPS
from hbt_db.store.insert import as_arrow
from hbt_db.tracing.advice import review
from hbt_db.tracing.plan import Plan

Columns = Mapping[str, Any]

_WELL_RESOLVED = 100  # particles
_LASTING = 50  # particles: a subhalo of this many does not dissolve between two snapshots
_ENOUGH_HALOES = 5
_LEAST_KEPT = 0.1
# Shares of the well-resolved groups that hold anything bound: by number, and by mass.
_UNUSUAL_BOUND_SHARE, _IMPOSSIBLE_BOUND_SHARE = 0.5, 0.1
# No real group holds such a share of a cosmological box while it outweighs its own M200m so many times.
_IMPOSSIBLE_GROUPS = ((0.6, 3), (0.05, 10))
_ENOUGH_DARK_MATTER = 1000  # bound particles, beside which some baryons must be bound too
_MOST_FOLLOWED = 2000
_LARGEST_JUMPING_SHARE = 0.1
_CHECK_INPUT = "Check the softening and the units that `hbt-db info RUN` shows."
_OF_HOSTS = ("host_id", "n_particles", "n_subhaloes", "m_fof", "m200m")
_OF_SUBHALOES = "track_id, rank, n_bound, x, y, z, vx, vy, vz, v_max, r_half"


class _Haloes(NamedTuple):
    """What is remembered of one snapshot, to judge the next."""

    epoch: Epoch
    lasting_ids: NDArray[np.int64]
    n_lasting_particles: int
    central_ids: NDArray[np.int64]
    positions: NDArray[np.float64]
    speeds: NDArray[np.float64]  # of the central and within it, in comoving Mpc/h per Gyr
    sizes: NDArray[np.float64]


class Watch:
    """For the snapshots of a plan that the catalogue lacks. Within one, each kind of doubt is given once."""

    def __init__(self, plan: Plan, connection: DuckDBPyConnection) -> None:
        self._run = plan.run
        self._simulation = plan.run.simulation
        self._min_bound = plan.settings.physics.min_bound
        self._before = self._last_stored(connection)
        self._has_subhaloes = bool(connection.execute("FROM subhaloes LIMIT 1").fetchall())
        self._final_number = plan.final_number
        # Stored messages, and the kinds of doubt that have been given.
        self._told = {message for (message,) in connection.execute("SELECT message FROM warnings").fetchall()}
        self._unstored = [doubt for doubt in plan.run.doubts if doubt not in self._told]
        for doubt in review(plan, self._before.epoch if self._before else None):
            self._doubt(doubt, doubt)

    def _last_stored(self, connection: DuckDBPyConnection) -> _Haloes | None:
        [(number, a, time)] = connection.execute(
            "SELECT max(snapshot), max(scale_factor), max(time) FROM snapshots"
        ).fetchall()
        if number is None:
            return None
        subhaloes = connection.execute(f"SELECT {_OF_SUBHALOES} FROM subhaloes WHERE snapshot = ?", [number])
        return self._haloes(Epoch(number, a, time, 0, None, None, (), 0), subhaloes.fetchnumpy())

    def _doubt(self, kind: str, message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            self._unstored.append(message)
            warnings.warn(message, HbtWarning, stacklevel=2)

    def vet(self, epoch: Epoch, tables: Mapping[str, Columns]) -> Columns:
        """Raises HbtError, or gives the rows of `warnings` to store with the snapshot. Call it in order."""
        subhaloes, where = tables["subhaloes"], f"{self._run.name}: in snapshot {epoch.number},"
        hosts = {name: _numbers(tables["hosts"][name]) for name in _OF_HOSTS}
        haloes = self._haloes(epoch, subhaloes)
        if self._before:
            self._require_continuity(self._before, epoch, tables["links"])
            self._require_no_jumps(self._before, haloes)
        self._review_bound_share(where, hosts)
        self._require_real_groups(where, hosts)
        if self._run.has_groups_at(epoch.number):
            self._require_baryons(epoch, hosts, subhaloes)
            if hosts["n_particles"].max(initial=0) == epoch.n_particles > 0:
                remedy = f"If labels were never filled in, {FIND_GROUPS}."
                self._doubt("one group", f"{where} every particle has the same group label. {remedy}")
        if n_cores := _numbers(tables["snapshots"]["n_missing_cores"])[0]:
            n_missing = _numbers(tables["snapshots"]["n_missing"])[0]
            self._doubt(
                "missing",
                f"{self._run.name}: Snapshot {epoch.number}: {n_missing:,} collisionless particles that "
                f"were bound are missing, among them the whole core of {n_cores:,} subhaloes. Those are "
                "followed by the particles that remain, if any. The table `snapshots` counts such losses.",
            )
        self._before = haloes
        self._has_subhaloes |= len(subhaloes["track_id"]) > 0
        if epoch.number == self._final_number and not self._has_subhaloes:
            self._doubt("nothing", f"{where} as in all before it, no subhaloes were found. {_CHECK_INPUT}")
        messages, self._unstored = tuple(self._unstored), []
        return {
            "snapshot": np.full(len(messages), epoch.number),
            "message": Coded(np.arange(len(messages), dtype=np.int8), messages),
        }

    def _haloes(self, epoch: Epoch, subhaloes: Columns) -> _Haloes:
        track_ids, sizes = np.asarray(subhaloes["track_id"]), np.asarray(subhaloes["n_bound"])
        rows = np.flatnonzero(np.asarray(subhaloes["rank"]) == 0)
        rows = rows[np.argsort(track_ids[rows])[:_MOST_FOLLOWED]]

        def values(*names: str) -> NDArray[np.float64]:
            return np.column_stack([_numbers(subhaloes[name])[rows] for name in names]).astype(float)

        speeds = np.linalg.norm(values("vx", "vy", "vz"), axis=1) + values("v_max")[:, 0]
        speeds *= self._simulation.hubble_param / MPC_PER_KMS_IN_GYR / epoch.scale_factor
        is_lasting = sizes >= _LASTING
        lasting = track_ids[is_lasting], int(sizes[is_lasting].sum())
        return _Haloes(epoch, *lasting, track_ids[rows], values(*"xyz"), speeds, values("r_half")[:, 0])

    def _require_continuity(self, before: _Haloes, epoch: Epoch, links: Columns) -> None:
        kept = _numbers(links["n_shared"])[np.isin(links["track_id"], before.lasting_ids)].sum()
        if len(before.lasting_ids) >= _ENOUGH_HALOES and kept < _LEAST_KEPT * before.n_lasting_particles:
            raise HbtError(
                f"{self._run.name}: snapshot {epoch.number} does not follow from snapshot "
                f"{before.epoch.number}: only {kept / before.n_lasting_particles:.0%} of the haloes' "
                "particles are still bound together.\n"
                "It comes from another simulation, or its IDs or units differ. Replace it, or leave it out."
            )

    def _require_no_jumps(self, before: _Haloes, now: _Haloes) -> None:
        """A halo that is followed by the wrong particles turns up where it cannot have flown."""
        _, old, new = np.intersect1d(before.central_ids, now.central_ids, return_indices=True)
        moved = separation(now.positions[new], before.positions[old], self._simulation.box_size)
        flight = (before.speeds[old] + now.speeds[new]) * (now.epoch.time - before.epoch.time)
        reach = flight + 2 * (before.sizes[old] + now.sizes[new])
        n_jumps = np.count_nonzero(np.linalg.norm(moved, axis=1) > reach)
        if n_jumps >= max(_ENOUGH_HALOES, _LARGEST_JUMPING_SHARE * len(old)):
            raise HbtError(
                f"{self._run.name}: between snapshots {before.epoch.number} and {now.epoch.number}, "
                f"{n_jumps:,} of {len(old):,} haloes move further than their speeds allow, so their links "
                "would be false.\nEach ID must name the same particle in every snapshot, as row numbers "
                "do not; and the coordinates must keep their origin."
            )

    def _require_real_groups(self, where: str, hosts: Columns) -> None:
        simulation = self._simulation
        if not (simulation.expanding and simulation.box_size and len(hosts["m_fof"])):
            return
        largest = hosts["m_fof"].argmax()
        host_id, mass, m200m = (hosts[name][largest] for name in ("host_id", "m_fof", "m200m"))
        share = mass / (simulation.mean_density * simulation.box_size**3)
        if any(share > most and mass > factor * m200m for most, factor in _IMPOSSIBLE_GROUPS):
            raise HbtError(
                f"{where} group {host_id} holds {share:.0%} of the box's mass, and is no halo.\n"
                f"If its label stands for particles in no group, {FIND_GROUPS}; "
                "if hbt-db found it, check the linking length and the units."
            )

    def _require_baryons(self, epoch: Epoch, hosts: Columns, subhaloes: Columns) -> None:
        """Some runs put only dark matter into groups, and then no baryon could ever be bound."""
        counts = self._run.rows_per_stored_type(epoch.number)
        if not counts[GAS] or not len(subhaloes["track_id"]):
            return
        by_type = np.asarray(as_arrow(subhaloes["n_bound_by_type"]).flatten())
        bound = by_type.reshape(len(subhaloes["track_id"]), -1).sum(axis=0)
        # Gas may all be too hot to be bound. But in a large group, it would lower the mean particle mass.
        mean_masses = (hosts["m_fof"] / hosts["n_particles"])[hosts["n_particles"] >= _WELL_RESOLVED]
        dark_mass = self._simulation.particle_masses[DARK_MATTER] or np.inf
        is_dark = len(mean_masses) >= _ENOUGH_HALOES and mean_masses.min() > dark_mass * (1 - 1e-5)
        lacks_stars = sum(counts[STARS : STARS + 1]) >= _WELL_RESOLVED and not bound[STARS]
        if bound[DARK_MATTER] >= _ENOUGH_DARK_MATTER and (lacks_stars or (is_dark and not bound[GAS])):
            raise HbtError(
                f"{self._run.name}: the groups of snapshot {epoch.number} hold no "
                f"{'stars' if lacks_stars else 'gas'}, so its galaxies would be empty.\nEither "
                f"{FIND_GROUPS}, or trace the dark matter alone with --set ignore_types=0,4,5."
            )

    def _review_bound_share(self, where: str, hosts: Columns) -> None:
        least = max(_WELL_RESOLVED, 5 * self._min_bound)
        is_large = hosts["n_particles"] >= least
        # Cells of a mesh may outnumber the particles many times, so a group's mass must be enough too.
        if self._simulation.gas_is_mesh:
            is_large &= hosts["m_fof"] >= least * (self._simulation.particle_masses[DARK_MATTER] or 0)
        is_bound = hosts["n_subhaloes"][is_large] > 0
        if len(is_bound) >= _ENOUGH_HALOES and is_bound.mean() < _UNUSUAL_BOUND_SHARE:
            cause = (
                f"{where} only {is_bound.sum():,} of the {len(is_bound):,} groups of {least} or more "
                "particles hold anything bound."
            )
            if np.average(is_bound, weights=hosts["m_fof"][is_large]) < _IMPOSSIBLE_BOUND_SHARE:
                raise HbtError(f"{cause}\n{_CHECK_INPUT}")
            self._doubt("unbound", f"{cause} {_CHECK_INPUT}")


def _numbers(column: Any) -> NDArray[Any]:
    """Of a NumPy, masked or Arrow array, with 0 for NULL."""
    return np.nan_to_num(np.ma.filled(column, 0))
