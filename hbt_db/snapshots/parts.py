"""What a format has to supply: for each file of a snapshot, a header and columns of particles."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.snapshots.facts import Facts

MAX_TYPES = 256
MAX_PARTS = 1_000_000
Field = Literal[
    "ids",
    "positions",
    "velocities",
    "masses",  # for types that the mass table leaves at 0
    "thermal_energies",
    "groups",  # if `Facts.labels` says so
    "child_numbers",  # tell apart the fragments of a split particle, which share its ID
    "wind_marks",  # of type 4: positive for stars, and else the particle is gas in a wind
]


class DamagedFile(HbtError):
    """A file is missing, cut short or inconsistent: what a simulation leaves while it is still writing."""


class NotASnapshot(DamagedFile):
    def __init__(self, path: object, cause: str = "") -> None:
        super().__init__(path, cause)

    def __str__(self) -> str:
        return (
            f"{self.args[0]}: is not a snapshot in a known format: {self.args[1]}.\n"
            "If it is another code's, pass its arrays to Snapshot.from_arrays."
        )


def damaged(path: object, cause: str) -> DamagedFile:
    return DamagedFile(f"{path}: {cause}.\nRestore the file from a good copy, then repeat the command.")


def cannot_open(path: Path, error: OSError) -> DamagedFile:
    """For a failure of the file system, which says nothing against the file."""
    if not isinstance(error, FileNotFoundError):
        return DamagedFile(f"{path}: cannot be opened ({error.strerror}).\nMake it readable, then repeat.")
    cause = f"is a link to {path.readlink()}, which is not found" if path.is_symlink() else "not found"
    return DamagedFile(f"{path}: {cause}.\nCopy the file there, then repeat the command.")


def read_text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise cannot_open(path, error) from None


@dataclass(frozen=True)
class Contents:
    """What the header of one file says it holds. The tuples are indexed by particle type."""

    counts: tuple[int, ...]
    totals: tuple[int, ...]  # in all parts; only the low 32 bits can be trusted
    mass_table: tuple[float, ...]  # 0 where each particle has its own
    n_parts: int
    time: float  # the scale factor, if the run expands
    not_matter: frozenset[int] = frozenset()  # types that are never traced, such as tracers
    thinned: frozenset[int] = frozenset()  # types of which only a sample was written


class Recipe(NamedTuple):
    """Where a code keeps a canonical field, and in which of its own units."""

    dataset: str
    # A clock is the scale factor, or the time in a run without expansion. Energy becomes temperature.
    unit: Literal["as stored", "mass", "mass/time", "time", "clock", "energy"] = "as stored"
    column: int = 0  # if the dataset has several
    electrons: str = ""  # the dataset of free electrons per hydrogen nucleus, if an energy may have one


class Column(Protocol):
    """One stored array. Several threads may read it at once."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    chunk_rows: int  # rows that are stored, and best read, together

    def read_into(self, out: NDArray[Any], start: int) -> None:
        """Fill `out`, a contiguous array of this column's dtype, with the rows from `start` on."""


@dataclass
class Computed:
    """A column that is gathered or derived from what is stored."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    read: Callable[[int, int], NDArray[Any]]  # from one row up to another
    chunk_rows: int = 1

    def read_into(self, out: NDArray[Any], start: int) -> None:
        out[:] = self.read(start, start + len(out))


class Part(ABC):
    """One open file of a snapshot. A format is a subclass, listed in `recognition.FORMATS`."""

    format: str
    RECIPES: ClassVar[Mapping[str, tuple[Recipe, ...]]] = {}  # by canonical field, in order of preference
    MAY_THIN_OUTPUTS: ClassVar[bool] = False  # whether some outputs of a run may lack particles

    def __init__(self, file: Any) -> None:
        self.file = file
        self.path: Path = file.path

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()

    @classmethod
    @abstractmethod
    def recognises(cls, file: object) -> bool:
        """Whether this format reads `file`: an open Hdf5File or BinaryFile, or a Folder."""

    @abstractmethod
    def contents(self) -> Contents: ...

    @abstractmethod
    def facts(self) -> Facts: ...

    @abstractmethod
    def has(self, kind: int, name: Field) -> bool: ...

    @abstractmethod
    def column(self, kind: int, name: Field) -> Column:
        """A field of one particle type; raises `DamagedFile` if it is not there."""

    @abstractmethod
    def stored_names(self, kind: int) -> list[str]:
        """All arrays that the file has for one particle type, by the code's own names."""

    @abstractmethod
    def stored(self, kind: int, name: str) -> Column:
        """One of `stored_names`."""

    def supersedes(self, parts: list[Path]) -> bool:
        """Whether this file, which maps a snapshot's parts, has better data than they do."""
        return False


class Folder(NamedTuple):
    """A snapshot that is a folder, as NChilada's are."""

    path: Path

    def close(self) -> None:
        """Nothing is held open."""


def checked_counts(path: Path, what: str, values: Any) -> tuple[int, ...]:
    counts = [float(value) for value in values]
    if not 0 < len(counts) <= MAX_TYPES or not all(0 <= n < 2**53 and n.is_integer() for n in counts):
        raise damaged(path, f"{what} is not a list of counts")
    return tuple(map(int, counts))


def read_rows(column: Column, start: int, stop: int) -> NDArray[Any]:
    values = np.empty((stop - start, *column.shape[1:]), column.dtype)
    if values.size:
        column.read_into(values, start)
    return values


def read_whole(column: Column) -> NDArray[Any]:
    return read_rows(column, 0, column.shape[0])


def as_ids(stored: NDArray[Any]) -> NDArray[np.uint64]:
    """IDs are unsigned, whatever type a file gives them."""
    return stored.view(f"u{stored.itemsize}").astype(np.uint64, copy=False)
