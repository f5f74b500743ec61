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

from hbt_db.errors import HbtError
from hbt_db.model.boundary import NEXT_LEVEL
from hbt_db.model.constants import BLACK_HOLES, DARK_MATTER, GAS, STARS
from hbt_db.model.gas import GAS_CONSTANT, usual_molecular_weight
from hbt_db.model.simulation import MIN_TYPES
from hbt_db.snapshots.facts import Fact, Facts
from hbt_db.snapshots.formats.tipsy_arrays import Rows, Stored, mapped, nchilada_field, side_array, version_of
from hbt_db.snapshots.formats.tipsy_parameters import Parameters
from hbt_db.snapshots.parts import Column, Computed, Contents, Field, Folder, Part, Recipe, damaged, read_rows
from hbt_db.snapshots.records import BinaryFile

_FAMILIES = {GAS: "gas", DARK_MATTER: "dark", STARS: "star", BLACK_HOLES: "star"}
_SCALARS = {"gas": "rho temp eps metals phi", "dark": "eps phi", "star": "metals tform eps phi"}
_ARRAYS: dict[Field, str] = {"positions": "pos", "velocities": "vel", "masses": "mass", "ids": "iord"}
_INTEGER_ARRAYS = ("iord", "igasorder", "rung")
_HEADER_BYTES = 32
_SAMPLE = 1000
_ROWS_PER_SCAN = 1 << 20
_ROW_BITS = 36
# Finding them takes a pass over the stars, which the slices of one output should not each repeat.
_black_hole_rows: dict[tuple[Path, tuple[int, int]], Rows] = {}


class TipsyFamilyPart(Part):
    """Particles come in three families. Black holes are the stars with a negative formation time."""

    RECIPES: ClassVar = {
        "temperature": (Recipe("temp"), Recipe("temperature")),
        "metallicity": (Recipe("metals"),),
        "formation_time": (Recipe("tform", "time"), Recipe("timeform", "time")),
        "initial_mass": (Recipe("massform", "mass"),),
        "black_hole_mass": (Recipe("mass", "mass"),),
    }
    SOFTENING: ClassVar[str]
    TEMPERATURE: ClassVar[str]
    FORMATION_TIME: ClassVar[str]
    time: float
    sizes: dict[str, int]  # by family

    @abstractmethod
    def _names(self, family: str) -> list[str]: ...

    @abstractmethod
    def _array(self, family: str, name: str) -> Stored: ...

    @cached_property
    def _parameters(self) -> Parameters:
        return Parameters.of(self.path)

    @cached_property
    def _holes(self) -> Rows:
        """Their rows among the stars."""
        key = (self.path, version_of(self.path))
        if (holes := _black_hole_rows.get(key)) is None:
            found = [np.empty(0, np.int64)]
            for start in range(0, self.sizes["star"], _ROWS_PER_SCAN):
                rows = np.arange(start, min(start + _ROWS_PER_SCAN, self.sizes["star"]))
                found.append(rows[self._array("star", self.FORMATION_TIME).take(rows) < 0])
            holes = _black_hole_rows[key] = np.concatenate(found)
        return holes

    def _count(self, kind: int) -> int:
        if kind in (STARS, BLACK_HOLES):
            return len(self._holes) if kind == BLACK_HOLES else self.sizes["star"] - len(self._holes)
        return self.sizes[_FAMILIES[kind]] if kind in _FAMILIES else 0

    def _in_family(self, kind: int, rows: Rows) -> Rows:
        if kind == BLACK_HOLES:
            return self._holes[rows]
        if kind == STARS:
            return rows + np.searchsorted(self._holes - np.arange(len(self._holes)), rows, side="right")
        return rows

    def _column(self, kind: int, name: str, array: Stored) -> Column:
        def read(start: int, stop: int) -> NDArray[Any]:
            return array.take(self._in_family(kind, np.arange(start, stop)))

        return Computed(name, array.dtype, (self._count(kind), *array.row_shape), read)

    def contents(self) -> Contents:
        counts = tuple(map(self._count, range(MIN_TYPES)))
        return Contents(counts, counts, (0.0,) * MIN_TYPES, n_parts=1, time=self.time)

    def _sample(self, kind: int, name: str) -> NDArray[Any]:
        rows = np.unique(np.linspace(0, self._count(kind) - 1, _SAMPLE).astype(np.int64))
        return self._array(_FAMILIES[kind], name).take(self._in_family(kind, rows))

    def facts(self) -> Facts:
        present = list(filter(self._count, _FAMILIES))
        eps = {kind: self._sample(kind, self.SOFTENING) for kind in present}
        smallest = tuple(float(eps[kind].min()) if kind in eps else 0.0 for kind in range(MIN_TYPES))
        facts = self._parameters.facts(smallest, self.time)
        if smallest[DARK_MATTER] > 0:
            masses = self._sample(DARK_MATTER, "mass")
            if len(coarse := eps[DARK_MATTER][masses > NEXT_LEVEL * masses.min()]):
                facts.coarse_softening_ratio = float(coarse.min()) / smallest[DARK_MATTER]
        if self._parameters.has_units:
            facts.energy_unit = 1.0
        has_ids = all("iord" in self.stored_names(kind) for kind in present)
        facts.ids = Fact("its iord" if has_ids else "row numbers, for want of iord", self.path.name)
        if not has_ids and BLACK_HOLES in present:
            raise HbtError(
                f"{self.path}: has no iord, and row numbers cannot stand in for it once black holes merge.\n"
                "Copy the run's .iord files beside its outputs."
            )
        return facts

    def has(self, kind: int, name: Field) -> bool:
        if name == "thermal_energies":
            return kind == GAS and self.TEMPERATURE in self.stored_names(GAS)
        return name in _ARRAYS

    def column(self, kind: int, name: Field) -> Column:
        if name == "thermal_energies":
            return self._thermal_energies()
        if name == "ids" and "iord" not in self.stored_names(kind):
            return self._row_numbers(kind)
        return self.stored(kind, _ARRAYS[name])

    def _thermal_energies(self) -> Column:
        """In (km/s)² if the run has units, and else in its own."""
        parameters, temperatures = self._parameters, self.stored(GAS, self.TEMPERATURE)
        constant = GAS_CONSTANT if parameters.has_units else parameters.number("dGasConst", 1)
        constant /= parameters.number("dConstGamma", 5 / 3) - 1

        def read(start: int, stop: int) -> NDArray[Any]:
            kelvin = read_rows(temperatures, start, stop).astype(np.float64)
            if parameters.has_cooling:
                return constant * kelvin / usual_molecular_weight(kelvin)
            return constant * kelvin / parameters.number("dMeanMolWeight", 1)

        return Computed(temperatures.name, np.dtype(np.float64), temperatures.shape, read)

    def _row_numbers(self, kind: int) -> Column:
        """Outputs are written in the order of iord. But gas that turns into stars gives up its row."""
        series = 0 if kind == DARK_MATTER else kind or MIN_TYPES
        if kind == GAS and self.sizes["star"]:
            series += 1 + zlib.crc32(repr(self.time).encode()) % 2**26
        first = series << _ROW_BITS
        return Computed(
            "iord", np.dtype(np.int64), (self._count(kind),), lambda a, b: first + np.arange(a, b)
        )

    def stored_names(self, kind: int) -> list[str]:
        return self._names(_FAMILIES[kind])

    def stored(self, kind: int, name: str) -> Column:
        return self._column(kind, name, self._array(_FAMILIES[kind], name))


