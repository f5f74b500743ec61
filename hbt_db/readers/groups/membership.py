"""Gives particles the labels of a group catalogue, having checked that it belongs to their snapshot."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.snapshot import NO_GROUP, Particles
from hbt_db.readers.files import Output, Series
from hbt_db.readers.groups.binary_lists import LIST_NAMES, read_group_lists
from hbt_db.readers.groups.tables import (
    TABLE_NAMES,
    GroupTable,
    is_same_time,
    member_id_columns,
    read_binary_groups,
    read_table,
)
from hbt_db.readers.interpretation import Interpretation
from hbt_db.readers.particles import Layout
from hbt_db.readers.parts import Column, DamagedFile, damaged

_ID_BLOCK = 1 << 22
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


def _mismatch(catalogue: Path, snapshot: Path, evidence: str) -> HbtError:
    return HbtError(
        f"{catalogue}: is not the group catalogue of {snapshot.name}: {evidence}.\n"
        "Put the right catalogue there, or have groups found afresh with --set groups=fof."
    )


def read_labels(
    files: GroupFiles, layout: Layout, meaning: Interpretation, particles: Particles, start: int
) -> NDArray[np.int32]:
    """The catalogue row of each particle's group. `particles` are the snapshot's rows from `start` on."""
    catalogue, snapshot = files.table.first, layout.paths[0]
    is_whole = len(particles) == meaning.epoch.n_particles
    centres = None
    if files.has_id_files:
        if files.ids is None:
            absent = catalogue.with_name(catalogue.name.replace("_tab_", "_ids_"))
            raise DamagedFile(
                f"{absent}: not found.\nCopy it beside {catalogue.name}, then repeat the command."
            )
        lists = read_group_lists(files.table, files.ids)
        sizes = lists.lengths
        labels = _label_by_id(catalogue, particles.ids, sizes, lists.id_columns(), lists.id_bits)
        is_listed = True
    else:
        table = _read_groups(files.table)
        if not is_same_time(table.time, time := layout.contents[0].time):
            raise _mismatch(
                catalogue, snapshot, f"its time is {table.time:g}, but the snapshot's is {time:g}"
            )
        if table.count == 0:
            return np.full(len(particles), NO_GROUP, np.int32)
        lengths = _checked_lengths(table, layout)
        sizes, is_listed = lengths.sum(axis=1), table.lists_members
        if is_listed:
            with closing(member_id_columns(files.table)) as columns:
                labels = _label_by_id(catalogue, particles.ids, sizes, columns, None)
        else:
            labels = _label_by_row(lengths, layout.counts, start, start + len(particles))
        stored = table.columns.get("GroupPos")
        if stored is not None and stored.shape == (table.count, 3) and stored.any():
            with np.errstate(all="ignore"):
                centres = stored.astype(np.float64) * meaning.scales.length
    if is_listed and is_whole and (absent_ids := int(sizes.sum()) - np.count_nonzero(labels >= 0)) > 0:
        raise _mismatch(
            catalogue, snapshot, f"{absent_ids:,} of its members are repeated or not in the snapshot"
        )
    if _are_scattered(labels, sizes, centres, particles, meaning, is_listed):
        cause = "the members of its groups lie far apart"
        raise _mismatch(
            catalogue, snapshot, cause if is_listed else f"{cause}, or the snapshot was reordered"
        )
    return labels


def _read_groups(output: Output) -> GroupTable:
    if output.first.suffix == ".hdf5":
        return read_table(output, "Group", ["GroupLenType"], optional=["GroupPos"])
    return read_binary_groups(output)


def _checked_lengths(table: GroupTable, layout: Layout) -> NDArray[np.int64]:
    """Members by group and type, with a column for each of the snapshot's types."""
    stored, counts = table.columns["GroupLenType"], layout.counts
    if (
        stored.ndim != 2
        or stored.dtype.kind == "f"
        or not stored.size
        or stored.min() < 0
        or stored.max() >= 2**40
    ):
        raise damaged(table.paths[0], "GroupLenType is not a table of counts")
    lengths = np.zeros((table.count, max(len(counts), stored.shape[1])), np.int64)
    lengths[:, : stored.shape[1]] = stored
    for kind in frozenset().union(*(contents.ignored_types for contents in layout.contents)):
        lengths[:, kind] = 0
    for kind, grouped in enumerate(lengths.sum(axis=0).tolist()):
        if grouped > (held := counts[kind] if kind < len(counts) else 0):
            evidence = f"its groups hold {grouped:,} particles of type {kind}, but the snapshot only {held:,}"
            raise _mismatch(table.paths[0], layout.paths[0], evidence)
    return lengths[:, : len(counts)]


