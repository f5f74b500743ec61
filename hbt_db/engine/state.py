"""What one step hands to the next: the tracks, and the particles of each."""

from dataclasses import dataclass, field
from typing import NamedTuple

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
    last_time="f8",  # of `last_snapshot`
    voters=("u8", N_VOTERS),  # their IDs
    n_voters="i4",
    v_peak="f4",
    status="i4",
    last_snapshot="i4",  # in which it was resolved
    replaced_snapshot="i4",  # in which its source was last replaced
    parent="i4",
    central="i4",
    rank="i4",
    awaits_descendant="i4",  # it is disrupted, and nothing has bound its voters since
)


# What a listed particle is to its track. These bits are stored in catalogues, so they must not change.
IN_SOURCE, IN_RESERVE, COLLISIONLESS, VOTER = 2, 4, 8, 16
LAST_VOTER = 128  # in a kept source: it was a voter when the track was last resolved


class ParticleList(NamedTuple):
    """Particles by track: the k-th has ids[offsets[k]:offsets[k + 1]]."""

    ids: U64
    flags: U8
    offsets: I64

    @classmethod
    def empty(cls, n_tracks: int = 0) -> "ParticleList":
        return cls(np.zeros(0, np.uint64), np.zeros(0, np.uint8), np.zeros(n_tracks + 1, np.int64))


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
class History:
    """The tracks as of the last snapshot, without the particles of the living.

    The living come first, in order of host and rank. Then come the disrupted satellites whose sources are
    `kept`, and last the other ended tracks that are still followed, whose `parent` means nothing.
    """

    tracks: Records = field(default_factory=lambda: np.zeros(0, TRACK))
    next_track_id: int = 0
    kept: ParticleList = field(default_factory=ParticleList.empty)

    @property
    def n_alive(self) -> int:
        return int(np.count_nonzero(self.tracks["status"] == ALIVE))

    @property
    def kept_lists(self) -> Lists:
        """The kept sources as one more piece of lists, in which nothing is bound."""
        return Lists(ParticleList.empty(len(self.kept.offsets) - 1), self.kept, self.n_alive)

    @property
    def n_sources(self) -> int:
        """How many tracks have a source to be routed."""
        return self.n_alive + len(self.kept.offsets) - 1
