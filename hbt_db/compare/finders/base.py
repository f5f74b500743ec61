"""What a reader gives: the finder's rows as they are stored, and their translation into our columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, starmap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compare.finders.facts import Facts
from hbt_db.compute.arrays import U64, Array, Ragged, balanced_cuts
from hbt_db.errors import HbtError
from hbt_db.store.fetching import stack
from hbt_db.store.insert import as_batch
from hbt_db.store.text import identifier, literal

Columns = dict[str, Any]  # as for `as_batch`

TIME_TOLERANCE = 0.005  # twin runs write their outputs at slightly different steps
ROWS_AT_ONCE = 250_000
_IDS_AT_ONCE = 4_000_000
_VECTORS = {"position": "", "velocity": "v", "angular_momentum": "j"}  # and what precedes their x, y and z


@dataclass(frozen=True)
class Request:
    """What a reader may need besides its files."""

    scratch: Path  # a folder with room
    given: Mapping[str, Any] = field(default_factory=dict)  # facts from the user
    columns: Mapping[str, Any] = field(default_factory=dict)  # the user's mapping, for a table
    frame: Any = None  # a table in memory
    times: Mapping[int, float] | None = None  # of our snapshots that an import needs; None to convert
    held: Mapping[int, bool] = field(default_factory=dict)  # its imported snapshots, and if they have lists


class Members(NamedTuple):
    """The particles of one snapshot of a finder."""

    lists: Iterable[pa.RecordBatch]  # of subhalo_id and particle_ids
    known_ids: U64  # particles whose positions it knows, which tell a twin run from ours
    known_positions: Array


class Finder(ABC):
    """One finder's output. `read` completes its attributes."""

    facts = Facts()
    expanding: bool | None = True  # None if the files do not say
    has_trees = True
    borrows_hosts = False  # whether it numbers the run's FoF groups without describing them
    is_part = False  # whether these are only some of the simulation's trees

    def __init__(self, connection: DuckDBPyConnection, path: Path, request: Request) -> None:
        self.connection, self.path, self.request = connection, path, request
        self.files = [path]  # which the column `_file` of their_rows counts, if there is one
        self.times: dict[int, float] = {}  # each snapshot's scale factor, or time [Gyr] without expansion
        self.listed: set[int] = set()  # the snapshots that have particle lists
        self.ours: dict[str, str] = {}  # SQL over their_rows for each of `staging.COLUMNS` that it has
        self.physical: set[str] = set()  # those that are yet to be divided by the scale factor
        self.taken: set[str] = set()  # its own columns that finder_columns need not keep

    @staticmethod
    @abstractmethod
    def recognises(path: Path) -> bool: ...

    @abstractmethod
    def read(self) -> None:
        """Fill the temporary table `their_rows`, and `take` its columns.

        A finder that keeps tracks takes track_id, and fills all_mergers and all_splinters too.
        """

    def lists(self, number: int) -> Iterable[pa.RecordBatch]:
        return ()

    def members(self, number: int, watched: U64) -> Members:
        """`watched` are the particles whose positions we can compare."""
        sql = "SELECT most_bound_id, x, y, z FROM their_placed WHERE most_bound_id NOT NULL"
        centres = self.connection.execute(sql).fetchnumpy()
        return Members(self.lists(number), np.asarray(centres["most_bound_id"]), stack(centres, *"xyz"))

    def is_wanted(self, number: int) -> bool:
        wanted = self.request.times
        return wanted is None or any(np.isclose(self.times[number], [*wanted.values()], TIME_TOLERANCE, 0))

    @cached_property
    def skipped(self) -> set[int]:
        """Snapshots whose own files need not be read again, because an import only adds later ones.

        The last that is held is read all the same, since the source is recognised by it.
        """
        held, last = self.request.held, max(self.request.held, default=-1)
        for number in (number for number in self.times if number <= last):
            is_asked_for = self.is_wanted(number) or number in (self.request.times or ())
            if (number in self.listed and not held[number]) if number in held else is_asked_for:
                return set()
        return set(held) - {last}

    @cached_property
    def theirs(self) -> dict[str, str]:
        """The finder's spelling of each of its columns, by that in lower case."""
        return {name.lower(): name for name in self.connection.table("their_rows").columns if name != "_file"}

    def take(self, unit: float | None = None, keep: Any = False, **names: str) -> None:
        """Translate those of its columns that are there, named as ours=theirs. `unit` is theirs in ours.

        With `keep` they go to finder_columns too, as lists by type always do.
        """
        times = "" if unit is None else f"::DOUBLE * {literal(unit)}"
        for ours, theirs in names.items():
            if not (found := self.theirs.get(theirs.lower())):
                continue
            value, is_list = identifier(found), ours.endswith("_by_type") and unit is not None
            if ours in _VECTORS:
                self.ours |= {_VECTORS[ours] + x: f"{value}[{n}]{times}" for n, x in enumerate("xyz", 1)}
            else:
                self.ours[ours] = f"[each{times} FOR each IN {value}]" if is_list else value + times
            self.taken |= set() if keep or is_list else {found}

    def append(self, table: str, columns: Columns) -> None:
        """Add rows to a temporary table, which is made or widened as they need. Vectors become lists."""
        rows = as_batch({name: _flattened(values) for name, values in columns.items()})
        new = self.connection.register("new_rows", rows).table("new_rows")
        self.connection.execute(f"CREATE TEMP TABLE IF NOT EXISTS {table} AS FROM new_rows LIMIT 0")
        present = self.connection.table(table).columns
        for name, kind in zip(new.columns, new.types, strict=True):
            if name not in present:
                self.connection.execute(f"ALTER TABLE {table} ADD COLUMN {identifier(name)} {kind}")
        self.connection.execute(f"INSERT INTO {table} BY NAME FROM new_rows").unregister("new_rows")

    def refusal(self, cause: str, remedy: str) -> HbtError:
        return HbtError(f"{self.path}: {cause}.\n{remedy}.")


def _flattened(values: Array) -> Array | Ragged:
    width = int(np.prod(values.shape[1:]))
    return values if values.ndim == 1 else Ragged(values.ravel(), np.arange(len(values) + 1) * width)


def list_batches(lengths: Array) -> Iterator[slice]:
    """Consecutive subhaloes whose particle lists are read together."""
    return starmap(slice, pairwise(balanced_cuts(lengths, _IDS_AT_ONCE)))
