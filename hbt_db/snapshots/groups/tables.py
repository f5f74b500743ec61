"""One file of a group catalogue, in any form. Its arrays go by the names that they have in HDF5."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import Literal

import numpy as np

from hbt_db.compute.arrays import Array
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
LIST_NAMES = ("group_tab", "subhalo_tab")  # of GADGET-3, whose members are in group_ids or subhalo_ids
LENGTHS, CENTRES = "Group/GroupLenType", "Group/GroupPos"
MEMBER_IDS = "IDs/ID"  # if a catalogue has it, it names the members, instead of the snapshot's order
_COUNT_NAMES = {"Group": ("Ngroups",), "Subhalo": ("Nsubhalos", "Nsubgroups")}
_GADGET_4, _GADGET_3, _L_GADGET_2 = 80, 24, 16  # the bytes of their binary headers
_MILLENNIUM_ID_BITS = 34


@dataclass(frozen=True)
class TablePart:
    path: Path
    rows: int
    total: int | None
    n_parts: int
    time: float | None
    find: Callable[[str], Column | None]
    names: Callable[[str], list[str]] = lambda table: []  # only HDF5's have any
    id_bits: int = 64  # above which there may be a hash key

    def column(self, name: str) -> Column:
        if (column := self.find(name)) is None:
            raise damaged(self.path, f"the dataset {name} is missing")
        if column.shape[0] != self.rows:
            raise damaged(self.path, f"{name} does not have the {self.rows:,} rows that the header claims")
        return column


@contextmanager
def open_table_part(path: Path, table: Table = "Group") -> Iterator[TablePart]:
    with Hdf5File(path) if path.suffix == ".hdf5" else BinaryFile(path) as file:
        if isinstance(file, Hdf5File):
            yield _hdf5_part(file, table)
        elif path.name.startswith(LIST_NAMES):
            with BinaryFile(path.with_name(path.name.replace("_tab_", "_ids_"))) as ids:
                yield _listing_part(file, ids)
        else:
            yield _gadget4_part(file)


def _hdf5_part(file: Hdf5File, table: Table) -> TablePart:
    def count(*names: str) -> int | None:
        values = [value for name in names for value in file.numbers("Header", name)]
        return checked_counts(file.path, f"Header/{names[0]}", values)[0] if values else None

    rows, total = (count(*(f"{name}_{of}" for name in _COUNT_NAMES[table])) for of in ("ThisFile", "Total"))
    if rows is None:
        raise damaged(file.path, f"Header/{_COUNT_NAMES[table][0]}_ThisFile is missing")
    time = file.number("Header", "Time")
    return TablePart(file.path, rows, total, count("NumFiles") or 1, time, file.find, file.names)


def _gadget4_part(file: BinaryFile) -> TablePart:
    framing = detect_framing(file, (_GADGET_4,))
    # The header is followed by lengths, masses, positions, velocities and lengths by type.
    blocks = list(islice(records(file, labelled=framing == 2), 6)) if framing else []
    if not blocks or blocks[0].size != _GADGET_4:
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
        columns[LENGTHS] = file.column("FLTY", blocks[5].offset, f"i{length_bytes:.0f}", rows, int(n_types))
        columns[CENTRES] = file.column("FPOS", blocks[3].offset, f"f{position_bytes:.0f}", rows, 3)
    return TablePart(file.path, rows, total, max(1, n_parts), time, columns.get)


def _list_header(file: BinaryFile, size: int) -> tuple[int, int, int, int]:
    """Its groups, those in all parts, its IDs, and the number of parts."""
    if size == _GADGET_3:
        return file.unpack("III8xi", 0)
    rows, n_ids, total, n_parts = file.unpack("IIIi", 0)
    return rows, total, n_ids, n_parts


def _listing_part(file: BinaryFile, ids: BinaryFile) -> TablePart:
    """Of GADGET-3 or L-GADGET-2, in the form and byte order that account for the size of the file of IDs."""
    for size, ids.order in product([size for size in (_GADGET_3, _L_GADGET_2) if size <= ids.size], "<>"):
        _, _, n_ids, n_parts = _list_header(ids, size)
        # GADGET-3 adds the part's place in the whole list, though not always to an empty part.
        start = min(size + 4 * (size == _GADGET_3), ids.size)
        if 0 < n_parts < 1 << 16 and ids.size - start in (4 * n_ids, 8 * n_ids):
            break
    else:
        raise damaged(ids.path, "is truncated, or not a GADGET-3 group file")
    columns = {MEMBER_IDS: ids.column("IDs", start, "u8" if ids.size - start > 4 * n_ids else "u4", n_ids)}
    file.order = ids.order
    rows, total, _, _ = _list_header(file, size)
    # SUBFIND's tables count their subhaloes before the groups' lengths begin.
    start = size + 8 * file.path.name.startswith("subhalo_tab")
    lengths, offsets = file.column("the groups", start, "i4", 2, rows).read()
    # Offsets wrap around in large runs and may restart in each part, but step by the lengths.
    if size == _GADGET_3 and not np.array_equal(np.diff(offsets), lengths[:-1]):
        raise damaged(file.path, "its group lengths and offsets disagree")
    columns[LENGTHS] = file.column("the groups", start, "i4", rows, 1)  # of all types together
    id_bits = _MILLENNIUM_ID_BITS if size == _L_GADGET_2 else 64
    return TablePart(file.path, rows, total, n_parts, None, columns.get, id_bits=id_bits)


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
        raise damaged(first.path, f"claims {first.total:,} rows in all, but the parts hold {count:,}")


def member_id_columns(output: Output) -> Generator[Column, None, None]:
    """Each is open until the next is asked for."""
    yield from filter(None, (part.find(MEMBER_IDS) for part in table_parts(output)))


def find_tables(folder: Path) -> Series:
    """The catalogue of each snapshot number; one with subhaloes if there is a choice."""
    outputs = find_outputs(folder)
    return {number: each for name in reversed(TABLE_NAMES) for number, each in outputs.get(name, {}).items()}


def read_table(
    output: Output, table: Table, needed: Sequence[str], optional: Sequence[str] | None = ()
) -> dict[str, Array]:
    """Datasets from all parts of an HDF5 catalogue, or nothing if it has no rows. None stands for all."""
    pieces, count = defaultdict(list), 0
    with closing(table_parts(output, table)) as parts:
        for part in (part for part in parts if part.rows):
            count += part.rows
            offered = part.names(table) if optional is None else optional
            for name in dict.fromkeys([*needed, *offered]):
                if name in needed or part.find(f"{table}/{name}"):
                    pieces[name].append(part.column(f"{table}/{name}").read())
    for name, arrays in pieces.items():
        if len({array.shape[1:] for array in arrays}) > 1:
            raise damaged(output.first, f"the parts disagree on the shape of {name}")
    return {name: np.concatenate(each) for name, each in pieces.items() if sum(map(len, each)) == count}
