"""The fof_tab and fof_subhalo_tab catalogues of GADGET-4 and AREPO, in HDF5 or GADGET-4's binary form."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbt_db.snapshots.files import Output, Series, find_outputs
from hbt_db.snapshots.hdf5 import Hdf5File
from hbt_db.snapshots.parts import Column, checked_counts, damaged, read_whole
from hbt_db.snapshots.records import BinaryFile, detect_framing, records

Table = Literal["Group", "Subhalo", "IDs"]
# In order of preference.
TABLE_NAMES = (
    ("fof_subhalo_tab", ".hdf5"),
    ("fof_tab", ".hdf5"),
    ("groups", ".hdf5"),
    ("fof_subhalo_tab", ""),
    ("fof_tab", ""),
)
_COUNT_NAMES = {"Group": ("Ngroups",), "Subhalo": ("Nsubhalos", "Nsubgroups"), "IDs": ("Nids",)}
_BINARY_HEADER_BYTES = 80


@dataclass(frozen=True)
class GroupTable:
    """Some columns of a catalogue, its parts joined, in the file's own units."""

    paths: list[Path]
    time: float | None
    count: int
    columns: dict[str, NDArray[Any]]  # empty if there are no rows
    lists_members: bool = False  # whether IDs/ID names the members, instead of the snapshot's order


def find_tables(folder: Path) -> Series:
    """The catalogue of each snapshot number; one with subhaloes if there is a choice."""
    outputs = find_outputs(folder)
    return {
        number: output for name in reversed(TABLE_NAMES) for number, output in outputs.get(name, {}).items()
    }


def read_table(
    output: Output, table: Table, names: Sequence[str], optional: Sequence[str] = ()
) -> GroupTable:
    """Datasets of "Group" or "Subhalo" from all parts of an HDF5 catalogue, checked against its header."""
    pieces: dict[str, list[NDArray[Any]]] = {name: [] for name in (*names, *optional)}
    paths, times, count, total, lists_members = [], [], 0, None, False
    with closing(_hdf5_parts(output)) as files:
        for file in files:
            paths.append(file.path)
            times.append(file.number("Header", "Time"))
            require_same_time(file.path, times[-1], paths[0], times[0])
            rows = _rows(file, table)
            total = _count(file, table, "Total") if total is None else total
            count += rows
            lists_members |= file.has("IDs/ID")
            for name in pieces if rows else ():
                if name in names or file.has(f"{table}/{name}"):
                    pieces[name].append(read_whole(_column(file, f"{table}/{name}", rows)))
    require_total(output, count, total)
    complete = {name: arrays for name, arrays in pieces.items() if count and sum(map(len, arrays)) == count}
    columns = {name: _join(output, name, arrays) for name, arrays in complete.items()}
    return GroupTable(paths, times[0], count, columns, lists_members)


def member_id_columns(output: Output) -> Generator[Column, None, None]:
    """IDs/ID of each part, open only until the next is asked for."""
    for file in _hdf5_parts(output):
        if file.has("IDs/ID"):
            yield file.column("IDs/ID")


def _hdf5_parts(output: Output) -> Generator[Hdf5File, None, None]:
    with Hdf5File(output.first) as file:
        paths = output.paths(_n_parts(file))
        yield file
    for path in paths[1:]:
        with Hdf5File(path) as file:
            yield file


def _n_parts(file: Hdf5File) -> int:
    return max(1, checked_counts(file.path, "Header/NumFiles", file.numbers("Header", "NumFiles") or [1])[0])


def _rows(file: Hdf5File, table: Table) -> int:
    if (rows := _count(file, table, "ThisFile")) is None:
        raise damaged(file.path, f"Header/{_COUNT_NAMES[table][0]}_ThisFile is missing")
    return rows


def _column(file: Hdf5File, name: str, rows: int) -> Column:
    column = file.column(name)
    if column.shape[0] != rows:
        raise damaged(file.path, f"the header claims {rows:,} rows, but {name} has {column.shape[0]:,}")
    return column


def _count(file: Hdf5File, table: Table, scope: str) -> int | None:
    for name in _COUNT_NAMES[table]:
        if values := file.numbers("Header", f"{name}_{scope}"):
            return checked_counts(file.path, f"Header/{name}_{scope}", values)[0]
    return None


def require_total(output: Output, count: int, total: int | None) -> None:
    if total is not None and total != count:
        raise damaged(output.first, f"the header claims {total:,} rows in all, but the parts hold {count:,}")


def _join(output: Output, name: str, arrays: list[NDArray[Any]]) -> NDArray[Any]:
    if len({array.shape[1:] for array in arrays}) > 1:
        raise damaged(output.first, f"the parts disagree on the shape of {name}")
    return np.concatenate(arrays)


def is_same_time(time: float | None, other: float | None) -> bool:
    return time is None or other is None or math.isclose(time, other, rel_tol=1e-6, abs_tol=1e-12)


def require_same_time(path: Path, time: float | None, first: Path, expected: float | None) -> None:
    if not is_same_time(time, expected):
        raise damaged(
            path, f"belongs to another snapshot: its time is {time:g}, but {expected:g} in {first.name}"
        )


class GroupPart(NamedTuple):
    """One open file of a catalogue. It has no columns if it has no groups."""

    rows: int
    total: int | None
    n_parts: int
    time: float | None
    lengths: Column | None = None  # GroupLenType
    centres: Column | None = None  # GroupPos
    lists_members: bool = False


@contextmanager
def open_group_part(path: Path) -> Iterator[GroupPart]:
    with Hdf5File(path) if path.suffix == ".hdf5" else BinaryFile(path) as file:
        yield _hdf5_group_part(file) if isinstance(file, Hdf5File) else _binary_group_part(file)


def _hdf5_group_part(file: Hdf5File) -> GroupPart:
    count, total = _rows(file, "Group"), _count(file, "Group", "Total")
    lengths = _column(file, "Group/GroupLenType", count) if count else None
    centres = _column(file, "Group/GroupPos", count) if count and file.has("Group/GroupPos") else None
    time = file.number("Header", "Time")
    return GroupPart(count, total, _n_parts(file), time, lengths, centres, file.has("IDs/ID"))


def _binary_group_part(file: BinaryFile) -> GroupPart:
    framing = detect_framing(file, (_BINARY_HEADER_BYTES,))
    blocks = list(islice(records(file, labelled=framing == 2), 6)) if framing else []
    if not blocks or blocks[0].size != _BINARY_HEADER_BYTES:
        raise damaged(file.path, "is not a GADGET-4 group catalogue")
    rows, total, n_parts, time = file.unpack("q16xq16xi4xd", blocks[0].offset)
    if rows == 0:
        return GroupPart(0, total, max(1, n_parts), time)
    # The header is followed by lengths, masses, positions, velocities and lengths by type.
    if len(blocks) < 6 or rows < 0:
        raise damaged(file.path, "is truncated")
    length_bytes, position_bytes = blocks[1].size / rows, blocks[3].size / rows / 3
    n_types = blocks[5].size / max(blocks[1].size, 1)
    if length_bytes not in (4, 8) or position_bytes not in (4, 8) or n_types < 1 or n_types % 1:
        raise damaged(file.path, f"the header claims {rows:,} groups, which does not fit its blocks")
    lengths = file.column("FLTY", blocks[5].offset, f"i{length_bytes:.0f}", rows, int(n_types))
    positions = file.column("FPOS", blocks[3].offset, f"f{position_bytes:.0f}", rows, 3)
    return GroupPart(rows, total, max(1, n_parts), time, lengths, positions)
