"""What resolved hosts hand on: their subhaloes, and what those have in common with the old tracks."""

from typing import Any, NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I64, U8, U64, Record, Records, joined_records, record
from hbt_db.engine.host.host import HOST
from hbt_db.engine.state import Lists, ParticleList
from hbt_db.engine.unbinding.properties import PROPERTIES

# A subhalo is known by its host, counted over the whole snapshot, and its rank.
SUBHALO = record(
    host="i4",
    rank="i4",
    parent_rank="i4",
    depth="i4",
    track="i4",  # whose source it came from
    is_splinter="?",
    n_kept="i8",  # particles that this track bound too; across a gap, its voters alone
    core_fraction="f8",
    replaced_snapshot="i4",
    n_source="i8",
    n_reserve="i8",
)
# A track, and the subhalo that it has sunk into.
SINKING = record(track="i4", host="i4", rank="i4")
# A track, and a subhalo that does not continue it, though it binds some of what the track had bound.
# Of the track's source, a newborn has what it binds and, if it is a central, all that nothing binds.
OVERLAP = record(track="i4", host="i4", rank="i4", n_shared="i4", n_source="i4")
# A disrupted satellite that keeps its source, and the subhalo that it would be a satellite of.
KEPT = record(track="i4", host="i4", parent_rank="i4", n_source="i8")
_FILLED = record(subhaloes="i8", sinkings="i8", overlaps="i8", kept="i8", kept_ids="i8")


class Results(NamedTuple):
    hosts: Records
    subhaloes: Records  # in order of host and rank, as are the next three
    properties: Records
    n_by_type: I64
    m_by_type: F64
    sinkings: Records
    overlaps: Records
    kept: Records
    kept_ids: U64  # their sources, one after another. They are few and small, and travel with the history
    kept_flags: U8

    @staticmethod
    def joined(parts: "list[Results]") -> "Results":
        if len(parts) == 1:
            return parts[0]
        columns = (list(column) for column in zip(*parts, strict=True))
        return Results(
            *(joined_records(each) if each[0].dtype.names else np.concatenate(each) for each in columns)
        )


def _cut(array: Any, length: int) -> None:
    array.resize((length, *array.shape[1:]), refcheck=False)


class Output(NamedTuple):
    """Room for the most that a batch of hosts can hand on, which they fill in turn."""

    results: Results
    lists: Lists
    filled: Record

    @classmethod
    def up_to(cls, n_hosts: int, n_candidates: int, n_members: int, n_types: int) -> "Output":
        def particles() -> ParticleList:
            ids, flags = np.empty(n_members, np.uint64), np.empty(n_members, np.uint8)
            return ParticleList(ids, flags, np.zeros(n_candidates + 1, np.int64))

        results = Results(
            np.zeros(n_hosts, HOST),
            np.zeros(n_candidates, SUBHALO),
            np.empty(n_candidates, PROPERTIES),
            np.zeros((n_candidates, n_types), np.int64),
            np.zeros((n_candidates, n_types)),
            np.empty(n_candidates, SINKING),
            np.empty(2 * n_members, OVERLAP),
            np.empty(n_candidates, KEPT),
            *particles()[:2],
        )
        return cls(results, Lists(particles(), particles()), np.zeros(1, _FILLED)[0])

    def trimmed(self) -> tuple[Results, Lists]:
        """In place, so that nothing is copied."""
        n_subhaloes, n_sinkings, n_overlaps, n_kept, n_kept_ids = self.filled.tolist()
        lengths = [n_subhaloes] * 4 + [n_sinkings, n_overlaps, n_kept, n_kept_ids, n_kept_ids]
        for column, length in zip(self.results[1:], lengths, strict=True):
            _cut(column, length)
        for ids, flags, offsets in (self.lists.bound, self.lists.unbound):
            _cut(offsets, n_subhaloes + 1)
            _cut(ids, offsets[-1])
            _cut(flags, offsets[-1])
        return self.results, self.lists