class TipsyPart(TipsyFamilyPart):
    format = "Tipsy"
    file: BinaryFile
    SOFTENING, TEMPERATURE, FORMATION_TIME = "eps", "temp", "tform"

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

    def __init__(self, file: BinaryFile) -> None:
        super().__init__(file)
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

    def _names(self, family: str) -> list[str]:
        beside = (path.name[len(self.path.name) + 1 :] for path in self._beside)
        return ["mass", "pos", "vel", *_SCALARS[family].split(), *(name for name in beside if name.isalnum())]

    @cached_property
    def _beside(self) -> list[Path]:
        return sorted(filter(Path.is_file, self.path.parent.glob(f"{escape(self.path.name)}.*")))

    def _array(self, family: str, name: str) -> Stored:
        offset, dtype = self._records[family]
        if name in (dtype.names or ()):
            return mapped(self.path, offset, self.sizes[family], dtype, name)
        sizes = list(self.sizes.values())
        first = sum(sizes[: list(self.sizes).index(family)])
        path = self.path.with_name(f"{self.path.name}.{name}")
        return side_array(path, first, self.sizes[family], sum(sizes), name in _INTEGER_ARRAYS)


class NchiladaPart(TipsyFamilyPart):
    """A folder for each family, with a file for each array."""

    format = "NChilada"
    SOFTENING, TEMPERATURE, FORMATION_TIME = "soft", "temperature", "timeform"

    @classmethod
    def recognises(cls, file: object) -> bool:
        return isinstance(file, Folder) and any((file.path / name / "pos").exists() for name in _SCALARS)

    def __init__(self, file: Folder) -> None:
        super().__init__(file)
        if not (self.path / "description.xml").exists():  # which is written last
            raise damaged(self.path, "has no description.xml, so not all of it was written")
        self.sizes = dict.fromkeys(_SCALARS, 0)
        for family in filter(self._names, _SCALARS):
            self.time, self.sizes[family], _ = nchilada_field(self.path / family / "pos")

    def _names(self, family: str) -> list[str]:
        return sorted(path.name for path in (self.path / family).glob("*"))

    def _array(self, family: str, name: str) -> Stored:
        _, count, array = nchilada_field(path := self.path / family / name)
        if count != self.sizes[family]:
            raise damaged(path, f"has {count:,} rows, but pos has {self.sizes[family]:,}")
        return array
