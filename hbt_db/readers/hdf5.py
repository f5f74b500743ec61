"""Reads HDF5 through h5py's low-level interface, which opens objects several times faster."""

import os
from pathlib import Path
from typing import Any, Self

import numpy as np
from h5py import h5a, h5d, h5f, h5g, h5s, h5t
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.readers.parts import DamagedFile, damaged

# h5py maps the library's failures onto all of these.
_FAILURES = (OSError, KeyError, ValueError, TypeError, RuntimeError)
_MAX_ATTRIBUTE_VALUES = 1 << 16


class Hdf5File:
    """An open file. Whatever is wrong with it comes out as `DamagedFile`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._id = h5f.open(os.fsencode(path), h5f.ACC_RDONLY)
        except _FAILURES as error:
            raise _cannot_open(path, error) from None
        self._objects: dict[str, Any] = {}
        self._attributes: list[Any] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        # Anything left open, such as by a traceback kept in a notebook, would keep the file locked.
        for opened in filter(None, [*self._attributes, *self._objects.values()]):
            opened._close()
        self._attributes.clear()
        self._objects.clear()
        self._id._close()

    def _object(self, name: str) -> Any:
        """A top-level group or a dataset within one; None if there is none."""
        if name not in self._objects:
            group, _, leaf = name.rpartition("/")
            parent = self._object(group) if group else self._id
            try:
                exists = parent is not None and parent.links.exists(leaf.encode())
                self._objects[name] = (h5d if group else h5g).open(parent, leaf.encode()) if exists else None
            except _FAILURES as error:
                raise damaged(self.path, f"{name} cannot be read ({error})") from None
        return self._objects[name]

    def _attribute(self, name: str, attribute: str) -> Any:
        self._attributes.append(h5a.open(self._objects[name], attribute.encode()))
        return self._attributes[-1]

    def has(self, name: str, attribute: str | None = None) -> bool:
        holder = self._object(name)
        try:
            return holder is not None and (attribute is None or h5a.exists(holder, attribute.encode()))
        except _FAILURES as error:
            raise damaged(self.path, f"the attributes of {name} cannot be read ({error})") from None

    def numbers(self, name: str, attribute: str) -> list[float] | None:
        """An attribute's values, be it a scalar, an array or a number written as text."""
        if not self.has(name, attribute):
            return None
        try:
            stored = self._attribute(name, attribute)
            size = stored.get_space().get_simple_extent_npoints()
            if not 0 < size <= _MAX_ATTRIBUTE_VALUES:
                raise ValueError
            values = np.empty(size)
            try:
                stored.read(values, mtype=h5t.NATIVE_DOUBLE)
            except _FAILURES:
                return [float(self.text(name, attribute) or "")]
        except _FAILURES:
            raise damaged(self.path, f"{name}/{attribute} is not a number") from None
        return values.tolist()

    def number(self, name: str, attribute: str) -> float | None:
        values = self.numbers(name, attribute)
        return values[0] if values else None

    def required(self, name: str, attribute: str) -> list[float]:
        if (values := self.numbers(name, attribute)) is None:
            raise damaged(self.path, f"{name}/{attribute} is missing")
        return values

    def text(self, name: str, attribute: str) -> str | None:
        if not self.has(name, attribute):
            return None
        try:
            stored = self._attribute(name, attribute)
            values = np.empty(stored.shape, stored.dtype)
            stored.read(values, mtype=h5t.py_create(stored.dtype))
            value = values.flat[0]
        except (*_FAILURES, IndexError):
            raise damaged(self.path, f"{name}/{attribute} cannot be read") from None
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()

    def names(self, group: str) -> list[str]:
        """The datasets in a top-level group."""
        holder = self._object(group)
        names = [] if holder is None else list(holder)
        return [name.decode() for name in names if h5g.get_objinfo(holder, name).type == h5g.DATASET]

    def column(self, name: str) -> "Hdf5Column":
        """The dataset "Group/Name"."""
        if (dataset := self._object(name)) is None:
            raise damaged(self.path, f"the dataset {name} is missing")
        try:
            return Hdf5Column(self.path, name, dataset)
        except _FAILURES as error:
            raise damaged(self.path, f"{name} cannot be read ({error})") from None


class Hdf5Column:
    def __init__(self, path: Path, name: str, dataset: Any) -> None:
        self.path, self.name, self._dataset = path, name, dataset
        self._space = dataset.get_space()
        self.shape: tuple[int, ...] = self._space.shape or ()
        self.dtype: np.dtype[Any] = dataset.dtype.newbyteorder("=")
        self.chunk_rows = 1
        if self.dtype.kind not in "iuf" or not self.shape:
            raise ValueError("not an array of numbers")
        # HDF5 makes up zeros, with no error, for data that was never written.
        if dataset.get_offset() is None and all(self.shape):
            self._require_data()

    def _require_data(self) -> None:
        layout = self._dataset.get_create_plist()
        if layout.get_layout() == h5d.VIRTUAL:
            for index in range(layout.get_virtual_count()):
                source = self.path.parent / layout.get_virtual_filename(index)
                if source != self.path.parent:
                    with Hdf5File(source) as file:
                        file.column(layout.get_virtual_dsetname(index).lstrip("/"))
            return
        written = self._dataset.get_storage_size() > 0
        if written and layout.get_layout() == h5d.CHUNKED:
            self.chunk_rows = layout.get_chunk()[0]
            per_axis = (-(-size // chunk) for size, chunk in zip(self.shape, layout.get_chunk(), strict=True))
            written = self._dataset.get_num_chunks() >= np.prod(list(per_axis), dtype=float)
        if not written:
            raise damaged(self.path, f"{self.name} claims {self.shape[0]:,} rows, but not all were written")

    def read_into(self, out: NDArray[Any], start: int) -> None:
        try:
            self._space.select_hyperslab((start,) + (0,) * (out.ndim - 1), out.shape)
            self._dataset.read(h5s.create_simple(out.shape), self._space, out)
        except _FAILURES as error:
            raise damaged(self.path, f"{self.name} cannot be read ({error})") from None


def _cannot_open(path: Path, error: Exception) -> HbtError:
    if isinstance(error, FileNotFoundError):
        return damaged(path, "not found")
    if isinstance(error, PermissionError):
        return DamagedFile(f"{path}: permission denied.\nMake the file readable, then repeat the command.")
    if "lock" in str(error).replace("block", "") or "already open" in str(error):
        return DamagedFile(f"{path}: another program has it open for writing.\nRepeat when that is done.")
    if "truncated" in str(error):
        return damaged(path, "is truncated")
    return damaged(path, "is empty, truncated or not an HDF5 file")


def is_hdf5(path: Path) -> bool:
    if path.suffix in (".hdf5", ".h5"):
        return True
    try:
        with path.open("rb") as file:
            return file.read(4) == b"\x89HDF"
    except OSError:
        return False
