"""How particles and lists are regrouped among several partitions: by ID, and then by host."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, U64, Array
from hbt_db.compute.jit import kernel, unsigned
from hbt_db.compute.sorting import gather, group_by
from hbt_db.compute.threads import Team
from hbt_db.engine.routing.claims import Claims
from hbt_db.engine.state import Lists, ParticleList
from hbt_db.model.particles import Particles, is_uniform

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Hosted(NamedTuple):
    """Particles, with the host of each, or -1, and the tracks' claims on them."""

    particles: Particles
    hosts: I32
    claims: Claims


@kernel
def partition_of_ids(ids: U64, n_partitions: int) -> I32:
    """Each run of `n_partitions` consecutive IDs is dealt out, starting at a scrambled place.

    So IDs with any spacing are shared evenly, and those of a partition differ in `id // n_partitions`.
    """
    partitions = np.empty(len(ids), np.int32)
    count = unsigned(n_partitions)
    for i in range(len(ids)):
        run = ids[i] // count
        start = ((run * _GOLDEN) >> unsigned(32)) * count >> unsigned(32)
        place = ids[i] - run * count + start
        partitions[i] = place - count if place >= count else place
    return partitions


def _rows_by_partition(partitions: I32, n_partitions: int, team: Team) -> list[I32]:
    rows, offsets = group_by(partitions, n_partitions, team)
    return np.split(rows, offsets[1:-1])


def take_column(column: Array, rows: I32, team: Team) -> Array:
    """A uniform column travels as its one value."""
    return column[:1].copy() if is_uniform(column) and len(rows) else gather(column, rows, team)


def join_column(pieces: list[Array], sizes: list[int]) -> Array:
    """The inverse of `take_column`, for pieces of these sizes."""
    filled = [(piece, size) for piece, size in zip(pieces, sizes, strict=True) if size]
    if filled and all(piece.shape == (1,) and piece[0] == filled[0][0][0] for piece, _ in filled):
        return np.broadcast_to(filled[0][0][0], sum(sizes))
    return np.concatenate([pieces[0][:0], *(np.broadcast_to(p, (size, *p.shape[1:])) for p, size in filled)])


def _take(particles: Particles, rows: I32, team: Team) -> dict[str, Array]:
    columns = vars(particles).items()
    return {
        name: take_column(column, rows, team) for name, column in columns if isinstance(column, np.ndarray)
    }


def particles_by_id(particles: Particles, n_partitions: int, team: Team) -> list[dict[str, Array]]:
    partitions = partition_of_ids(particles.ids, n_partitions)
    return [_take(particles, rows, team) for rows in _rows_by_partition(partitions, n_partitions, team)]


def join_particles(pieces: list[dict[str, Array]]) -> Particles:
    sizes = [len(piece["ids"]) for piece in pieces]
    columns = {"groups": None, "thermal_energies": None} | {
        name: join_column([piece.get(name, np.zeros(1, np.float32)) for piece in pieces], sizes)
        for name in {name for piece in pieces for name in piece}  # a slice without gas has no energies
    }
    return Particles(**columns)  # type: ignore[arg-type]


def _list_by_id(listed: ParticleList, n_partitions: int, team: Team) -> list[ParticleList]:
    return [
        ParticleList(
            gather(listed.ids, rows, team),
            gather(listed.flags, rows, team),
            np.searchsorted(rows, listed.offsets.astype(rows.dtype)),
        )
        for rows in _rows_by_partition(partition_of_ids(listed.ids, n_partitions), n_partitions, team)
    ]


def lists_by_id(pieces: list[Lists], n_partitions: int, team: Team) -> list[list[Lists]]:
    shares: list[list[Lists]] = [[] for _ in range(n_partitions)]
    for lists in pieces:
        bound = _list_by_id(lists.bound, n_partitions, team)
        unbound = _list_by_id(lists.unbound, n_partitions, team)
        for k, share in enumerate(shares):
            share.append(Lists(bound[k], unbound[k], lists.first_track))
    return shares


def join_lists(shares: list[list[Lists]]) -> list[Lists]:
    return [lists for share in shares for lists in share]


HostedPiece = tuple[dict[str, Array], I32, Claims]


def members_by_host(part: Hosted, partition_of_host: I32, n_partitions: int, team: Team) -> list[HostedPiece]:
    """Particles in no host are left behind."""
    partitions = np.append(partition_of_host, np.int32(-1)).take(part.hosts)
    particles = replace(part.particles, groups=None)
    return [
        (
            _take(particles, rows, team),
            gather(part.hosts, rows, team),
            Claims._make(gather(column, rows, team) for column in part.claims),
        )
        for rows in _rows_by_partition(partitions, n_partitions, team)
    ]


def join_members(pieces: list[HostedPiece]) -> Hosted:
    particles, hosts, claims = zip(*pieces, strict=True)
    joined_claims = Claims(*map(np.concatenate, zip(*claims, strict=True)))
    return Hosted(join_particles(list(particles)), np.concatenate(hosts), joined_claims)
