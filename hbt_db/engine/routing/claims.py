"""Marks on each particle which track's source holds it, and which track bound it last."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, U8
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.jit import bare_kernel, span, unsigned
from hbt_db.compute.sorting import CHUNK
from hbt_db.compute.threads import Team
from hbt_db.engine.state import COLLISIONLESS, IN_RESERVE, IN_SOURCE, LAST_VOTER, VOTER, Lists, ParticleList

# Further flags, which are only set while a step runs.
UNGROUPED = 32  # it is in no friends-of-friends group
BORROWED = 64  # local accretion has lent it to a satellite


class Claims(NamedTuple):
    """By particle."""

    source_of: I32  # the track whose source holds it
    bound_to: I32  # the track that bound it in the last snapshot
    flags: U8  # IN_RESERVE and LAST_VOTER of the first, and UNGROUPED
    is_voter: U8  # of the second

    @classmethod
    def none(cls, count: int, team: Team) -> "Claims":
        source_of, bound_to = np.empty((2, count), np.int32)
        flags, is_voter = np.empty((2, count), np.uint8)
        claims = cls(source_of, bound_to, flags, is_voter)
        team.shared(lambda start, stop: _clear(claims, start, stop), count, 4 * CHUNK)
        return claims


@bare_kernel
def _clear(claims: Claims, start: int, stop: int) -> None:
    for row in span(start, stop):
        claims.source_of[row] = claims.bound_to[row] = -1
        claims.flags[row] = claims.is_voter[row] = 0


@bare_kernel
def _mark(
    listed: ParticleList, are_bound: bool, first_track: int, start: int, rows: I32, claims: Claims
) -> int:
    """Mark the listed particles from `start` on, which are in these rows. Returns how many are missing.

    Each field of a particle is claimed by one track at most, so threads never write to the same place.
    """
    n_missing = 0
    for k in range(len(listed.offsets) - 1):
        for i in span(
            max(start, listed.offsets[k]), max(start, min(start + len(rows), listed.offsets[k + 1]))
        ):
            row, flags = rows[i - unsigned(start)], listed.flags[i]
            if row < 0:
                n_missing += are_bound and flags & COLLISIONLESS != 0
                continue
            if are_bound:
                claims.bound_to[unsigned(row)] = first_track + k
            if flags & VOTER:
                claims.is_voter[unsigned(row)] = True
            if flags & IN_SOURCE:
                claims.source_of[unsigned(row)] = first_track + k
            if flags & (IN_RESERVE | LAST_VOTER):
                claims.flags[unsigned(row)] = flags & (IN_RESERVE | LAST_VOTER)
    return n_missing


def make_claims(index: IdIndex, count: int, pieces: list[Lists], team: Team) -> tuple[Claims, int]:
    """The claims on `count` particles, and how many collisionless particles that were bound are missing."""
    claims = Claims.none(count, team)

    def mark(task: tuple[Lists, int]) -> int:
        lists, start = task
        n_missing = 0
        for listed in (lists.bound, lists.unbound):
            rows = index.rows(listed.ids[start : start + CHUNK])
            n_missing += _mark(listed, listed is lists.bound, lists.first_track, start, rows, claims)
        return n_missing

    tasks = [
        (lists, start)
        for lists in pieces
        for start in range(0, max(len(lists.bound.ids), len(lists.unbound.ids)), CHUNK)
    ]
    return claims, sum(team.map(mark, tasks))
