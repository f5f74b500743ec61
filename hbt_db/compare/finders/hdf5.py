"""A finder's HDF5 files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hbt_db.compare.finders.base import ROWS_AT_ONCE, Columns
from hbt_db.errors import HbtError
from hbt_db.snapshots.hdf5 import open_hdf5


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    try:
        with open_hdf5(path) as file:
            yield file
    except (OSError, KeyError, IndexError) as error:
        raise HbtError(f"{path}: cannot be read ({error}).\nName a finder's own output, whole.") from error


def is_file_with(path: Path, name: str) -> bool:
    if path.suffix != ".hdf5":
        return False
    with opened(path) as file:
        return name in file


def attributes(group: h5py.Group) -> dict[str, Any]:
    """Those that are one number, however it is stored."""
    stored = {name: np.ravel(value) for name, value in group.attrs.items()}
    return {name: each.item() for name, each in stored.items() if each.size == 1 and each.dtype.kind in "iuf"}


def blocks(table: h5py.Group | h5py.Dataset, needed: tuple[str, ...]) -> Iterator[Columns]:
    """All columns of a table, which is a compound dataset or a group of datasets; at least one block."""
    if is_group := isinstance(table, h5py.Group):
        lengths = {name: len(item) for name, item in table.items() if getattr(item, "ndim", 0)}
    else:
        lengths = dict.fromkeys(table.dtype.names or (), len(table))
    count = lengths.get(needed[0], 0)
    names = [name for name, length in lengths.items() if length == count]
    if absent := ", ".join(name for name in needed if name not in names):
        raise HbtError(f"{table.file.filename}: has no {absent} for each row.\nName the finder's own output.")
    for start in range(0, max(count, 1), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        block = {name: table[name][rows] for name in names} if is_group else table[rows]
        yield {name: block[name] for name in names}
