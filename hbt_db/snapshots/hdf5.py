"""Opens HDF5 files, and turns each of their faults into one message."""

import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hbt_db.snapshots.hdf5_columns import FAILURES, dataset_column, raw_type, reading
from hbt_db.snapshots.parts import Column, DamagedFile, cannot_open, damaged
from hbt_db.snapshots.records import BinaryFile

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
    raise damaged(path, "is truncated, or not an HDF5 file")


def is_hdf5(path: Path) -> bool:
    try:
        return path.suffix in (".hdf5", ".h5") or h5py.is_hdf5(path)
    except OSError as error:
        raise cannot_open(path, error) from None


class Hdf5File(AbstractContextManager["Hdf5File"]):
    """An open file, whose objects are named as "Group" or "Group/Dataset"."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = open_hdf5(path)
        self._bytes = BinaryFile(path)
        # Each is looked up once, since h5py takes long over it.
        self._objects: dict[str, Any] = {"": self._file}
        self._exists: dict[str, bool] = {}
        self._attributes: dict[tuple[str, str], list[Any] | None] = {}

    def __exit__(self, *_: object) -> None:
        self._objects.clear()
        self._file.close()
        self._bytes.close()

    def _object(self, name: str) -> Any:
        """None if there is none."""
        if name not in self._objects:
            self._objects[name] = self._open(name) if self.has(name) else None
        return self._objects[name]

    def _open(self, name: str) -> Any:
        with reading(self.path, name):
            try:
                return self._file[name]
            except KeyError:
                if isinstance(link := self._file.get(name, getlink=True), h5py.ExternalLink):
                    open_hdf5(self._locate(link.filename)).close()  # says what is wrong with that file
                raise

    def has(self, name: str, attribute: str | None = None) -> bool:
        """A dataset is not opened for this: HDF5 refuses SWIFT's narrowest floats."""
        if attribute is not None:
            return self._values(name, attribute) is not None
        if name not in self._exists:
            group, _, leaf = name.rpartition("/")
            with reading(self.path, name):
                self._exists[name] = isinstance(parent := self._object(group), h5py.Group) and leaf in parent
        return self._exists[name]

    def attribute_names(self, name: str) -> set[str]:
        with reading(self.path, name):
            return set(self._object(name).attrs if self.has(name) else ())

    def _values(self, name: str, attribute: str) -> list[Any] | None:
        if (name, attribute) not in self._attributes and (holder := self._object(name)) is not None:
            with reading(self.path, f"{name}/{attribute}"):
                exists = h5py.h5a.exists(holder.id, attribute.encode())
                values = np.ravel(holder.attrs[attribute]).tolist() if exists else None
            self._attributes[name, attribute] = values
        return self._attributes.get((name, attribute))

    def numbers(self, name: str, attribute: str) -> list[float]:
        """An attribute's values, be it a scalar, an array or a number written as text. Empty if absent."""
        try:
            return [float(value) for value in self._values(name, attribute) or ()]
        except (ValueError, TypeError):
            raise damaged(self.path, f"{name}/{attribute} is not a number") from None

    def number(self, name: str, attribute: str, default: Any = None) -> Any:
        return next(iter(self.numbers(name, attribute)), default)

    def required(self, name: str, attribute: str) -> float:
        if (value := self.number(name, attribute)) is None:
            raise damaged(self.path, f"{name}/{attribute} is missing")
        return value

    def text(self, name: str, attribute: str) -> str:
        value = next(iter(self._values(name, attribute) or ()), "")
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()

    def names(self, group: str) -> list[str]:
        """The datasets in a group or below it."""
        links: list[str] = []
        if self.has(group):
            with reading(self.path, group):
                self._object(group).visit_links(links.append)
        groups = {name.rpartition("/")[0] for name in links}
        return [name for name in links if name not in groups]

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

    def find(self, name: str) -> Column | None:
        return self.column(name) if self.has(name) else None

    def column(self, name: str) -> Column:
        """h5py lets one thread read at a time, so a plain dataset is read past it."""
        if not isinstance(dataset := self._object(name), h5py.Dataset):
            raise damaged(self.path, f"the dataset {name} is missing")
        with reading(self.path, name):
            file, offset, stored_type = self._file, dataset.id.get_offset(), raw_type(dataset)
            if offset is None and dataset.size:
                self._require_written(name, dataset)
            # A file that this process is also writing may differ from its bytes on disk.
            elif offset and stored_type and file.mode == "r" and dataset.id.fileno == file.id.fileno:
                return self._bytes.column(name, offset, stored_type, *dataset.shape)
            return dataset_column(self.path, name, dataset, stored_type)

    def _require_written(self, name: str, dataset: h5py.Dataset) -> None:
        """HDF5 makes up zeros, with no error, for data that is not there."""
        for path, mapped in self.sources(name):
            with Hdf5File(path) as source:
                source.column(mapped)
        if dataset.chunks:
            is_written = (
                dataset.id.get_num_chunks() >= np.ceil(np.divide(dataset.shape, dataset.chunks)).prod()
            )
        else:
            is_written = dataset.is_virtual or dataset.id.get_storage_size() > 0
        if not is_written:
            raise damaged(self.path, f"{name} claims {len(dataset):,} rows, but not all were written")
