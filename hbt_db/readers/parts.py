"""What a format has to supply: for each file of a snapshot, a header and columns of particles."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from hbt_db.errors import HbtError

MAX_TYPES = 256
MAX_PARTS = 1_000_000
Field = Literal["ids", "positions", "velocities", "masses", "thermal_energies", "groups"]


class DamagedFile(HbtError):
    """A file is missing, cut short or inconsistent: what a simulation leaves while it is still writing."""


class NotASnapshot(DamagedFile):
    def __init__(self, path: object, cause: str = "") -> None:
        super().__init__(path, cause)

    def __str__(self) -> str:
        return (
            f"{self.args[0]}: is not a snapshot in a known format: {self.args[1]}.\n"
            "Restore or remove it. Other formats can be passed to Snapshot.from_arrays."
        )


def damaged(path: object, cause: str) -> DamagedFile:
    return DamagedFile(f"{path}: {cause}.\nRestore the file from a good copy, then repeat the command.")


class Fact(NamedTuple):
    value: Any
    source: str


Facts = dict[str, Fact]


class LabelRule(NamedTuple):
    """How to read the group label that each particle carries. A negative one means no group too."""

    no_group: int
    current: bool  # whether the labels were found for this very snapshot


@dataclass(frozen=True)
class Contents:
    """What one file holds. The tuples are indexed by particle type."""

    counts: tuple[int, ...]  # 0 for types that are not matter to be traced
    totals: tuple[int, ...]  # in all parts; only the low 32 bits can be trusted
    mass_table: tuple[float, ...]  # 0 where each particle has its own
    n_parts: int
    time: float  # the scale factor, if the run expands
    double_precision: bool  # of positions
    ignored_types: frozenset[int] = field(default_factory=frozenset)


class Recipe(NamedTuple):
    """Where a code keeps a canonical field, and in which of its own units."""

    dataset: str
    unit: Literal["as stored", "mass", "mass/time", "clock"] = "as stored"  # clock: a, or a time if static
    column: int = 0  # if the dataset has several


class Column(Protocol):
    """One stored array."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    chunk_rows: int  # rows that are stored, and best read, together

    def read_into(self, out: NDArray[Any], start: int) -> None:
        """Fill `out`, a contiguous array of this column's dtype, with the rows from `start` on."""


class Part(ABC):
    """One open file of a snapshot."""

    format: str
    path: Path
    RECIPES: ClassVar[Mapping[str, tuple[Recipe, ...]]] = {}  # by canonical field, in order of preference

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def contents(self) -> Contents: ...

    @abstractmethod
    def facts(self) -> Facts:
        """What the file says about the simulation, in its own units.

        The keys are the names of input settings, and: box_size, oblong, redshift, hubble_0 (in the file's
        units), hubble (km/s/Mpc), age (Gyr), length_, velocity_ and energy_exponent (the power of a that
        makes a stored value physical), labels (a LabelRule), seed, and unmodelled (why ΛCDM does not apply).
        """

    @abstractmethod
    def column(self, kind: int, name: Field) -> Column:
        """A field of one particle type; raises `damaged` if it is not there."""

    def stored_names(self, kind: int) -> list[str]:
        """All arrays that the file has for one particle type, by the code's own names."""
        return []

    def stored(self, kind: int, name: str) -> Column:
        """One of `stored_names`."""
        raise KeyError(name)


def checked_counts(path: Path, what: str, values: Any) -> tuple[int, ...]:
    counts = [float(value) for value in values]
    if not 0 < len(counts) <= MAX_TYPES or not all(0 <= n < 2**53 and n.is_integer() for n in counts):
        raise damaged(path, f"{what} is not a list of counts")
    return tuple(map(int, counts))


def read_whole(column: Column) -> NDArray[Any]:
    values = np.empty(column.shape, column.dtype)
    if values.size:
        column.read_into(values, 0)
    return values
