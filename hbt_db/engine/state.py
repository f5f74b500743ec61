"""What one step hands to the next: the tracks, and the particles of each."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hbt_db.compute.arrays import I64, U8, U64, Records, record

ALIVE, SUNK, DISRUPTED = range(3)
N_TRACERS = 20
N_VOTERS = 10
# The most bound voter counts most. These are integers, so that sums do not depend on their order.
VOTE_WEIGHTS = np.rint(10000 / (1 + np.sqrt(np.arange(N_VOTERS)))).astype(np.int64)

TRACK = record(
    track_id="i8",
    n_bound="i8",
    m_peak="f8",
    core_fraction="f8",  # CoreFrac for its next unbinding
    voters=("u8", N_VOTERS),  # their IDs
    n_voters="i4",
    v_peak="f4",
    status="i4",
    last_snapshot="i4",  # in which it was resolved
    replaced_snapshot="i4",  # in which its source was last replaced
    parent="i4",
    central="i4",
    rank="i4",
)


@dataclass(frozen=True)
class History:
    """The tracks as of the last snapshot, without their particles.

    The living come first, in order of host and rank. Those that have ended, but are still followed, come
    after them; their `parent` and `central` mean nothing.
    """

    tracks: Records = field(default_factory=lambda: np.zeros(0, TRACK))
    next_track_id: int = 0

    @property
    def n_alive(self) -> int:
        return int(np.count_nonzero(self.tracks["status"] == ALIVE))


# What a listed particle is to its track. These bits are stored in catalogues, so they must not change.
IN_SOURCE, IN_RESERVE, COLLISIONLESS, VOTER = 2, 4, 8, 16


class ParticleList(NamedTuple):
    """Particles by track: the k-th has ids[offsets[k]:offsets[k + 1]]."""

    ids: U64
    flags: U8
    offsets: I64


class Lists(NamedTuple):
    """The particles of some consecutive living tracks.

    Sources do not overlap, but a track may bind a particle of another's source: its sat-of-sat lent it.
    """

    bound: ParticleList  # most bound first
    unbound: ParticleList  # the rest of each source
    first_track: int = 0

    @property
    def n_tracks(self) -> int:
        return len(self.bound.offsets) - 1


@dataclass(frozen=True)
class State:
    history: History
    lists: list[Any]  # by partition: the backend's handle on a list[Lists]
