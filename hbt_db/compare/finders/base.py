"""What a reader gives: the finder's rows as they are stored, and their translation into our columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.compare.finders.facts import Facts
from hbt_db.compute.arrays import offsets_of
from hbt_db.settings import InputSettings
from hbt_db.store.fetching import stack
from hbt_db.store.insert import as_arrow
from hbt_db.store.text import identifier, literal

Columns = dict[str, Any]  # NumPy arrays, masked where NULL, or Arrow arrays

TIME_TOLERANCE = 0.005  # twin runs write their outputs at slightly different steps
_IDS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Request:
    """What a reader may need besides its files."""

    scratch: Path  # a folder with room
    given: Mapping[str, Any] = field(default_factory=dict)  # facts from the user
    columns: Mapping[str, Any] = field(default_factory=dict)  # the user's mapping, for a table
    frame: Any = None  # a table in memory
    times: Mapping[int, float] | None = None  # of our snapshots that an import needs; None to convert
    inputs: InputSettings = field(default_factory=InputSettings)  # of the trace
    traced_run: str | None = None


class Translation:
    """SQL over `their_rows` for each column of `staging.COLUMNS` that the finder has, in our units."""

    def __init__(self, connection: DuckDBPyConnection) -> None:
        self.theirs = [name for name in connection.table("their_rows").columns if name != "_file"]
        self.ours: dict[str, str] = {}
        self.physical: set[str] = set()  # lengths that are yet to be divided by the scale factor
        self._taken: set[str] = set()

    def find(self, name: str) -> str | None:
        """The finder's spelling of a column."""
        return next((found for found in self.theirs if found.lower() == name.lower()), None)

    def take(self, ours: str, theirs: str, unit: float | None = None, *, keep: bool = False) -> None:
        """Translate a column if it is there. With `keep` it goes to finder_columns too."""
        if found := self.find(theirs):
            self.ours[ours] = identifier(found) + ("" if unit is None else f"::DOUBLE * {literal(unit)}")
            self._taken |= set() if keep else {found}

    def take_vector(self, prefix: str, theirs: str, unit: float) -> None:
        if found := self.find(theirs):
            for place, axis in enumerate("xyz", 1):
                self.ours[prefix + axis] = f"{identifier(found)}[{place}]::DOUBLE * {literal(unit)}"
            self._taken.add(found)

    def take_list(self, ours: str, theirs: str, unit: float) -> None:
        if found := self.find(theirs):
            self.ours[ours] = f"[value::DOUBLE * {literal(unit)} FOR value IN {identifier(found)}]"

    @property
    def others(self) -> list[str]:
        """The finder's columns that ours lack."""
        return [name for name in self.theirs if name not in self._taken]


@dataclass(frozen=True)
class Members:
    """The particles of one snapshot of a finder."""

    lists: Iterable[Columns]  # batches of subhalo_id and particle_ids
    # Particles whose positions it knows, which tell a twin run from ours.
    known_ids: NDArray[np.uint64]
    known_positions: NDArray[Any]


class Finder(ABC):
    """One finder's output. `stage` completes its attributes."""

    facts = Facts()
    expanding: bool | None = True  # None if the files do not say
    has_trees = True
    borrows_hosts = False  # whether it numbers the run's FoF groups without describing them
    columns: Translation
    is_part = False  # whether these are only some of the simulation's trees

    def __init__(self, path: Path, request: Request) -> None:
        self.path = path
        self.request = request
        self.files = [path]  # which the column `_file` of their_rows counts, if there is one
        self.times: dict[int, float] = {}  # each snapshot's scale factor, or time [Gyr] without expansion

    @staticmethod
    @abstractmethod
    def recognises(path: Path) -> bool: ...

    @abstractmethod
    def stage(self, connection: DuckDBPyConnection) -> Translation:
        """Fill the temporary table `their_rows`.

        A finder that keeps tracks translates track_id, and fills all_mergers and all_splinters too.
        """

    def require_whole(self, connection: DuckDBPyConnection) -> None:  # noqa: B027
        """Refuse files that were cut off, where sound links do not prove them whole."""

    def lists(self, number: int) -> Iterator[Columns]:
        """Batches of subhalo_id and particle_ids."""
        return iter(())

    def members(self, connection: DuckDBPyConnection, number: int, watched: NDArray[np.uint64]) -> Members:
        """`watched` are the particles whose positions we can compare."""
        centres = connection.execute(
            "SELECT most_bound_id, x, y, z FROM their_haloes WHERE snapshot = ? AND most_bound_id NOT NULL",
            [number],
        ).fetchnumpy()
        return Members(self.lists(number), np.asarray(centres["most_bound_id"]), stack(centres, *"xyz"))


def append(connection: DuckDBPyConnection, table: str, columns: Columns) -> None:
    """Add rows to a temporary table, which is made or widened as they need. Vectors become lists."""
    rows = pa.table({name: _as_column(values) for name, values in columns.items()})
    connection.register("new_rows", rows)
    connection.execute(f"CREATE TEMP TABLE IF NOT EXISTS {table} AS FROM new_rows LIMIT 0")
    present, new = connection.table(table).columns, connection.sql("FROM new_rows")
    for name, kind in zip(new.columns, new.types, strict=True):
        if name not in present:
            connection.execute(f"ALTER TABLE {table} ADD COLUMN {identifier(name)} {kind}")
    connection.execute(f"INSERT INTO {table} BY NAME FROM new_rows")
    connection.unregister("new_rows")


def _as_column(values: Any) -> Any:
    if not isinstance(values, np.ndarray) or values.ndim == 1:
        return as_arrow(values)
    return as_lists(values.ravel(), np.full(len(values), np.prod(values.shape[1:])))


def as_lists(values: NDArray[Any], lengths: NDArray[Any]) -> Any:
    return pa.LargeListArray.from_arrays(pa.array(offsets_of(lengths)), as_arrow(values))


def list_batches(lengths: NDArray[Any]) -> Iterator[slice]:
    """Consecutive subhaloes whose particle lists are read together."""
    batch = offsets_of(lengths)[:-1] // _IDS_AT_ONCE
    edges = [*np.flatnonzero(np.diff(batch, prepend=-1)), len(lengths)]
    return map(slice, edges[:-1], edges[1:])


def rounded_unit(unit: float) -> float:
    """Codes differ slightly on the Sun and the parsec: HBT-HERONS states 1e10 Msun/h as 1.0003e10."""
    power = 10.0 ** np.rint(np.log10(unit))
    return float(power if abs(unit / power - 1) < 5e-4 else unit)
