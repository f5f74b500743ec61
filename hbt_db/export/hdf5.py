"""Writing HDF5 files a batch at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hbt_db.export.forests import Array


@contextmanager
def new_file(folder: Path, number: int) -> Iterator[h5py.File]:
    # Through a Python file, a full disk is an ordinary OSError, and no file lock is needed.
    with (folder / f"trees.{number}.hdf5").open("w+b") as stream, h5py.File(stream, "w") as file:
        yield file


def describe(file: h5py.File, name: str, **attributes: Any) -> h5py.Group:
    """A group with attributes. Plain integers become i4, and text has a fixed length."""
    group = file.require_group(name)
    for key, value in attributes.items():
        if isinstance(value, str):
            group.attrs[key] = np.bytes_(value)
        elif value is not None:
            group.attrs[key] = np.int32(value) if isinstance(value, int) else value
    return group


def put(group: h5py.Group, fields: dict[str, Array], start: int, length: int) -> None:
    """Store rows from `start` on, in datasets that will have `length` rows."""
    for name, values in fields.items():
        dataset = group.require_dataset(name, (length, *values.shape[1:]), values.dtype)
        dataset[start : start + len(values)] = values
