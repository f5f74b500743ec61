"""Tipsy and NChilada outputs of ChaNGa, Gasoline and PKDGRAV, with the run's parameter file beside them."""

import zlib
from abc import abstractmethod
from functools import cached_property
from glob import escape
from itertools import product
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hbt_db.model.boundary import NEXT_LEVEL
from hbt_db.model.constants import BLACK_HOLES, DARK_MATTER, GAS, STARS
from hbt_db.model.simulation import MIN_TYPES
from hbt_db.snapshots.facts import Facts
from hbt_db.snapshots.formats.tipsy_arrays import Rows, nchilada_field, read_side_array, version_of
from hbt_db.snapshots.formats.tipsy_parameters import Parameters
from hbt_db.snapshots.parts import Column, Contents, DamagedFile, Part, damaged
from hbt_db.snapshots.records import BinaryFile

_FAMILIES = {GAS: "gas", DARK_MATTER: "dark", STARS: "star", BLACK_HOLES: "star"}
_SCALARS = {"gas": "rho temp eps metals phi", "dark": "eps phi", "star": "metals tform eps phi"}
_INTEGER_ARRAYS = ("iord", "igasorder", "rung")
_HEADER_BYTES = 32
_SAMPLE = 1000
_ROWS_PER_SCAN = 1 << 20
_ROW_BITS = 36
# Finding them takes a pass over the stars, which the slices of one output should not each repeat.
_black_hole_rows: dict[tuple[Path, tuple[int, int]], Rows] = {}


class TipsyFamilyPart(Part):
    """Particles come in three families. Black holes are the stars with a negative formation time."""

    DATASETS: ClassVar = {
        "ids": ("iord", "row_number"),
        "positions": ("pos",),
        "velocities": ("vel",),
        "masses": ("mass",),
        "thermal_energies": ("thermal_energy",),
        "temperature": ("temp", "temperature"),
        "metallicity": ("metals",),
        "formation_time": ("tform", "timeform"),
        "initial_mass": ("massform",),
        "black_hole_mass": ("mass",),
    }
    BIRTHS_ARE_TIMES = True
    FORMAT: ClassVar[str]
    FORMATION_TIME: ClassVar[str]
    SOFTENING: ClassVar[str]
    time: float
    sizes: dict[str, int]  # by family

    @abstractmethod
    def _take(self, family: str, name: str, rows: Rows) -> NDArray[Any]:
        """The file is mapped anew each time, so that its pages do not count as our memory."""

    @cached_property
    def _parameters(self) -> Parameters:
        return Parameters.of(self.path)

    @cached_property
    def _holes(self) -> Rows:
        """Their rows among the stars."""
        if not self._parameters.may_have_black_holes:
            return np.empty(0, np.int64)
        key = (self.path, version_of(self.path))
        if (holes := _black_hole_rows.get(key)) is None:
            found = [np.empty(0, np.int64)]
            for start in range(0, self.sizes["star"], _ROWS_PER_SCAN):
                rows = np.arange(start, min(start + _ROWS_PER_SCAN, self.sizes["star"]))
                found.append(rows[self._take("star", self.FORMATION_TIME, rows) < 0])
            holes = _black_hole_rows[key] = np.concatenate(found)
        return holes

    def _count(self, kind: int) -> int:
        if kind in (STARS, BLACK_HOLES):
            return len(self._holes) if kind == BLACK_HOLES else self.sizes["star"] - len(self._holes)
        return self.sizes[_FAMILIES[kind]] if kind in _FAMILIES else 0

    def contents(self) -> Contents:
        counts = tuple(map(self._count, range(MIN_TYPES)))
        return Contents(counts, counts, (0.0,) * MIN_TYPES, n_parts=1, time=self.time)

    def facts(self) -> Facts:
        def sample(kind: int, name: str) -> NDArray[Any]:
            return self._values(kind, name, np.linspace(0, self._count(kind) - 1, _SAMPLE).astype(np.int64))

        eps = {kind: sample(kind, self.SOFTENING) for kind in filter(self._count, _FAMILIES)}
        smallest = tuple(float(eps[kind].min()) if kind in eps else 0.0 for kind in range(MIN_TYPES))
        facts = self._parameters.facts(self.FORMAT, smallest, self.time)
        if smallest[DARK_MATTER] > 0:
            masses = sample(DARK_MATTER, "mass")
            if len(coarse := eps[DARK_MATTER][masses > NEXT_LEVEL * masses.min()]):
                facts.coarse_softening_ratio = float(coarse.min()) / smallest[DARK_MATTER]
        if not all(self.holds(kind, "iord") for kind in eps):
            facts.ids = "row numbers, for want of iord"
            if BLACK_HOLES in eps:
                raise DamagedFile(
                    f"{self.path}: has no iord, and row numbers cannot serve once black holes merge.\n"
                    "Copy the run's .iord files beside its outputs."
                )
        return facts

    def holds(self, kind: int, name: str) -> bool:
        if name == "thermal_energy":
            return kind == GAS and self.dataset(GAS, "temperature") is not None
        return name == "row_number" or super().holds(kind, name)

    def stored(self, kind: int, name: str) -> Column:
        def fill(out: NDArray[Any], rows: slice) -> None:
            out[:] = self._values(kind, name, np.arange(rows.start, rows.stop))

        first = self._values(kind, name, np.arange(1))
        return Column(name, first.dtype.newbyteorder("="), (self._count(kind), *first.shape[1:]), fill)

    def _values(self, kind: int, name: str, rows: Rows) -> NDArray[Any]:
        if name == "thermal_energy":
            kelvin = self._values(GAS, str(self.dataset(GAS, "temperature")), rows)
            return self._parameters.thermal_energies(kelvin.astype(np.float64))
        if name == "row_number":
            # Outputs are written in the order of iord. But gas that turns into stars gives up its row.
            series = 0 if kind == DARK_MATTER else kind or MIN_TYPES
            if kind == GAS and self.sizes["star"]:
                series += 1 + zlib.crc32(repr(self.time).encode()) % 2**26
            return (series << _ROW_BITS) + rows
        if kind == BLACK_HOLES:
            rows = self._holes[rows]
        elif kind == STARS:
            rows = rows + np.searchsorted(self._holes - np.arange(len(self._holes)), rows, side="right")
        return self._take(_FAMILIES[kind], name, rows)


