"""Opens HDF5 files, and turns each of their faults into one message."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from hbt_db.errors import HbtError
from hbt_db.snapshots.hdf5_columns import FAILURES, DeflatedColumn, LibraryColumn, filters_of
from hbt_db.snapshots.parts import Column, DamagedFile, cannot_open, damaged
from hbt_db.snapshots.records import BinaryFile

_MAX_ATTRIBUTE_VALUES = 1 << 16
# Many cluster file systems have no locks. But if this process already has the file open, HDF5 insists on
# the choice that was made then.
_LOCKING_CHOICES = (False, None, True, "best-effort")


def open_hdf5(path: Path) -> h5py.File:
    """For reading, without a lock, and whether or not the user has it open too."""
    for locking in _LOCKING_CHOICES:
        try:
            return h5py.File(path, "r", locking=locking)
        except FAILURES as error:
            failure = error
        if "don't match" not in str(failure):
            break
    if isinstance(failure, OSError) and failure.errno:
        raise cannot_open(path, OSError(failure.errno, os.strerror(failure.errno)))
    if "already open" in str(failure):
        raise DamagedFile(f"{path}: another program has it open for writing.\nRepeat when that is done.")
    if "truncated" in str(failure):
        raise damaged(path, "is truncated")
    raise damaged(path, "is empty, truncated or not an HDF5 file")


def is_hdf5(path: Path) -> bool:
    try:
        return path.suffix in (".hdf5", ".h5") or h5py.is_hdf5(path)
    except OSError as error:
        raise cannot_open(path, error) from None


class Hdf5File:
    """An open file, whose objects are named as "Group" or "Group/Dataset"."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = open_hdf5(path)
        self._objects: dict[str, Any] = {}
        self._attributes: dict[tuple[str, str], list[Any]] = {}
        self._columns: dict[str, Column] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._objects.clear()
        self._columns.clear()
        self._file.close()
        if "_bytes" in vars(self):
            self._bytes.close()

    @cached_property
    def _bytes(self) -> BinaryFile:
        return BinaryFile(self.path)

    def _object(self, name: str) -> Any:
        """None if there is none."""
        if name not in self._objects:
            group, _, leaf = name.rpartition("/")
            parent = self._object(group) if group else self._file
            try:
                exists = isinstance(parent, h5py.Group) and leaf in parent
                self._objects[name] = self._open(parent, leaf) if exists else None
            except FAILURES as error:
                raise damaged(self.path, f"{name} cannot be read ({error})") from None
        return self._objects[name]

    def _open(self, parent: h5py.Group, name: str) -> Any:
        try:
            return parent[name]
        except KeyError:
            if isinstance(link := parent.get(name, getlink=True), h5py.ExternalLink):
                open_hdf5(self._locate(link.filename)).close()  # says what is wrong with that file
            raise

    def has(self, name: str, attribute: str | None = None) -> bool:
        holder = self._object(name)
        try:
            return holder is not None and (attribute is None or attribute in holder.attrs)
        except FAILURES as error:
            raise damaged(self.path, f"the attributes of {name} cannot be read ({error})") from None

    def _values(self, name: str, attribute: str) -> list[Any] | None:
        """Each is read once, since h5py takes long over it."""
        if (name, attribute) not in self._attributes and self.has(name, attribute):
            try:
                stored = np.ravel(self._object(name).attrs[attribute])
            except FAILURES:
                raise damaged(self.path, f"{name}/{attribute} cannot be read") from None
            self._attributes[name, attribute] = stored[:_MAX_ATTRIBUTE_VALUES].tolist()
        return self._attributes.get((name, attribute))

    def numbers(self, name: str, attribute: str) -> list[float] | None:
        """An attribute's values, be it a scalar, an array or a number written as text."""
        values = self._values(name, attribute)
        try:
            return [float(value) for value in values] if values else None
        except (ValueError, TypeError):
            raise damaged(self.path, f"{name}/{attribute} is not a number") from None

    def number(self, name: str, attribute: str) -> float | None:
        values = self.numbers(name, attribute)
        return values[0] if values else None

    def required(self, name: str, attribute: str) -> list[float]:
        if (values := self.numbers(name, attribute)) is None:
            raise damaged(self.path, f"{name}/{attribute} is missing")
        return values

    def text(self, name: str, attribute: str) -> str | None:
        if not (values := self._values(name, attribute)):
            return None
        return (
            values[0].decode(errors="replace") if isinstance(values[0], bytes) else str(values[0])
        ).strip()

    def names(self, group: str) -> list[str]:
        """The datasets in a group, and in the groups within it."""
        names = []
        for name in self._object(group) or ():
            if self._is_group(f"{group}/{name}"):
                names += [f"{name}/{inner}" for inner in self.names(f"{group}/{name}")]
            else:
                names.append(name)
        return names

    def _is_group(self, name: str) -> bool:
        try:
            return isinstance(self._object(name), h5py.Group)
        except DamagedFile:  # which matters only if it is read. HDF5 will not open SWIFT's narrowest floats
            return False

    def sources(self, name: str) -> list[tuple[Path, str]]:
        """The datasets in other files that a virtual dataset maps."""
        dataset = self._object(name)
        mapped = dataset.virtual_sources() if dataset.is_virtual else []
        return [(self._locate(each.file_name), each.dset_name) for each in mapped if each.file_name != "."]

    def _locate(self, name: str) -> Path:
        """Where HDF5 looks for a file that this one names: beside it, or beside what it is a link to."""
        folders = (self.path.parent, self.path.resolve().parent)
        names = (name, Path(name).name) if Path(name).is_absolute() else (name,)
        places = [folder / each for each in names for folder in folders]
        return next((place for place in places if place.exists()), folders[1] / name)

    def column(self, name: str) -> Column:
        if name not in self._columns:
            if not isinstance(dataset := self._object(name), h5py.Dataset):
                raise damaged(self.path, f"the dataset {name} is missing")
            try:
                self._columns[name] = self._fastest_column(name, dataset)
            except FAILURES as error:
                raise damaged(self.path, f"{name} cannot be read ({error})") from None
        return self._columns[name]

    def _fastest_column(self, name: str, dataset: h5py.Dataset) -> Column:
        """h5py lets one thread read at a time, so the common layouts are read past it."""
        column = LibraryColumn(self.path, name, dataset)
        offset = dataset.id.get_offset()
        if offset is None and all(column.shape):
            self._require_written(column, dataset)
        # A file that this process is also writing may differ from its bytes on disk.
        is_on_disk = self._file.mode == "r" and dataset.id.fileno == self._file.id.fileno
        if is_on_disk and offset is not None and column.stored_type:
            return self._bytes.column(name, offset, column.stored_type, *column.shape)
        filters = filters_of(dataset)
        self._require_filters(name, filters)
        if DeflatedColumn.can_read(column, filters):
            return DeflatedColumn(column, filters)
        return column

    def _require_written(self, column: LibraryColumn, dataset: h5py.Dataset) -> None:
        """HDF5 makes up zeros, with no error, for data that is not there."""
        if dataset.is_virtual:
            for path, name in self.sources(column.name):
                with Hdf5File(path) as source:
                    source.column(name.lstrip("/"))
            return
        is_written = dataset.id.get_storage_size() > 0
        if is_written and dataset.chunks:
            is_written = (
                dataset.id.get_num_chunks() >= np.ceil(np.divide(column.shape, dataset.chunks)).prod()
            )
        if not is_written:
            cause = f"{column.name} claims {column.shape[0]:,} rows, but not all were written"
            raise damaged(self.path, cause)

    def _require_filters(self, name: str, filters: tuple[int, ...]) -> None:
        if all(map(h5py.h5z.filter_avail, filters)):
            return
        import hdf5plugin  # noqa: F401  (registers Blosc, Zstandard and others)

        if lacking := [str(code) for code in filters if not h5py.h5z.filter_avail(code)]:
            raise HbtError(
                f"{self.path}: {name} is compressed by HDF5 filter {', '.join(lacking)}, "
                "which neither h5py nor hdf5plugin has.\nInstall it, and set HDF5_PLUGIN_PATH to its folder."
            )
