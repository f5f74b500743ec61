"""Gives particles the labels of a group catalogue, having checked that it belongs to their snapshot."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.particles import NO_GROUP, Particles
from hbt_db.model.periodic import separation
from hbt_db.snapshots.files import Output, Series
from hbt_db.snapshots.groups.binary_lists import LIST_NAMES, read_group_lists
from hbt_db.snapshots.groups.index import GroupIndex, Groups
from hbt_db.snapshots.groups.labelling import Labels, MemberList, label_by_id, label_by_row
from hbt_db.snapshots.groups.tables import TABLE_NAMES, is_same_time, member_id_columns
from hbt_db.snapshots.interpretation import Interpretation
from hbt_db.snapshots.layout import Layout
from hbt_db.snapshots.parts import DamagedFile
from hbt_db.snapshots.run import FIND_GROUPS

_SAMPLED_GROUPS = 256


@dataclass(frozen=True)
class GroupFiles:
    """One snapshot's catalogue."""

    table: Output
    has_id_files: bool = False
    ids: Output | None = None


def find_group_files(outputs: dict[tuple[str, str], Series]) -> dict[int, GroupFiles]:
    found: dict[int, GroupFiles] = {}
    for name in TABLE_NAMES:
        for number, output in outputs.get(name, {}).items():
            found.setdefault(number, GroupFiles(output))
    for table_name, ids_name in LIST_NAMES:
        for number, output in outputs.get((table_name, ""), {}).items():
            ids = outputs.get((ids_name, ""), {}).get(number)
            if number not in found or (found[number].has_id_files and found[number].ids is None):
                found[number] = GroupFiles(output, True, ids)
    return found


