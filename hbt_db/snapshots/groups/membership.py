"""Gives particles the labels of a group catalogue, having checked that it belongs to their snapshot."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.particles import NO_GROUP, Particles
from hbt_db.model.periodic import separation
from hbt_db.snapshots.files import Output, is_same_time
from hbt_db.snapshots.groups.binary_lists import read_member_list
from hbt_db.snapshots.groups.index import GroupIndex
from hbt_db.snapshots.groups.labelling import Labels, MemberList, label_by_id, label_by_row
from hbt_db.snapshots.groups.tables import member_id_columns
from hbt_db.snapshots.interpretation import Survey
from hbt_db.snapshots.layout import overlap
from hbt_db.snapshots.run import FIND_GROUPS

Catalogue = GroupIndex | tuple[Output, Output]  # the pair is a binary table and its files of IDs
Array = NDArray[Any]
_SAMPLED_ROWS, _SAMPLED_GROUPS = 4096, 256


@dataclass(frozen=True)
class Labelling:
    """Of some of a snapshot's rows."""

    survey: Survey
    particles: Particles  # with their IDs as stored
    rows: range
    ids_repeat: bool
    team: Team

    def labels(self, catalogue: Catalogue) -> Labels:
        """The catalogue row of each particle's group."""
        if not isinstance(catalogue, GroupIndex):
            return self._by_id(read_member_list(*catalogue), np.empty((0, 3)))
        self._require_fit(catalogue)
        if catalogue.lists_members:
            lengths, centres = catalogue.read()
            columns = member_id_columns(catalogue.table)
            return self._by_id(MemberList(catalogue.table.first, lengths.sum(axis=1), columns), centres)
        pieces = [self._by_row(catalogue, kind) for kind in self.survey.layout.present]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _mismatch(self, catalogue: Path, evidence: str) -> HbtError:
        return HbtError(
            f"{catalogue}: is not the group catalogue of {self.survey.layout.path.name}: {evidence}.\n"
            f"Put the right catalogue there, or {FIND_GROUPS}."
        )

    def _require_fit(self, index: GroupIndex) -> None:
        layout, path = self.survey.layout, index.table.first
        if not is_same_time(index.time, layout.time):
            raise self._mismatch(path, f"its time is {index.time:g}, but the snapshot's is {layout.time:g}")
        for kind, held in enumerate([*layout.stored_counts, 0]):
            if (grouped := index.members_before[-1, kind]) > held and kind not in layout.ignored:
                evidence = f"its groups hold {grouped:,} particles of type {kind}, but there are {held:,}"
                raise self._mismatch(path, evidence)

    def _by_row(self, index: GroupIndex, kind: int) -> Labels:
        of_type = self.survey.layout.rows_of(kind)
        if not (rows := overlap(of_type, self.rows)):
            return np.empty(0, np.int32)
        start = rows.start - of_type.start
        blocks = index.blocks_with(kind, range(start, start + len(rows)))
        (lengths, centres), first_group = index.read(blocks), index.groups_before[blocks.start]
        start -= index.members_before[blocks.start, kind]
        labels = label_by_row(lengths[:, kind], start, start + len(rows), first_group)
        sample = np.arange(0, len(rows), max(1, len(rows) // _SAMPLED_ROWS))
        sample = sample[labels[sample] >= 0]
        members, groups = sample + rows.start - self.rows.start, labels[sample] - first_group
        self._require_compact(index.table.first, members, groups, lengths.sum(axis=1), centres)
        return labels

    def _by_id(self, members: MemberList, centres: Array) -> Labels:
        layout, ids = self.survey.layout, self.particles.ids
        if self.ids_repeat:
            distinct, places = np.unique(ids, return_inverse=True)
            first, last = label_by_id(members, distinct, str(layout.path), self.team)
            labels = self._nearer(first[places], last[places], members.sizes, centres)
        else:
            _, labels = label_by_id(members, ids, str(layout.path), self.team)
            absent = members.sizes.sum() - np.count_nonzero(labels >= 0)
            if absent > 0 and len(ids) == sum(layout.stored_counts):
                evidence = f"{absent:,} of its members are repeated or not in the snapshot"
                raise self._mismatch(members.catalogue, evidence)
        sampled = np.arange(0, len(members.sizes), max(1, len(members.sizes) // _SAMPLED_GROUPS))
        rows = np.flatnonzero(np.isin(labels, sampled))
        rows = rows[np.argsort(labels[rows], kind="stable")]
        self._require_compact(members.catalogue, rows, labels[rows], members.sizes, centres)
        return labels

    def _nearer(self, first: Labels, last: Labels, sizes: Array, centres: Array) -> Labels:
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

    def _require_compact(self, path: Path, rows: Array, labels: Array, sizes: Array, centres: Array) -> None:
        """Sampled rows, in the order of their labels, must lie near their centres, or else near each other.

        No file says that a catalogue goes with a snapshot, and a wrong one would give plausible junk.
        """
        groups, heads, counts = np.unique(labels, return_index=True, return_counts=True)
        near = centres[groups] if centres.any() else self.particles.positions[rows[heads]]
        is_near = self._remoteness(rows[heads + counts // 2], near, sizes[groups]) <= 1
        is_witness = (counts > 1) | centres.any()
        if np.count_nonzero(~is_near) > max(1, np.count_nonzero(is_witness) / 4):
            raise self._mismatch(path, "the members of its groups lie far apart, or the rows were reordered")
