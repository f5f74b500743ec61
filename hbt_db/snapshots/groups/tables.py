"""The fof_tab and fof_subhalo_tab catalogues of GADGET-4 and AREPO, in HDF5 or GADGET-4's binary form."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from hbt_db.snapshots.files import Output, Series, find_outputs, require_same_time
from hbt_db.snapshots.hdf5 import Hdf5File
from hbt_db.snapshots.parts import Column, checked_counts, damaged
from hbt_db.snapshots.records import BinaryFile, detect_framing, records

Table = Literal["Group", "Subhalo"]
# In order of preference.
TABLE_NAMES = (
    ("fof_subhalo_tab", ".hdf5"),
    ("fof_tab", ".hdf5"),
    ("groups", ".hdf5"),
    ("fof_subhalo_tab", ""),
    ("fof_tab", ""),
)
MEMBER_IDS = "IDs/ID"  # if a catalogue has it, it names the members, instead of the snapshot's order
_COUNT_NAMES = {"Group": ("Ngroups",), "Subhalo": ("Nsubhalos", "Nsubgroups")}
_BINARY_HEADER_BYTES = 80


@dataclass(frozen=True)
class TablePart:
    """One open file of a catalogue."""

    path: Path
    rows: int
    total: int | None
    n_parts: int
    time: float | None
    find: Callable[[str], Column | None]  # by a name such as "Group/GroupPos"

    def column(self, name: str) -> Column:
        if (column := self.find(name)) is None:
            raise damaged(self.path, f"the dataset {name} is missing")
        if column.shape[0] != self.rows:
            raise damaged(self.path, f"{name} does not have the {self.rows:,} rows that the header claims")
        return column


@contextmanager
def open_table_part(path: Path, table: Table = "Group") -> Iterator[TablePart]:
    with Hdf5File(path) if path.suffix == ".hdf5" else BinaryFile(path) as file:
        yield _hdf5_part(file, table) if isinstance(file, Hdf5File) else _binary_part(file)


def _hdf5_part(file: Hdf5File, table: Table) -> TablePart:
    def count(*names: str) -> int | None:
        values = [value for name in names for value in file.numbers("Header", name)]
        return checked_counts(file.path, f"Header/{names[0]}", values)[0] if values else None

    rows, total = (count(*(f"{name}_{of}" for name in _COUNT_NAMES[table])) for of in ("ThisFile", "Total"))
    if rows is None:
        raise damaged(file.path, f"Header/{_COUNT_NAMES[table][0]}_ThisFile is missing")
    return TablePart(file.path, rows, total, count("NumFiles") or 1, file.number("Header", "Time"), file.find)


def _binary_part(file: BinaryFile) -> TablePart:
    framing = detect_framing(file, (_BINARY_HEADER_BYTES,))
    # The header is followed by lengths, masses, positions, velocities and lengths by type.
    blocks = list(islice(records(file, labelled=framing == 2), 6)) if framing else []
    if not blocks or blocks[0].size != _BINARY_HEADER_BYTES:
        raise damaged(file.path, "is not a GADGET-4 group catalogue")
    rows, total, n_parts, time = file.unpack("Q16xq16xi4xd", blocks[0].offset)
    columns = {}
    if rows:
        if len(blocks) < 6:
            raise damaged(file.path, "is truncated")
        length_bytes, position_bytes = blocks[1].size / rows, blocks[3].size / rows / 3
        n_types = blocks[5].size / max(blocks[1].size, 1)
        if length_bytes not in (4, 8) or position_bytes not in (4, 8) or n_types < 1 or n_types % 1:
            raise damaged(file.path, f"the header claims {rows:,} groups, which does not fit its blocks")
        lengths = file.column("FLTY", blocks[5].offset, f"i{length_bytes:.0f}", rows, int(n_types))
        centres = file.column("FPOS", blocks[3].offset, f"f{position_bytes:.0f}", rows, 3)
        columns = {"Group/GroupLenType": lengths, "Group/GroupPos": centres}
    return TablePart(file.path, rows, total, max(1, n_parts), time, columns.get)


def table_parts(output: Output, table: Table = "Group") -> Generator[TablePart, None, None]:
    """Each is open until the next is asked for. They are checked against the first one's header."""
    with open_table_part(output.first, table) as first:
        paths, count = output.paths(first.n_parts), first.rows
        yield first
    for path in paths[1:]:
        with open_table_part(path, table) as part:
            require_same_time(path, part.time, first.time)
            count += part.rows
            yield part
    if first.total not in (None, count):
        raise damaged(
            first.path, f"the header claims {first.total:,} rows in all, but the parts hold {count:,}"
        )


def member_id_columns(output: Output) -> Generator[Column, None, None]:
    """Each is open until the next is asked for."""
    yield from filter(None, (part.find(MEMBER_IDS) for part in table_parts(output)))


@dataclass(frozen=True)
class GroupTable:
    """Some columns of a catalogue, its parts joined, in the file's own units."""

    paths: list[Path]
    count: int
    columns: dict[str, NDArray[Any]]  # empty if there are no rows
    lists_members: bool


def find_tables(folder: Path) -> Series:
    """The catalogue of each snapshot number; one with subhaloes if there is a choice."""
    outputs = find_outputs(folder)
    return {number: each for name in reversed(TABLE_NAMES) for number, each in outputs.get(name, {}).items()}


def read_table(
    output: Output, table: Table, names: Sequence[str], optional: Sequence[str] = ()
) -> GroupTable:
    """Datasets of "Group" or "Subhalo" from all parts of an HDF5 catalogue."""
    pieces: dict[str, list[NDArray[Any]]] = {name: [] for name in (*names, *optional)}
    paths, count, lists_members = [], 0, False
    with closing(table_parts(output, table)) as parts:
        for part in parts:
            paths.append(part.path)
            count += part.rows
            lists_members |= part.find(MEMBER_IDS) is not None
            for name in pieces if part.rows else ():
                if name in names or part.find(f"{table}/{name}"):
                    pieces[name].append(part.column(f"{table}/{name}").read())
    columns = {}
    for name, arrays in pieces.items():
        if len({array.shape[1:] for array in arrays}) > 1:
            raise damaged(output.first, f"the parts disagree on the shape of {name}")
        if count and sum(map(len, arrays)) == count:
            columns[name] = np.concatenate(arrays)
    return GroupTable(paths, count, columns, lists_members)
