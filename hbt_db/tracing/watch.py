"""Watches the results of a trace for signs that its input is not what it seems."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbt_db.errors import HbtWarning
from hbt_db.model.boundary import NEXT_LEVEL
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.cosmology import MPC_PER_KMS_IN_GYR, critical_density
from hbt_db.model.periodic import separation
from hbt_db.model.simulation import Epoch
from hbt_db.snapshots import Run

Columns = Mapping[str, Any]

_WELL_RESOLVED = 100  # particles
_ENOUGH_HOSTS = 5
_LEAST_BOUND_SHARE = 0.5  # of well-resolved hosts
# No real group holds this much of a cosmological box; or the smaller share, if it is not even dense.
_LARGEST_SHARE = 0.6
_LARGEST_DIFFUSE_SHARE = 0.05
_DIFFUSE = 10  # group mass over M200m
_MOST_FOLLOWED = 2000
_ENOUGH_JUMPS = 3
_LARGEST_JUMPING_SHARE = 0.1
_CHECK_INPUT = "Check the softening and the units that `hbt-db info RUN` shows."


class _Centrals(NamedTuple):
    epoch: Epoch
    track_ids: NDArray[np.int64]
    positions: NDArray[np.float64]
    speeds: NDArray[np.float64]  # of the halo and within it, in comoving Mpc/h per Gyr
    sizes: NDArray[np.float64]


class Watch:
    """Each kind of warning is given once."""

    def __init__(self, run: Run) -> None:
        self._simulation = run.simulation
        self._finds_groups = not run.has_groups
        self._name = run.path or "The run"
        self._centrals: _Centrals | None = None
        self._has_subhaloes = False
        self._given: set[str] = set()

    def step(self, epoch: Epoch, tables: Mapping[str, Columns]) -> None:
        self._has_subhaloes |= len(tables["subhaloes"]["track_id"]) > 0
        self._look_for_unbound_hosts(epoch, tables["hosts"])
        if "unbound" not in self._given:  # a group with no central has no M200m either
            self._look_for_giant_group(epoch, tables["hosts"])
        self._look_for_coarse_dark_matter(epoch, tables["subhaloes"])
        centrals = self._find_centrals(epoch, tables["subhaloes"])
        if self._centrals is not None:
            self._look_for_jumps(self._centrals, centrals)
        self._centrals = centrals

    def finish(self) -> None:
        if not self._has_subhaloes and not self._given:
            self._warn("nothing", f"no subhaloes were found in these snapshots. {_CHECK_INPUT}")

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._given:
            self._given.add(kind)
            warnings.warn(f"{self._name}: {message}", HbtWarning, stacklevel=2)

    def _look_for_giant_group(self, epoch: Epoch, hosts: Columns) -> None:
        simulation = self._simulation
        if not (simulation.expanding and simulation.box_size and simulation.omega_m and len(hosts["m_fof"])):
            return
        largest = np.argmax(hosts["m_fof"])
        if hosts["n_particles"][largest] == epoch.n_particles:
            return  # that has a warning of its own, before the work
        mass = hosts["m_fof"][largest]
        share = mass / (simulation.omega_m * critical_density(100) * simulation.box_size**3)
        is_diffuse = mass > _DIFFUSE * np.ma.filled(hosts["m200m"], 0)[largest]
        if share > (_LARGEST_DIFFUSE_SHARE if is_diffuse else _LARGEST_SHARE):
            self._warn(
                "giant",
                f"in snapshot {epoch.number}, group {hosts['host_id'][largest]} holds {share:.0%} of the "
                "box's mass, which no halo does. If its label stands for particles in no group, stop and "
                "trace again with --set groups=fof; if hbt-db found it, check the linking length.",
            )

    def _look_for_unbound_hosts(self, epoch: Epoch, hosts: Columns) -> None:
        is_bound = hosts["n_subhaloes"][hosts["n_particles"] >= _WELL_RESOLVED] > 0
        if len(is_bound) >= _ENOUGH_HOSTS and is_bound.mean() < _LEAST_BOUND_SHARE:
            self._warn(
                "unbound",
                f"in snapshot {epoch.number}, only {is_bound.sum():,} of the {len(is_bound):,} groups of "
                f"{_WELL_RESOLVED} or more particles hold anything bound. {_CHECK_INPUT}",
            )

    def _look_for_coarse_dark_matter(self, epoch: Epoch, subhaloes: Columns) -> None:
        """Boundary particles are known by their type, so `m_boundary` misses any of type 1."""
        if not self._simulation.expanding or len(epoch.softenings) <= DARK_MATTER:
            return
        of_dark_matter = slice(DARK_MATTER, None, len(epoch.softenings))
        counts = subhaloes["n_bound_by_type"].values[of_dark_matter]
        masses = subhaloes["m_bound_by_type"].values[of_dark_matter][counts > 0] / counts[counts > 0]
        if len(masses) and masses.max() > NEXT_LEVEL * masses.min():
            of_groups = " Groups were linked at the lightest ones' spacing, unless mean_separation is set."
            self._warn(
                "coarse",
                f"in snapshot {epoch.number}, the dark-matter particles of one subhalo are "
                f"{masses.max() / masses.min():,.1f} times as heavy as another's. If they are a zoom's "
                "boundary, m_boundary misses them because they are of type 1. Give them another type, or "
                "find contaminated subhaloes by m_bound_by_type[2] / n_bound_by_type[2]."
                + (of_groups if self._finds_groups else ""),
            )

    def _find_centrals(self, epoch: Epoch, subhaloes: Columns) -> _Centrals:
        rows = np.flatnonzero(subhaloes["rank"] == 0)
        rows = rows[np.argsort(subhaloes["track_id"][rows])[:_MOST_FOLLOWED]]

        def values(*names: str) -> NDArray[np.float64]:
            return np.column_stack([np.ma.filled(subhaloes[name][rows], 0) for name in names]).astype(float)

        speeds = np.linalg.norm(values("vx", "vy", "vz"), axis=1) + values("v_max")[:, 0]
        speeds *= self._simulation.hubble_param / MPC_PER_KMS_IN_GYR / epoch.scale_factor
        return _Centrals(epoch, subhaloes["track_id"][rows], values(*"xyz"), speeds, values("r_half")[:, 0])

    def _look_for_jumps(self, before: _Centrals, now: _Centrals) -> None:
        """A halo that is followed by the wrong particles turns up where it cannot have flown."""
        _, old, new = np.intersect1d(before.track_ids, now.track_ids, return_indices=True)
        moved = separation(now.positions[new], before.positions[old], self._simulation.box_size)
        flight = (before.speeds[old] + now.speeds[new]) * (now.epoch.time - before.epoch.time)
        reach = flight + 2 * (before.sizes[old] + now.sizes[new])
        n_jumps = np.count_nonzero(np.linalg.norm(moved, axis=1) > reach)
        if n_jumps >= max(_ENOUGH_JUMPS, _LARGEST_JUMPING_SHARE * len(old)):
            self._warn(
                "jumps",
                f"between snapshots {before.epoch.number} and {now.epoch.number}, {n_jumps:,} of "
                f"{len(old):,} haloes move further than their speeds allow, so their links are probably "
                "false. Each ID must name the same particle in every snapshot, as row numbers do not; "
                "and the coordinates must keep their origin.",
            )
