"""Readies a snapshot for routing: finds its particles by ID, and numbers its groups from 0.

None of this depends on an earlier snapshot, so it can be done ahead.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, Array
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.sorting import CHUNK, count_labels
from hbt_db.compute.threads import Team
from hbt_db.engine.backend import Backend, Parts
from hbt_db.engine.particle_table import plain
from hbt_db.engine.routing import exchanges
from hbt_db.model.particles import Particles


class Indexed(NamedTuple):
    """The particles of one partition."""

    particles: Particles  # without their group labels
    by_id: IdIndex
    hosts: I32  # by row. A particle in no group has -1, until it is given to the host of its source


@dataclass(frozen=True)
class Groups:
    ids: I64  # the input's own labels, ascending
    sizes: I64


@dataclass(frozen=True)
class Arrivals:
    """A snapshot, partitioned by ID."""

    indexed: list[Any]  # of Indexed; routing empties it, so that the indexes are freed before the dear work
    groups: Groups


def _labels(particles: Particles) -> Array:
    assert particles.groups is not None
    return plain(particles.groups)


def _count_groups(particles: Particles, team: Team) -> Groups:
    labels = _labels(particles)
    highest = int(labels.max(initial=-1))
    if highest > len(labels):
        ids, sizes = np.unique(labels[labels >= 0], return_counts=True)
        return Groups(ids.astype(np.int64), sizes)
    sizes = count_labels(labels, highest + 1, team)
    return Groups(np.flatnonzero(sizes), sizes[sizes > 0])


def _add_up(parts: list[Groups]) -> Groups:
    if len(parts) == 1:
        return parts[0]
    ids, groups = np.unique(np.concatenate([part.ids for part in parts]), return_inverse=True)
    sizes = np.bincount(groups, np.concatenate([part.sizes for part in parts]), len(ids))
    return Groups(ids, sizes.astype(np.int64))


def _number_groups(labels: Array, group_ids: I64, team: Team) -> I32:
    if len(group_ids) and group_ids[-1] >= len(group_ids):
        return IdIndex(group_ids.astype(np.uint64), "group labels").rows(labels, team)
    numbers = np.empty(len(labels), np.int32)  # the labels count from 0 already
    team.shared(
        lambda start, stop: np.copyto(numbers[start:stop], labels[start:stop]), len(labels), 8 * CHUNK
    )
    return numbers


def _index(particles: Particles, group_ids: I64, origin: str, n_partitions: int, team: Team) -> Indexed:
    index = IdIndex(particles.ids, origin, team, stride=n_partitions)
    return Indexed(
        replace(particles, groups=None), index, _number_groups(_labels(particles), group_ids, team)
    )


def index_snapshot(backend: Backend, slices: Parts, origin: str) -> Arrivals:
    """`slices` are the snapshot's Particles, divided in any way. `origin` names it in an error."""
    n_partitions = backend.n_partitions
    particles = backend.exchange(
        exchanges.particles_by_id, exchanges.join_particles, slices, n_partitions=n_partitions
    )
    groups = _add_up(backend.gather(backend.map(_count_groups, particles)))
    indexed = backend.map(_index, particles, group_ids=groups.ids, origin=origin, n_partitions=n_partitions)
    return Arrivals(indexed, groups)
