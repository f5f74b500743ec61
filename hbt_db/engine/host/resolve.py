"""Section 2: finds the subhaloes of each host in turn, while its members are still in the CPU's cache."""

import numpy as np

from hbt_db.compute.arrays import Record
from hbt_db.compute.chunks import Helpers
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.threads import Team
from hbt_db.engine.host import sat_of_sat
from hbt_db.engine.host.centrals import choose_central, promote_heaviest
from hbt_db.engine.host.gas import offer_gas_by_place
from hbt_db.engine.host.handing_on import hand_on
from hbt_db.engine.host.host import CANDIDATE, HOST, Host, Hosts, Members
from hbt_db.engine.host.local_accretion import accrete_locally
from hbt_db.engine.host.members import gather_members, locate_group
from hbt_db.engine.host.results import Output, Results
from hbt_db.engine.host.sat_of_sat import unbind_due
from hbt_db.engine.host.search import Searched, peaks_of
from hbt_db.engine.host.searched_sources import give_debris, give_newcomers, give_peaks_owners
from hbt_db.engine.host.sinking import merge_coincident
from hbt_db.engine.host.tallies import MOST_SLICES
from hbt_db.engine.state import Lists
from hbt_db.engine.unbinding.properties import PROPERTIES
from hbt_db.engine.unbinding.workspace import Workspace


def _blank_host(hosts: Hosts, n_members: int, n_candidates: int, n_types: int) -> Host:
    """With room for any one host of a batch, and a last candidate that stays blank."""
    n_slices = min(MOST_SLICES, max(0, n_members - 1) // sat_of_sat.LARGE_SOURCE + 1)
    totals = np.empty((max(5, 2 * n_types), n_candidates))
    return Host(
        hosts.recipe,
        hosts.particles,
        hosts.claims,
        Members._make([*np.empty((7, n_members), np.int32), np.empty(n_members, np.uint8)]),
        np.zeros(n_candidates, PROPERTIES),
        np.empty(n_candidates, np.int64),
        np.empty((n_slices, *totals.shape)),
        totals,
        np.zeros(1, HOST)[0],
        np.zeros(n_candidates + 1, CANDIDATE),
    )


@bare_kernel
def _enrol_candidates(hosts: Hosts, h: int, host: Host, blank: Record) -> None:
    """Those that routing sent, and then spare newborns, which are outside the hierarchy."""
    share, recipe, group = hosts.share, hosts.recipe, host.record
    first = share.offsets[h]
    group.number, group.n_routes = share.first_host + h, share.offsets[h + 1] - first
    group.n_members = hosts.offsets[h + 1] - hosts.offsets[h]
    group.is_group, group.is_quasi_halo = h < share.n_groups, h >= share.n_groups
    for c in range(len(host.candidates)):
        host.candidates[c] = blank
        host.properties[c].n_bound = 0
        is_routed = c < group.n_routes
        candidate, route = host.candidates[c], share.routes[first - share.offsets[0] + c * is_routed]
        candidate.track, candidate.is_splinter = route.track, route.is_splinter
        candidate.core_fraction, candidate.replaced_snapshot = route.core_fraction, route.replaced_snapshot
        # One that was near the limit has just faded if it binds nothing, and could only flicker about it.
        was_clear = route.last_time > recipe.recent and route.last_n_bound > 2 * recipe.rule.min_bound
        candidate.may_be_shocked = recipe.revival and was_clear and not route.is_splinter
        candidate.parent = max(route.parent - first, 0) if is_routed and c > 0 else -1
        candidate.is_active, candidate.is_due = route.track >= 0, True
        candidate.sunk_into = candidate.rank = -1


def _resolve(
    team: Helpers, hosts: Hosts, searched: Searched, start: int, blank: Host, space: Workspace, out: Output
) -> None:
    recipe, rule = hosts.recipe, hosts.recipe.rule
    for h, record in enumerate(out.results.hosts, start):
        rows = hosts.rows[hosts.offsets[h] : hosts.offsets[h + 1]]
        peak_of, peaks = peaks_of(searched, h)
        n_candidates = hosts.share.offsets[h + 1] - hosts.share.offsets[h] + len(peaks)
        host = Host(*blank[:-2], record, blank.candidates[:n_candidates])
        _enrol_candidates(hosts, h, host, blank.candidates[-1])
        if len(rows) == 0:
            continue
        gather_members(team, host, rows, space)

        # 2.1: one progenitor becomes the central, and the others its satellites.
        if recipe.central_is_remnant and host.record.n_routes > 2:
            unbind_due(team, host, rule, False, space)
        choose_central(host)

        # Beyond the paper, a search adds what history has missed (C3).
        if len(peaks):
            give_peaks_owners(host, peak_of, peaks)
            give_newcomers(team, len(rows), host, peak_of, peaks)
            unbind_due(team, host, recipe.rule_after_search, False, space)
            give_debris(team, len(rows), host, peak_of, peaks)
            unbind_due(team, host, recipe.rule_after_search, False, space)

        # 2.3: sat-of-sats are unbound first, and what they shed is offered to the satellites above them.
        # Beyond the paper, satellites that have coalesced merge. That is settled before the dear central.
        if n_candidates > 2:
            offer_gas_by_place(team, host, space)
            unbind_due(team, host, rule, False, space)
            while merge_coincident(host):
                unbind_due(team, host, rule, False, space)

        # 2.1: the central is offered all the rest of its group.
        unbind_due(team, host, rule, True, space)
        if recipe.local_accretion:  # B
            accrete_locally(team, host, space)
            unbind_due(team, host, rule, True, space)

        # 2.1: the heaviest subhalo ends as the central. A satellite that has coalesced with it merges.
        while promote_heaviest(host) or (n_candidates > 2 and merge_coincident(host)):
            unbind_due(team, host, rule, True, space)
        if record.is_group and host.properties[record.central].n_bound == 0:
            locate_group(host)
        hand_on(team, host, space, out)


_resolve_alone = bare_kernel(_resolve)


def resolve_batch(
    hosts: Hosts, searched: Searched, n_types: int, team: Team, start: int, stop: int
) -> tuple[Results, Lists]:
    """One kernel does all, unless a host is large enough to be shared among the team."""
    sizes = np.diff(hosts.offsets[start : stop + 1])
    n_candidates = np.diff(hosts.share.offsets[start : stop + 1]) + searched.n_peaks[start:stop]
    largest = int(sizes.max(initial=0))
    blank, space = _blank_host(hosts, largest, n_candidates.max(initial=0), n_types), Workspace.up_to(largest)
    out = Output.up_to(stop - start, n_candidates.sum(), sizes.sum(), n_types)
    if largest > sat_of_sat.LARGE_SOURCE:
        _resolve(team, hosts, searched, start, blank, space, out)
    else:
        _resolve_alone(None, hosts, searched, start, blank, space, out)
    return out.trimmed()
