"""What a format has to supply: for each file of a snapshot, a header and columns of particles."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER
from hbt_db.snapshots.facts import Facts

MAX_TYPES = 256
_TO_DO_WITHOUT = {"groups": "groups=fof", "thermal_energies": "thermal_energy=false"}


class DamagedFile(HbtError):
    """A file is missing, cut short or inconsistent: what a simulation leaves while it is still writing."""


def damaged(path: object, cause: str) -> DamagedFile:
    return DamagedFile(f"{path}: {cause}.\nRestore the file from a good copy, then repeat the command.")


def not_a_snapshot(path: Path, cause: str) -> DamagedFile:
    return DamagedFile(
        f"{path}: is not a snapshot in a known format: {cause}.\n"
        "If it is another code's, pass its arrays to Snapshot.from_arrays."
    )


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


@dataclass(frozen=True)
class Column:
    """One array, stored or derived. Several threads may read it at once."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    fill: Callable[[NDArray[Any], slice], object]  # a contiguous array of this dtype, with these rows
    chunk_rows: int = 1  # rows that are stored, and best read, together

    def read(self, rows: slice = slice(None), out: NDArray[Any] | None = None) -> NDArray[Any]:
        """The stored values: in `out` itself if it has their dtype."""
        start, stop, _ = rows.indices(self.shape[0])
        if out is None or out.dtype != self.dtype:
            out = np.empty((stop - start, *self.shape[1:]), self.dtype)
        if out.size:
            self.fill(out, slice(start, stop))
        return out


class Part(ABC):
    """One open file of a snapshot. A format is a subclass, listed in `recognition.FORMATS`.

    `DATASETS` gives the code's names for each field, in order of preference. The fields are those of
    `Particles`, the `CANONICAL` ones, and three more:
    child_numbers tell apart the fragments of a split particle, which share its ID;
    wind_marks are positive for stars, and else a particle of type 4 is gas in a wind;
    electrons are the free ones per hydrogen nucleus.
    """

    DATASETS: ClassVar[Mapping[str, tuple[str, ...]]]
    MAY_THIN_OUTPUTS: ClassVar = False  # whether some outputs of a run may lack particles
    SFR_IS_IN_CODE_UNITS: ClassVar = False  # instead of Msun/yr
    BIRTHS_ARE_TIMES: ClassVar = False  # instead of scale factors, even in a run that expands
    TOTAL_METALLICITY: ClassVar = 0  # its column, where the elements have one each

    def __init__(self, path: Path, file: Any) -> None:
        self.path = path
        self.file = file

    @classmethod
    @abstractmethod
    def recognises(cls, file: object) -> bool:
        """Whether this format reads `file`: an open Hdf5File or BinaryFile, or the path of a folder."""

    @abstractmethod
    def contents(self) -> Contents: ...

    @abstractmethod
    def facts(self) -> Facts: ...

    @abstractmethod
    def stored_names(self, kind: int) -> list[str]:
        """All arrays that the file has for one particle type, by the code's own names."""

    @abstractmethod
    def stored(self, kind: int, name: str) -> Column:
        """One of `stored_names`."""

    def holds(self, kind: int, name: str) -> bool:
        return name in self.stored_names(kind)

    def dataset(self, kind: int, field: str) -> str | None:
        """The stored name of a field, if this type has it."""
        return next((name for name in self.DATASETS.get(field, ()) if self.holds(kind, name)), None)

    def column(self, kind: int, field: str) -> Column:
        if name := self.dataset(kind, field):
            return self.stored(kind, name)
        remedy = "Get a copy that has it"
        if field in _TO_DO_WITHOUT or kind != DARK_MATTER:
            remedy += f", or do without: --set {_TO_DO_WITHOUT.get(field, f'ignore_types={kind}')}"
        raise DamagedFile(f"{self.path}: {self.DATASETS[field][0]} of type {kind} is missing.\n{remedy}.")

    def supersedes(self, parts: list[Path]) -> bool:
        """Whether this file, which maps a snapshot's parts, has better data than they do."""
        return False


def checked_counts(path: Path, what: str, values: Any) -> tuple[int, ...]:
    if not 0 < len(values) <= MAX_TYPES or not all(0 <= n < 2**53 and n % 1 == 0 for n in values):
        raise damaged(path, f"{what} is not a list of counts")
    return tuple(map(int, values))


def as_ids(stored: NDArray[Any]) -> NDArray[np.uint64]:
    """IDs are unsigned, whatever type a file gives them."""
    return stored.view(f"u{stored.itemsize}").astype(np.uint64, copy=False)