@dataclass(frozen=True)
class Labelling:
    """The labelling of some of a snapshot's rows by its catalogue."""

    files: GroupFiles
    index: GroupIndex | None  # unless it has files of IDs
    layout: Layout
    meaning: Interpretation
    particles: Particles  # with their IDs as stored
    start: int  # their first row in the snapshot
    ids_repeat: bool
    team: Team

    def labels(self) -> Labels:
        """The catalogue row of each particle's group."""
        files = self.files
        if self.index is None:
            if files.ids is None:
                absent = files.table.first.with_name(files.table.first.name.replace("_tab_", "_ids_"))
                raise DamagedFile(
                    f"{absent}: not found.\nCopy it beside {files.table.first.name}, or {FIND_GROUPS}."
                )
            lists = read_group_lists(files.table, files.ids)
            return self._by_id(
                MemberList(files.table.first, lists.lengths, lists.id_columns(), lists.id_bits), None
            )
        self._require_fit(self.index)
        if not self.index.blocks:
            return np.full(len(self.particles), NO_GROUP, np.int32)
        if self.index.lists_members:
            groups = self.index.read()
            with closing(member_id_columns(files.table)) as columns:
                members = MemberList(files.table.first, groups.lengths.sum(axis=1), columns)
                return self._by_id(members, self._centres(groups))
        pieces = [
            self._by_row(self.index, kind) for kind in range(len(self.layout.counts)) if self._rows_of(kind)
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate([np.empty(0, np.int32), *pieces])

    def _by_row(self, index: GroupIndex, kind: int) -> Labels:
        rows = self._rows_of(kind)
        start = self.start + rows.start - self.layout.rows_of(kind).start
        blocks = index.blocks_with(kind, start, start + len(rows))
        groups, first_group = index.read(blocks), int(index.groups_before[blocks.start])
        start -= int(index.members_before[blocks.start, kind])
        labels = label_by_row(groups.lengths[:, kind], first_group, start, start + len(rows), self.team)
        # Grouped rows come first, and in order: as unsigned, NO_GROUP sorts last.
        sizes, centres = groups.lengths.sum(axis=1), self._centres(groups)
        if rows == self._dark_rows() and self._are_scattered(labels, rows, sizes, centres, first_group):
            raise self._mismatch("the members of its groups lie far apart, or the snapshot was reordered")
        return labels

    def _mismatch(self, evidence: str) -> HbtError:
        snapshot = self.layout.paths[0].name
        return HbtError(
            f"{self.files.table.first}: is not the group catalogue of {snapshot}: {evidence}.\n"
            f"Put the right catalogue there, or {FIND_GROUPS}."
        )

    @property
    def _is_whole(self) -> bool:
        return len(self.particles) == self.meaning.epoch.n_particles

    def _rows_of(self, kind: int) -> range:
        """Among those at hand."""
        rows = self.layout.rows_of(kind)
        return range(max(rows.start - self.start, 0), min(rows.stop - self.start, len(self.particles)))

    def _dark_rows(self) -> range:
        """The rows of dark matter, or else those of the first type at hand."""
        return next(
            filter(None, map(self._rows_of, (DARK_MATTER, *range(len(self.layout.counts))))), range(0)
        )

    def _centres(self, groups: Groups) -> NDArray[np.float64] | None:
        with np.errstate(all="ignore"):
            return groups.centres * self.meaning.scales.length if groups.centres.any() else None

    def _require_fit(self, index: GroupIndex) -> None:
        if not is_same_time(index.time, time := self.layout.contents[0].time):
            raise self._mismatch(f"its time is {index.time:g}, but the snapshot's is {time:g}")
        for kind, held in enumerate([*self.layout.stored_counts, 0]):
            if (grouped := index.members_before[-1, kind]) > held and kind not in self.layout.ignored:
                raise self._mismatch(
                    f"its groups hold {grouped:,} particles of type {kind}, but the snapshot only {held:,}"
                )

    def _by_id(self, members: MemberList, centres: NDArray[np.float64] | None) -> Labels:
        origin = str(self.layout.paths[0])
        if self.ids_repeat:
            distinct, places = np.unique(self.particles.ids, return_inverse=True)
            first, last = label_by_id(members, distinct, origin, self.team)
            labels = self._nearer(first[places], last[places], members.sizes, centres)
        else:
            _, labels = label_by_id(members, self.particles.ids, origin, self.team)
        can_count = self._is_whole and not self.ids_repeat and self.layout.counts == self.layout.stored_counts
        if can_count and (absent := int(members.sizes.sum()) - np.count_nonzero(labels >= 0)) > 0:
            raise self._mismatch(f"{absent:,} of its members are repeated or not in the snapshot")
        dark = self._dark_rows()
        rows = dark.start + np.flatnonzero(np.isin(labels[dark.start : dark.stop], _sampled(members.sizes)))
        rows = rows[np.argsort(labels[rows], kind="stable")]
        if self._are_scattered(labels[rows], rows, members.sizes, centres):
            raise self._mismatch("the members of its groups lie far apart")
        return labels

    def _nearer(
        self, first: Labels, last: Labels, sizes: NDArray[np.int64], centres: NDArray[np.float64] | None
    ) -> Labels:
        """Of the groups that list a baryon's ID, perhaps meant for its twin, the nearer if any is near."""
        if centres is None:
            return last
        rows = np.flatnonzero((last >= 0) & (self.particles.types != DARK_MATTER))
        to_first = self._remoteness(rows, centres[first[rows]], sizes[first[rows]])
        to_last = self._remoteness(rows, centres[last[rows]], sizes[last[rows]])
        last[rows] = np.where(to_first < to_last, first[rows], last[rows])
        last[rows[np.minimum(to_first, to_last) > 1]] = NO_GROUP
        return last

    def _remoteness(
        self, rows: NDArray[Any], centres: NDArray[Any], sizes: NDArray[np.int64]
    ) -> NDArray[Any]:
        """Distances from groups, in sides of their shares of the volume. A real group reaches about 0.1."""
        positions = self.particles.positions
        box_size = self.meaning.simulation.box_size
        if not (box_size or self._is_whole):
            return np.zeros(len(rows))
        with np.errstate(all="ignore"):
            extent = box_size or np.ptp(positions[:: max(1, len(positions) // 1000)], axis=0).max()
            distances = np.linalg.norm(separation(positions[rows], centres, box_size), axis=1)
            return distances / (extent * np.cbrt(sizes / self.meaning.epoch.n_particles))

    def _are_scattered(
        self,
        ordered: Labels,
        rows: range | NDArray[Any],
        sizes: NDArray[np.int64],
        centres: NDArray[Any] | None,
        first_group: int = 0,
    ) -> bool:
        """Whether many sampled members lie far from their group. `ordered` are the sorted labels of `rows`.

        No file says that a catalogue goes with a snapshot, and a wrong one would give plausible junk.
        """
        sampled = _sampled(sizes)
        low = np.searchsorted(ordered.view(np.uint32), sampled + first_group, side="left")
        high = np.searchsorted(ordered.view(np.uint32), sampled + first_group, side="right")
        present = high - low > 1
        places = np.array([low, (low + high) // 2])[:, present]
        heads, middles = places + rows.start if isinstance(rows, range) else rows[places]
        reference = self.particles.positions[heads] if centres is None else centres[sampled[present]]
        is_near = self._remoteness(middles, reference, sizes[sampled[present]]) <= 1
        return bool(np.count_nonzero(~is_near) > max(1, len(is_near) / 4))


def _sampled(sizes: NDArray[np.int64]) -> NDArray[np.uint32]:
    return np.arange(0, len(sizes), max(1, len(sizes) // _SAMPLED_GROUPS), dtype=np.uint32)
