"""A finder's HDF5 files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hbt_db.compare.finders.base import Columns
from hbt_db.errors import HbtError
from hbt_db.snapshots.hdf5 import open_hdf5

_ROWS_AT_ONCE = 250_000


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    try:
        with open_hdf5(path) as file:
            yield file
    except (OSError, KeyError, IndexError) as error:
        raise HbtError(f"{path}: cannot be read ({error}).\nCopy the file again.") from error


def attributes(group: h5py.Group) -> Mapping[str, Any]:
    """Those that are one value, however it is stored."""
    return {name: np.ravel(value)[0].item() for name, value in group.attrs.items() if _is_number(value)}


def _is_number(value: Any) -> bool:
    return np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf"


def blocks(table: h5py.Group | h5py.Dataset, needed: tuple[str, ...]) -> Iterator[Columns]:
    """All columns of a table, which is a compound dataset or a group of datasets; at least one block."""
    if isinstance(table, h5py.Group):
        lengths = {name: len(item) for name, item in table.items() if getattr(item, "ndim", 0)}
    else:
        lengths = dict.fromkeys(table.dtype.names or (), len(table))
    if absent := [name for name in needed if name not in lengths]:
        raise HbtError(
            f"{table.file.filename}: has no {', '.join(absent)}.\nName the finder's own output, whole."
        )
    count = lengths[needed[0]]
    if uneven := [name for name in needed if lengths[name] != count]:
        raise HbtError(
            f"{table.file.filename}: {uneven[0]} and {needed[0]} differ in length.\nCopy the file again."
        )
    names = [name for name, length in lengths.items() if length == count]
    for start in range(0, max(count, 1), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        if isinstance(table, h5py.Group):
            yield {name: table[name][rows] for name in names}
        else:
            records = table[rows]
            yield {name: records[name] for name in names}
