"""Every host of a snapshot, and the candidates that it has.

The groups are the first hosts, in order of label. Each source that is in no group is a further host,
a quasi-halo (appendix C2). So quasi-haloes are never each other's satellites.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, Records, offsets_of, record
from hbt_db.compute.jit import bare_kernel
from hbt_db.engine.routing.choose_host import NO_GROUP, Destinations
from hbt_db.engine.routing.indexing import Groups
from hbt_db.settings.physics import Physics

# What a candidate brings to its host.
ROUTE = record(
    host="i4",
    track="i4",  # -1 for a group's newborn
    parent="i4",  # the route of its nearest former ancestor that goes to the same host
    is_splinter="?",
    core_fraction="f8",
    replaced_snapshot="i4",
    last_time="f8",  # when its track was last resolved
    last_n_bound="i8",
)


class Share(NamedTuple):
    """The part of a plan that concerns some consecutive hosts."""

    first_host: int
    n_groups: int  # the other hosts are quasi-haloes
    routes: Records
    offsets: I64  # of each host's routes, among all those of the plan

    @property
    def n_hosts(self) -> int:
        return len(self.offsets) - 1

    def part(self, start: int, stop: int) -> "Share":
        """Of these hosts, counted from its first."""
        offsets = self.offsets[start : stop + 1]
        routes = self.routes[offsets[0] - self.offsets[0] : offsets[-1] - self.offsets[0]]
        n_groups = min(max(self.n_groups - start, 0), stop - start)
        return Share(self.first_host + start, n_groups, routes, offsets)


@dataclass(frozen=True)
class Plan:
    groups: Groups
    everything: Share
    hosts_of_ungrouped: I32  # by track: the host that takes those of its source that are in no group

    @property
    def n_hosts(self) -> int:
        return self.everything.n_hosts


@bare_kernel
def _fill_routes(
    tracks: Records, to: Destinations, hosts: I64, cursors: I64, routes: Records, main: I32
) -> None:
    for k in range(len(hosts)):
        r = cursors[hosts[k]]
        cursors[hosts[k]] += 1
        route, track = routes[r], tracks[to.tracks[k]]
        route.host = hosts[k]
        route.track = to.tracks[k]
        route.is_splinter = to.is_splinter[k]
        route.last_time = track.last_time
        route.last_n_bound = track.n_bound
        if not route.is_splinter:
            route.core_fraction = track.core_fraction
            route.replaced_snapshot = track.replaced_snapshot
            main[route.track] = r


@bare_kernel
def _keep_hierarchy(tracks: Records, routes: Records, main: I32) -> None:
    """Section 2.3: a satellite stays under its nearest ancestor that it has not been ejected from."""
    for t in range(len(tracks)):
        ancestor = tracks[t].parent if main[t] >= 0 else -1
        while ancestor >= 0:
            if main[ancestor] >= 0 and routes[main[ancestor]].host == routes[main[t]].host:
                routes[main[t]].parent = main[ancestor]
                break
            ancestor = tracks[ancestor].parent


def make_plan(tracks: Records, destinations: Destinations, groups: Groups, physics: Physics) -> Plan:
    n_groups = len(groups.ids)
    is_quasi_halo = destinations.groups == NO_GROUP
    hosts = np.where(is_quasi_halo, n_groups - 1 + np.cumsum(is_quasi_halo), destinations.groups)

    # Each group's first candidate is a newborn, which is used only if no source comes there.
    counts = np.bincount(hosts, minlength=n_groups)
    has_newborn = np.arange(len(counts)) < n_groups
    offsets = offsets_of(counts + has_newborn)
    routes = np.zeros(offsets[-1], ROUTE)
    routes["track"] = routes["parent"] = routes["replaced_snapshot"] = -1
    routes["last_time"] = -np.inf
    routes["core_fraction"] = physics.core_fraction
    routes["host"][offsets[:n_groups]] = np.arange(n_groups)
    main_routes = np.full(len(tracks), -1, np.int32)
    _fill_routes(tracks, destinations, hosts, offsets[:-1] + has_newborn, routes, main_routes)
    _keep_hierarchy(tracks, routes, main_routes)

    hosts_of_ungrouped = np.full(len(tracks), -1, np.int32)
    if physics.host_choice == "vote":
        hosts_of_ungrouped[destinations.tracks[~destinations.is_splinter]] = hosts[~destinations.is_splinter]
    hosts_of_ungrouped[destinations.tracks[is_quasi_halo]] = hosts[is_quasi_halo]
    return Plan(groups, Share(0, n_groups, routes, offsets), hosts_of_ungrouped)
