"""Where history may have missed something, a search in phase space adds to the sources.

History misses what formed, grew or fell in between two snapshots. So a host is searched if none of its
progenitors was seen within a dynamical time. A peak that holds a track's voters adds its newcomers to that
track's source, and any other peak is a newborn. All are then unbound, merged and ranked as usual.
"""

import numpy as np

from hbt_db.compute.arrays import I32, I64, Records, first_of_each, offsets_of, ranges
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.threads import Team
from hbt_db.engine.context import Context
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.host.hierarchy import promote
from hbt_db.engine.host.sat_of_sat import Unbinder
from hbt_db.engine.state import IN_SOURCE, N_VOTERS
from hbt_db.engine.unbinding.workspace import Rule, Workspace
from hbt_db.model.periodic import separation
from hbt_db.spatial.phase_space.search import find_candidates

# A source without a history holds some of its host's particles, and a clump just under the limit may reach
# NBoundMin with their help. So a newborn must bind this many times as much.
MARGIN = 1.25


def _hosts_to_search(context: Context, batch: Batch) -> I64:
    hosts = batch.hosts
    last_seen = np.maximum.reduceat(batch.candidates["last_time"], hosts["first_candidate"])
    is_unseen = last_seen < context.epoch.time - context.dynamical_time
    return np.flatnonzero(is_unseen & (hosts["n_particles"] >= 2 * context.physics.min_bound))


def _find_peaks(context: Context, batch: Batch, hosts: I64, team: Team) -> tuple[I32, I64, I64]:
    """Each member's peak, or -1, and each peak's parent and host. Gas and boundary particles are left out."""
    particles = batch.particles
    peak_of = np.full(len(batch.members.rows), -1, np.int32)
    parents, hosts_of_peaks = [], []
    for h in hosts:
        host = batch.hosts[h]
        searched = np.arange(host["first_member"], host["end_member"])
        searched = searched[
            particles.is_collisionless[particles.types.take(batch.members.rows[searched], mode="clip")]
        ]
        rows = batch.members.rows[searched]
        positions = separation(particles.positions[rows], host["position"], particles.box)
        positions *= particles.scale_factor
        velocities = particles.velocities[rows] - host["velocity"]
        velocities += particles.hubble * positions
        masses = particles.masses.take(rows, mode="clip")
        found = find_candidates(
            positions,
            velocities,
            masses,
            softening=particles.softening,
            min_source=context.physics.min_bound,
            team=team,
        )
        peak_of[searched] = found.source_of + len(parents)
        parents += np.where(found.parents < 0, -1, found.parents + len(parents)).tolist()
        hosts_of_peaks += [h] * len(found.parents)
    return peak_of, np.array(parents), np.array(hosts_of_peaks)


def _peaks_of_candidates(batch: Batch, peak_of: I32) -> I64:
    """The peak that holds most of each candidate's voters, or -1."""
    voting, places = np.nonzero(np.arange(N_VOTERS) < batch.candidates["n_voters"][:, None])
    peaks = peak_of[batch.voters[voting, places]]
    pairs, votes = np.unique((voting << 32 | peaks)[peaks >= 0], return_counts=True)
    best = pairs[first_of_each(pairs >> 32, -votes)]
    chosen = np.full(len(batch.candidates), -1)
    chosen[best >> 32] = best & 0xFFFFFFFF
    return chosen


def _with_newborns(batch: Batch, hosts_of_newborns: I64) -> tuple[Batch, I64, I64]:
    """The batch with more candidates, and the new rows of the old ones and of the new."""
    hosts, members = batch.hosts, batch.members
    n_old, n_new = (
        hosts["end_candidate"] - hosts["first_candidate"],
        np.bincount(hosts_of_newborns, minlength=len(hosts)),
    )
    offsets = offsets_of(n_old + n_new)
    old, new = ranges(offsets[:-1], n_old), ranges(offsets[:-1] + n_old, n_new)
    copied = np.empty(offsets[-1], np.int64)
    copied[old], copied[new] = np.arange(len(old)), hosts["first_candidate"][hosts_of_newborns]
    candidates = batch.candidates.take(copied)
    renumbered = np.append(old, -1).astype(np.int32)
    for column in (candidates["parent"], hosts["central"], members.home, members.former_owner):
        column[:] = renumbered[column]
    hosts["first_candidate"], hosts["end_candidate"] = offsets[:-1], offsets[1:]
    candidates["parent"][new] = hosts["central"][hosts_of_newborns]
    candidates["is_active"][new] = True
    larger = batch._replace(
        candidates=candidates,
        properties=batch.properties.take(copied),
        voters=batch.voters.take(copied, axis=0),
    )
    return larger, old, new


@bare_kernel
def _nest(candidates: Records, hosts: Records, lower: I64, upper: I64) -> None:
    """Put each of `lower` under one of `upper`, unless history has placed it, or the other below it."""
    for k in range(len(lower)):
        c, above = lower[k], upper[k]
        while above >= 0 and above != c:
            above = candidates[above].parent
        if above < 0 and candidates[c].parent == hosts[candidates[c].host].central:
            candidates[c].parent = upper[k]


@bare_kernel
def _promote(candidates: Records, hosts: Records, chosen: I64) -> None:
    for c in chosen:
        promote(candidates, hosts[candidates[c].host], c)


def with_searched_satellites(context: Context, batch: Batch, space: Workspace | None, team: Team) -> Batch:
    hosts = _hosts_to_search(context, batch)
    if not len(hosts):
        return batch
    peak_of, parents, hosts_of_peaks = _find_peaks(context, batch, hosts, team)

    # A peak belongs to the heaviest progenitor that has come to it. A main body without one is the newborn.
    peaks = _peaks_of_candidates(batch, peak_of)
    claiming = np.flatnonzero(peaks >= 0)
    heaviest = claiming[first_of_each(peaks[claiming], -batch.candidates["former_mass"][claiming])]
    owners = np.where(parents < 0, batch.hosts["first_candidate"][hosts_of_peaks], -1)
    owners[peaks[heaviest]] = heaviest
    is_new = owners < 0
    batch, old, new = _with_newborns(batch, hosts_of_peaks[is_new])
    owners = old[owners]
    owners[is_new] = new
    candidates, members = batch.candidates, batch.members

    _promote(candidates, batch.hosts, owners[parents < 0])
    nested = np.flatnonzero(parents >= 0)
    _nest(candidates, batch.hosts, owners[nested], owners[parents[nested]])
    _nest(candidates, batch.hosts, old[claiming], owners[peaks[claiming]])

    searched = np.flatnonzero(peak_of >= 0)
    newcomers = searched[candidates["track"][members.home[searched]] < 0]
    members.home[newcomers] = owners[peak_of[newcomers]]
    members.flags[searched] |= IN_SOURCE
    members.offered_to[:] = members.home
    candidates["is_due"][np.isin(candidates["host"], hosts)] = True

    batch.hosts["is_settled"] = ~np.isin(np.arange(len(batch.hosts)), hosts)  # the others must wait
    Unbinder(batch, Rule.of(context.physics), space, team).unbind_satellites()
    batch.hosts["is_settled"] = False
    doubtful = new[batch.properties["n_bound"][new] < MARGIN * context.physics.min_bound]
    candidates["is_active"][doubtful] = False
    candidates["is_due"][doubtful] = True
    return batch
