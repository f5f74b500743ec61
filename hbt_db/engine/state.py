"""What one step hands to the next."""

from dataclasses import dataclass, field

import numpy as np

from hbt_db.compute.arrays import I64, U8, U64, Array, offsets_of

ALIVE, SUNK, DISRUPTED = range(3)
VOTERS = 10  # the most bound tracers, which say where a track has gone

# Living tracks come first, in the order of their last snapshot's subhaloes; `parent` and `central`
# are rows of that part. The ended tracks that are still followed come after.
TRACK = np.dtype(
    [
        ("track_id", "i8"),
        ("n_bound", "i8"),
        ("m_peak", "f8"),
        ("core_fraction", "f8"),
        ("core", "u8", VOTERS),
        ("n_core", "i4"),
        ("v_peak", "f4"),
        ("status", "i4"),
        ("last_snapshot", "i4"),
        ("replaced_snapshot", "i4"),
        ("parent", "i4"),
        ("central", "i4"),
        ("rank", "i4"),
    ]
)

# What a listed particle is to its track. The last three are only set while a step runs.
BOUND, SOURCE, RESERVE, TRACER, UNGROUPED, BORROWED, VOTER = (1 << bit for bit in range(7))


@dataclass(frozen=True)
class Lists:
    """The particles of a run of consecutive tracks.

    offsets[0] cuts `ids` into each track's bound particles, most bound first, and offsets[1] into the
    rest of each source. Sources are disjoint, but one track may bind a particle of another's source.
    """

    offsets: I64
    ids: U64
    flags: U8

    def __len__(self) -> int:
        return self.offsets.shape[1] - 1

    @staticmethod
    def joined(pieces: "list[Lists]") -> "Lists":
        if len(pieces) == 1:
            return pieces[0]
        spans = [(piece, slice(*piece.offsets[part, [0, -1]])) for part in range(2) for piece in pieces]
        ends = offsets_of(np.concatenate([np.diff(piece.offsets) for piece in pieces], axis=1).ravel())
        middle = len(ends) // 2
        return Lists(
            np.stack([ends[: middle + 1], ends[middle:]]),
            np.concatenate([piece.ids[span] for piece, span in spans]),
            np.concatenate([piece.flags[span] for piece, span in spans]),
        )


@dataclass(frozen=True)
class History:
    """The tracks as of the last snapshot, without their particles."""

    tracks: Array = field(default_factory=lambda: np.zeros(0, TRACK))
    next_track_id: int = 0

    @property
    def n_alive(self) -> int:
        return int(np.count_nonzero(self.tracks["status"] == ALIVE))

    def watched(self, revival: bool) -> Lists:
        """The particles by which ended tracks are followed: the core of any that may revive, else one."""
        ended = self.tracks[self.n_alive :]
        counts = np.where(revival & (ended["status"] == DISRUPTED), ended["n_core"], 1)
        offsets, ids = offsets_of(counts), ended["core"][np.arange(VOTERS) < counts[:, None]]
        return Lists(
            np.stack([offsets, np.full_like(offsets, len(ids))]), ids, np.full(len(ids), TRACER, np.uint8)
        )


@dataclass(frozen=True)
class State:
    history: History = field(default_factory=History)
    lists: list[Lists] = field(default_factory=list)  # together, one list for each living track in turn
