"""Where tasks leave values for later ones: in memory, or in files of a command's private folder.

A file holds pickles whose arrays lie beside them as plain bytes. They are mapped rather than read, so a
task pays only for the columns that it uses.
"""

import fcntl
import mmap
import os
import pickle
import shutil
import tempfile
import threading
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Generic, TypeVar

from hbt_db.errors import HbtError

Value = TypeVar("Value")

_ALIGNMENT = 64
_LEAST_MAPPED = 1 << 20  # each map holds a file open, and a task may load thousands of small values
_NUMBER = 8  # bytes


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise HbtError(
            f"{folder}: cannot be used for scratch files ({error.strerror}); what was committed is safe.\n"
            "Make room there, or name another folder with --scratch. Any Dask workers must share it."
        ) from None


def _write(file: IO[bytes], value: Any, dumps: Callable[..., bytes]) -> None:
    """The arrays, then the pickle with their places, then its length."""
    start = file.tell()
    places = []

    def write_array(array: pickle.PickleBuffer) -> None:
        file.write(bytes((start - file.tell()) % _ALIGNMENT))
        places.append((file.tell() - start, file.write(array.raw())))

    header = pickle.dumps((dumps(value, protocol=5, buffer_callback=write_array), places))
    file.write(header + len(header).to_bytes(_NUMBER))


def _read(path: Path, start: int, stop: int) -> Any:
    with path.open("rb") as file:
        if stop - start < _LEAST_MAPPED:
            file.seek(start)
            content = memoryview(bytearray(file.read(stop - start)))
        else:
            skipped = start % mmap.ALLOCATIONGRANULARITY
            size, offset = stop - start + skipped, start - skipped
            content = memoryview(mmap.mmap(file.fileno(), size, access=mmap.ACCESS_COPY, offset=offset))
            content = content[skipped:]
    pickled, places = pickle.loads(content[-_NUMBER - int.from_bytes(content[-_NUMBER:]) : -_NUMBER])
    return pickle.loads(pickled, buffers=[content[at : at + size] for at, size in places])


@dataclass(frozen=True)
class Kept(Generic[Value]):
    """A handle on a value. One in a file is small, and may be sent to any worker."""

    value: Any  # or its file's name, and where in that it starts and stops
    shelf: "Shelf | None" = None

    def load(self) -> Value:
        """Changes to the value never reach a file."""
        if self.shelf is None or self.shelf.folder is None:
            return self.value
        name, start, stop = self.value
        with _explained(self.shelf.folder.parent):
            return _read(self.shelf.folder / name, start, stop)


class Shelf:
    """Keeps values. Its files go once the command holds neither the shelf nor a handle on any of them."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder

    def __reduce__(self) -> tuple[Any, ...]:
        return _shelf_in, (self.folder,)

    def keep(self, value: Value, dumps: Callable[..., bytes] = pickle.dumps) -> Kept[Value]:
        return self.keep_each([value], dumps)[0]

    def keep_each(
        self, values: Iterable[Value], dumps: Callable[..., bytes] = pickle.dumps
    ) -> list[Kept[Value]]:
        """In one file. Give a generator, so that only one of them is in memory at a time."""
        if self.folder is None:
            return [Kept(value) for value in values]
        name = os.urandom(8).hex()  # a task that was given up for lost must not overwrite its successor's
        kept: list[Kept[Value]] = []
        for value in values:
            with _explained(self.folder.parent), (self.folder / name).open("ab") as file:
                file.write(bytes(-file.tell() % _ALIGNMENT))
                start = file.tell()
                _write(file, value, dumps)
                kept.append(Kept((name, start, file.tell()), self))
            del value
        return kept


IN_MEMORY = Shelf()
_own_shelves: weakref.WeakValueDictionary[Path | None, Shelf] = weakref.WeakValueDictionary()


def _shelf_in(folder: Path | None) -> Shelf:
    """A handle that comes back from a worker finds the shelf that owns its file."""
    return _own_shelves.get(folder) or Shelf(folder)


def by_destination(dealt: Iterable[list[Kept[Value]]]) -> list[list[Kept[Value]]]:
    """From each task's piece for every partition, each partition's pieces."""
    return [list(pieces) for pieces in zip(*dealt, strict=True)]


class Scratch:
    """The folder is made when it is first needed, and locked while it is in use."""

    def __init__(self, parent: str | os.PathLike[str] | None, catalogue: Path) -> None:
        catalogue = Path(os.path.realpath(catalogue))
        self._parent = catalogue.parent if parent is None else Path(parent).expanduser().absolute()
        self._prefix = f".hbt-db-scratch-{zlib.crc32(os.fsencode(catalogue)):08x}-"
        self._folder: Path | None = None
        self._making = threading.Lock()
        for folder in self._parent.glob(f"{self._prefix}*"):  # of killed commands on this catalogue
            with suppress(OSError), (folder / "lock").open("ab") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(folder, ignore_errors=True)
        if parent is not None:
            self.shelf()  # so that a wrong name is refused now, and not hours later

    def shelf(self) -> Shelf:
        """A new one, on disk."""
        with self._making, _explained(self._parent):
            if self._folder is None:
                self._parent.mkdir(parents=True, exist_ok=True)
                self._folder = Path(tempfile.mkdtemp(prefix=self._prefix, dir=self._parent))
                self._lock = (self._folder / "lock").open("ab")
                with suppress(OSError):  # a file system without locks
                    fcntl.flock(self._lock, fcntl.LOCK_EX)
            folder = Path(tempfile.mkdtemp(prefix="", dir=self._folder))
        shelf = _own_shelves[folder] = Shelf(folder)
        weakref.finalize(shelf, shutil.rmtree, folder, ignore_errors=True)
        return shelf

    def close(self) -> None:
        if self._folder is not None:
            self._lock.close()
            shutil.rmtree(self._folder, ignore_errors=True)