class TipsyPart(TipsyFamilyPart):
    FORMAT, SOFTENING, FORMATION_TIME = "Tipsy", "eps", "tform"

    @classmethod
    def recognises(cls, file: object) -> bool:
        """It also sets the byte order."""
        if not isinstance(file, BinaryFile) or file.size < _HEADER_BYTES:
            return False
        for file.order in "><":
            total, n_dimensions, *counts = file.unpack("5I", 8)
            if n_dimensions == 3 and sum(counts) % 2**32 == total > 0:
                return True
        return False

    def __init__(self, path: Path, file: BinaryFile) -> None:
        super().__init__(path, file)
        self.recognises(file)
        self.time, _, _, *low_words, padding = file.unpack("d6I", 0)
        # PKDGRAV3 keeps a fifth byte of each count in the padding, which others may leave unset.
        in_40_bits = [low + (padding >> 8 * (1 + k) & 255) * 2**32 for k, low in enumerate(low_words)]
        # No header says whether positions and velocities are doubles, but the file's size does.
        for counts, reals in product((low_words, in_40_bits), ("ff", "df", "dd")):
            start = _HEADER_BYTES
            self.sizes = dict(zip(_SCALARS, counts, strict=True))
            self._records: dict[str, tuple[int, np.dtype[Any]]] = {}  # the offset and dtype of each family
            for family, scalars in _SCALARS.items():
                vectors = [("pos", reals[0], 3), ("vel", reals[1], 3)]
                dtype = np.dtype([("mass", "f"), *vectors, *((name, "f") for name in scalars.split())])
                self._records[family] = start, dtype.newbyteorder(">" if file.order == ">" else "<")
                start += self.sizes[family] * dtype.itemsize
            if start == file.size:
                return
        raise damaged(self.path, f"is truncated: its size does not fit {sum(low_words):,} particles")

    def stored_names(self, kind: int) -> list[str]:
        return ["mass", "pos", "vel", *_SCALARS[_FAMILIES[kind]].split(), *self._beside]

    @cached_property
    def _beside(self) -> list[str]:
        paths = filter(Path.is_file, self.path.parent.glob(f"{escape(self.path.name)}.*"))
        return sorted(filter(str.isalnum, (path.name.removeprefix(f"{self.path.name}.") for path in paths)))

    def _take(self, family: str, name: str, rows: Rows) -> NDArray[Any]:
        offset, dtype = self._records[family]
        if name in (dtype.names or ()):
            return np.memmap(self.path, dtype, "r", offset, self.sizes[family])[name][rows]
        sizes = list(self.sizes.values())
        first = sum(sizes[: list(self.sizes).index(family)])
        path = self.path.with_name(f"{self.path.name}.{name}")
        return read_side_array(path, first + rows, sum(sizes), "i" if name in _INTEGER_ARRAYS else "f")


class NchiladaPart(TipsyFamilyPart):
    """A folder for each family, with a file for each array."""

    FORMAT, SOFTENING, FORMATION_TIME = "NChilada", "soft", "timeform"

    @classmethod
    def recognises(cls, file: object) -> bool:
        return isinstance(file, Path) and any((file / name / "pos").exists() for name in _SCALARS)

    def __init__(self, path: Path, file: Path) -> None:
        super().__init__(path, file)
        if not (self.path / "description.xml").exists():  # which is written last
            raise damaged(self.path, "has no description.xml, so not all of it was written")
        self.sizes = dict.fromkeys(_SCALARS, 0)
        for family in (family for family in _SCALARS if any((path / family).glob("*"))):
            self.time, positions = nchilada_field(path / family / "pos")
            self.sizes[family] = len(positions)

    def stored_names(self, kind: int) -> list[str]:
        return sorted(path.name for path in (self.path / _FAMILIES[kind]).glob("*"))

    def _take(self, family: str, name: str, rows: Rows) -> NDArray[Any]:
        _, values = nchilada_field(path := self.path / family / name)
        if len(values) != self.sizes[family]:
            raise damaged(path, f"has {len(values):,} rows, but pos has {self.sizes[family]:,}")
        return values[rows]