def _label_by_row(lengths: NDArray[np.int64], counts: list[int], start: int, stop: int) -> NDArray[np.int32]:
    """Each type's rows run through the groups in order, and then through the particles in none."""
    labels = np.full(stop - start, NO_GROUP, np.int32)
    rows, first_of_type = np.arange(len(lengths), dtype=np.int32), 0
    for kind, count in enumerate(counts):
        if count:
            edges = np.concatenate([[0], lengths[:, kind].cumsum()]) + first_of_type
            edges = np.minimum(np.maximum(edges, start), stop) - start
            labels[edges[0] : edges[-1]] = np.repeat(rows, edges[1:] - edges[:-1])
        first_of_type += count
    return labels


def _label_by_id(
    catalogue: Path,
    ids: NDArray[np.uint64],
    sizes: NDArray[np.int64],
    columns: Iterable[Column],
    bits: int | None,
) -> NDArray[np.int32]:
    """Streams the listed IDs past the particles at hand, so that the whole list is never held."""
    labels = np.full(len(ids), NO_GROUP, np.int32)
    order = np.argsort(ids)
    ordered, ends, seen = ids[order], sizes.cumsum(), 0
    has_hash_keys = bits is not None and int(ids.max(initial=0)) < 1 << bits
    for column in columns:
        if column.dtype.kind == "f" or len(column.shape) != 1:
            raise damaged(catalogue, f"{column.name} is not a list of integers")
        for start in range(0, column.shape[0] if len(ids) else 0, _ID_BLOCK):
            stored = np.empty(min(_ID_BLOCK, column.shape[0] - start), column.dtype)
            column.read_into(stored, start)
            listed = stored.view(f"u{stored.itemsize}").astype(np.uint64)
            if has_hash_keys and bits:
                listed &= np.uint64((1 << bits) - 1)
            by_id = np.argsort(listed)  # a search for sorted keys stays in the cache
            listed = listed[by_id]
            places = np.minimum(np.searchsorted(ordered, listed), len(ids) - 1)
            found = ordered[places] == listed
            groups = np.searchsorted(ends, np.arange(len(listed)) + seen + start, side="right")
            labels[order[places[found]]] = groups[by_id[found]]
        seen += column.shape[0]
    if seen != sizes.sum():
        raise damaged(catalogue, f"its groups have {sizes.sum():,} members, but {seen:,} IDs are listed")
    return labels


def _are_scattered(
    labels: NDArray[np.int32],
    sizes: NDArray[np.int64],
    centres: NDArray[Any] | None,
    particles: Particles,
    meaning: Interpretation,
    is_listed: bool,
) -> bool:
    """Whether many sampled members lie further from their group than its share of the volume allows.

    No file says that a catalogue goes with a snapshot, and a wrong one would give plausible junk.
    """
    dark = (
        np.searchsorted(particles.types, [DARK_MATTER, DARK_MATTER + 1])
        if particles.types.strides[0]
        else None
    )
    first, last = dark if dark is not None and dark[1] > dark[0] else (0, len(labels))
    if is_listed:
        rows = first + np.flatnonzero(labels[first:last] >= 0)
        rows = rows[np.argsort(labels[rows], kind="stable")]
        ordered = labels[rows]
    else:
        # Grouped rows come first, and in order: as unsigned, NO_GROUP sorts last.
        rows, ordered = None, labels[first:last]
    sampled = np.arange(0, len(sizes), max(1, len(sizes) // _SAMPLED_GROUPS), dtype=np.uint32)
    low, high = (np.searchsorted(ordered.view(np.uint32), sampled, side=side) for side in ("left", "right"))
    present = high - low > 1
    if not present.any():
        return False
    sampled, low, high = sampled[present], low[present], high[present]
    heads, middles = (first + k if rows is None else rows[k] for k in (low, (low + high) // 2))
    reference = particles.positions[heads] if centres is None else centres[sampled]
    size = meaning.simulation.box_size
    with np.errstate(all="ignore"):
        offsets = particles.positions[middles].astype(np.float64) - reference
        if size is not None:
            offsets -= size * np.round(offsets / size)
        elif len(particles) == meaning.epoch.n_particles:
            size = float(np.ptp(particles.positions[:: max(1, len(particles) // 1000)], axis=0).max())
        else:
            return False
        # A real group is about ten times smaller than this.
        reach = size * np.cbrt(sizes[sampled] / meaning.epoch.n_particles)
        far = np.count_nonzero(~((offsets**2).sum(axis=1) <= reach**2))
    return bool(far > max(1, len(sampled) / 4))
