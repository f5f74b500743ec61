"""Gives particles the labels of a group catalogue, having checked that it belongs to their snapshot."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from hbt_db.compute.arrays import I32, I64, U64, Array
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.particles import NO_GROUP, Particles
from hbt_db.model.periodic import separation
from hbt_db.snapshots.files import is_same_time
from hbt_db.snapshots.groups.index import GroupIndex
from hbt_db.snapshots.groups.tables import member_id_columns
from hbt_db.snapshots.interpretation import Survey
from hbt_db.snapshots.layout import overlap
from hbt_db.snapshots.parts import as_ids, damaged
from hbt_db.snapshots.run import FIND_GROUPS

_ID_BLOCK, _ROW_BLOCK = 1 << 22, 1 << 18
_SAMPLED_GROUPS = 256


def _label_by_row(ends: I64, first_group: int, labels: I32, team: Team) -> I32:
    """Fills `labels`, whose rows run through groups that end at `ends`, and then through those in none."""

    def fill(low: int, high: int) -> None:
        first, last = np.searchsorted(ends, [low, high - 1], side="right")
        if first == last:
            labels[low:high] = first_group + first if first < len(ends) else NO_GROUP
            return
        # A running count of the groups that have ended releases the GIL, as np.repeat does not.
        steps = np.zeros(high - low, np.int32)
        steps[0] = first_group + first
        np.add.at(steps, ends[first:last] - low, np.int32(1))
        np.cumsum(steps, dtype=np.int32, out=labels[low:high])
        labels[ends[-1] : high] = NO_GROUP

    team.over(fill, len(labels), _ROW_BLOCK)
    return labels


@dataclass(frozen=True)
class Labelling:
    """Of some of a snapshot's rows. A catalogue names members by listing their IDs, or by their order."""

    survey: Survey
    index: GroupIndex
    particles: Particles  # with their IDs as stored
    rows: range

    def labels(self, ids_repeat: bool, team: Team) -> I32:
        """The catalogue row of each particle's group."""
        layout, index = self.survey.layout, self.index
        if not is_same_time(index.time, layout.time):
            raise self._mismatch(f"its time is {index.time:g}, but the snapshot's is {layout.time:g}")
        if index.lists_members:
            return self._by_id(ids_repeat, team)
        for kind, held in enumerate([*layout.stored_counts, 0]):
            if (grouped := index.members_before[-1, kind]) > held and kind not in layout.ignored:
                raise self._mismatch(f"it groups {grouped:,} particles of type {kind}, out of {held:,}")
        labels = np.empty(len(self.rows), np.int32)
        for kind in layout.present:
            if rows := overlap(layout.rows_of(kind), self.rows):
                self._by_row(kind, rows, labels, team)
        return labels

    def _mismatch(self, evidence: str) -> HbtError:
        return HbtError(
            f"{self.index.table.first}: is not the group catalogue of {self.survey.layout.path.name}: "
            f"{evidence}.\nPut the right catalogue there, or {FIND_GROUPS}."
        )

    def _by_row(self, kind: int, rows: range, labels: I32, team: Team) -> None:
        """Labels these rows of the snapshot, all of one type."""
        index, start = self.index, rows.start - self.survey.layout.rows_of(kind).start
        blocks, here = index.blocks_with(kind, range(start, start + len(rows))), rows.start - self.rows.start
        lengths, centres = index.read(blocks)
        edges = np.append(0, lengths[:, kind].cumsum()) + index.members_before[blocks.start, kind] - start
        _label_by_row(edges[1:], index.groups_before[blocks.start], labels[here : here + len(rows)], team)
        edges = here + edges.clip(0, len(rows))
        held = np.flatnonzero(np.diff(edges))
        sampled = held[:: len(held) // _SAMPLED_GROUPS + 1]
        pairs = np.array([edges[sampled], (edges[sampled] + edges[sampled + 1]) // 2])
        self._require_compact(pairs, lengths[sampled].sum(axis=1), centres[sampled])

    def _by_id(self, ids_repeat: bool, team: Team) -> I32:
        lengths, centres = self.index.read()
        sizes, ids = lengths.sum(axis=1), self.particles.ids
        if ids_repeat:
            distinct, places = np.unique(ids, return_inverse=True)
            first, last = self._listing_groups(distinct, sizes, team)
            labels = self._nearer(first[places], last[places], sizes, centres)
        else:
            _, labels = self._listing_groups(ids, sizes, team)
            absent = sizes.sum() - np.count_nonzero(labels >= 0)
            if absent > 0 and len(ids) == sum(self.survey.layout.stored_counts):
                raise self._mismatch(f"{absent:,} of its members are repeated or not in the snapshot")
        sampled = np.arange(0, len(sizes), max(1, len(sizes) // _SAMPLED_GROUPS))
        rows = np.flatnonzero(np.isin(labels, sampled))
        rows = rows[np.argsort(labels[rows], kind="stable")]
        held, heads, counts = np.unique(labels[rows], return_index=True, return_counts=True)
        self._require_compact(rows[np.array([heads, heads + counts // 2])], sizes[held], centres[held])
        return labels

    def _listing_groups(self, ids: U64, sizes: I64, team: Team) -> tuple[I32, I32]:
        """The first and last group that lists each of the distinct `ids`. The whole list is never held."""
        from hbt_db.compute.id_index import MISSING, IdIndex  # loads numba

        table, bits, seen = self.index.table, self.index.id_bits, 0
        mask = np.uint64(2 ** (bits if int(ids.max(initial=0)) < 2**bits else 64) - 1)
        places = IdIndex(ids, str(self.survey.layout.path), team)
        first, last = (np.full(len(ids), NO_GROUP, np.int32) for _ in range(2))
        with closing(member_id_columns(table)) as columns:
            for column in columns:
                if column.dtype.kind == "f" or len(column.shape) != 1:
                    raise damaged(table.first, f"{column.name} is not a list of integers")
                for start in range(0, column.shape[0], _ID_BLOCK):
                    rows = places.rows(as_ids(column.read(slice(start, start + _ID_BLOCK))) & mask, team)
                    groups = _label_by_row(sizes.cumsum() - seen, 0, np.empty(len(rows), np.int32), team)
                    seen += len(rows)
                    rows, groups = rows[rows != MISSING], groups[rows != MISSING]
                    is_new = last[rows] == NO_GROUP
                    # Where a row is assigned twice, NumPy keeps the later value.
                    first[rows[is_new][::-1]] = groups[is_new][::-1]
                    last[rows] = groups
        if seen != sizes.sum():
            raise damaged(table.first, f"its groups have {sizes.sum():,} members, but it lists {seen:,} IDs")
        return first, last

    def _nearer(self, first: I32, last: I32, sizes: Array, centres: Array) -> I32:
        """Of the groups that list a baryon's ID, perhaps meant for its twin, the nearer if any is near."""
        if centres.any():
            rows = np.flatnonzero((last >= 0) & (self.particles.types != DARK_MATTER))
            to_first = self._remoteness(rows, centres[first[rows]], sizes[first[rows]])
            to_last = self._remoteness(rows, centres[last[rows]], sizes[last[rows]])
            last[rows] = np.where(to_first < to_last, first[rows], last[rows])
            last[rows[np.minimum(to_first, to_last) > 1]] = NO_GROUP
        return last

    @np.errstate(all="ignore")
    def _remoteness(self, rows: Array, centres: Array, sizes: Array) -> Array:
        """Distances from groups, in sides of their shares of the volume. A real group reaches about 0.1."""
        positions, box_size = self.particles.positions, self.survey.simulation.box_size
        if not box_size and len(positions) < self.survey.epoch.n_particles:  # a slice cannot show the volume
            return np.zeros(len(rows))
        extent = box_size or np.ptp(positions[:: max(1, len(positions) // 1000)], axis=0).max()
        distances = np.linalg.norm(separation(positions[rows], centres, box_size), axis=1)
        return distances / (extent * np.cbrt(sizes / self.survey.epoch.n_particles))

    def _require_compact(self, pairs: I64, sizes: Array, centres: Array) -> None:
        """Two rows of each of some groups must lie near its centre or, if it has none, near each other.

        No file says that a catalogue goes with a snapshot, and a wrong one would give plausible junk.
        """
        near = centres if centres.any() else self.particles.positions[pairs[0]]
        is_near = self._remoteness(pairs[1], near, sizes) <= 1
        is_witness = (pairs[0] != pairs[1]) | centres.any()
        if np.count_nonzero(~is_near) > max(1, np.count_nonzero(is_witness) / 4):
            raise self._mismatch("the members of its groups lie far apart, or the rows were reordered")
