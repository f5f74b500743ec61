"""Tipsy, NChilada and RAMSES snapshots, through pynbody if it is installed."""

import math
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.model.constants import BLACK_HOLES, DARK_MATTER, GAS, SPLINE_REACH, STARS
from hbt_db.model.simulation import MIN_TYPES
from hbt_db.settings.units import Unit
from hbt_db.snapshots.facts import Fact, Facts
from hbt_db.snapshots.parts import Column, Contents, DamagedFile, Field, Folder, NotASnapshot, Part, Recipe
from hbt_db.snapshots.records import BinaryFile

_FAMILIES = {GAS: "gas", DARK_MATTER: "dm", STARS: "star", BLACK_HOLES: "bh"}
# pynbody's name for each array, and a unit with its dimensions.
_ARRAYS: dict[Field, tuple[str, str]] = {
    "positions": ("pos", "Mpc"),
    "velocities": ("vel", "km s^-1"),
    "masses": ("mass", "Msol"),
}
_TIPSY_LIKE = ("Tipsy", "Nchilada")
_TIPSY_REACH = 2.0  # the kernel of PKDGRAV, Gasoline and ChaNGa ends at twice their `eps`
_TIPSY_HEADER_BYTES = 32
_SAMPLE = 1000
_ROW_BITS = 36


class ArrayColumn:
    chunk_rows = 1

    def __init__(self, name: str, values: NDArray[Any]) -> None:
        self.name = name
        self.dtype = values.dtype.newbyteorder("=")
        self.shape = values.shape
        self._values = values

    def read_into(self, out: NDArray[Any], start: int) -> None:
        out[:] = self._values[start : start + len(out)]


class PynbodyPart(Part):
    LOADS_WHOLE_ARRAYS = True
    RECIPES: ClassVar = {
        "metallicity": (Recipe("metals"), Recipe("metal")),
        "initial_mass": (Recipe("massform", "mass"),),
    }

    @classmethod
    def recognises(cls, file: Any) -> bool:
        """Only loading can tell, and a failure there counts as no."""
        is_candidate = isinstance(file, Folder) or (
            isinstance(file, BinaryFile) and file.size >= _TIPSY_HEADER_BYTES
        )
        return is_candidate and find_spec("pynbody") is not None

    def __init__(self, file: Any) -> None:
        import pynbody

        super().__init__(file)
        with warnings.catch_warnings(record=True, action="always") as remarks:
            try:
                self._snapshot = pynbody.load(str(self.path))
            except Exception:  # each of its loaders fails in its own way
                raise NotASnapshot(self.path, "pynbody cannot load it either") from None
        # Without a parameter file pynbody assumes units, which must not pass for the run's own.
        self._has_units = not any("using defaults" in str(remark.message) for remark in remarks)
        self._code = type(self._snapshot).__name__.removesuffix("Snap")
        if self._code not in (*_TIPSY_LIKE, "Ramses"):  # for the others it assumes units
            raise NotASnapshot(self.path, "it is not Tipsy, NChilada or RAMSES output either")
        self.format = f"{self._code}, through pynbody"
        self._properties = self._snapshot.properties
        self._families = {family.name: family for family in self._snapshot.families()}
        # RAMSES gives a run without expansion a = 1, Ωm = 1 and H0 = 1 km/s/Mpc.
        self._expands = (
            self._has_units and "omegaM0" in self._properties and self._properties.get("h", 0) > 0.01
        )
        self._expands &= "boxsize" in self._properties

    @contextmanager
    def _loading(self, what: str) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except (HbtError, MemoryError):
            raise
        except Exception as error:
            raise DamagedFile(
                f"{self.path}: pynbody cannot read {what} ({error}).\n"
                "Check that the snapshot is whole, or pass its arrays to Snapshot.from_arrays."
            ) from None

    def _family(self, kind: int) -> Any:
        family = self._families.get(_FAMILIES.get(kind))
        return () if family is None else self._snapshot[family]

    def _in_units(self, quantity: Any, unit: Any) -> float:
        """pynbody's properties are units, arrays with units or plain numbers."""
        if not self._has_units or not hasattr(quantity, "in_units"):
            return float(quantity)
        return float(quantity.in_units(unit, **self._snapshot.conversion_context()))

    def _file_unit(self, like: str) -> Any:
        return self._snapshot.infer_original_units(like)

    def contents(self) -> Contents:
        counts = tuple(len(self._family(kind)) for kind in range(MIN_TYPES))
        with self._loading("its time"):
            if self._expands:
                time = float(self._properties["a"])
            else:
                time = self._in_units(
                    self._properties["time"], self._file_unit("Mpc") / self._file_unit("km s^-1")
                )
        return Contents(counts, counts, (0.0,) * MIN_TYPES, n_parts=1, time=time)

    def facts(self) -> Facts:
        facts = Facts(softening_varies=True)
        with self._loading("its header"):
            facts.softening = self._softenings()
            if self._has_units:
                self._note_units(facts)
            else:
                facts.velocity_exponent = 1  # Tipsy stores comoving velocities
                facts.unmodelled = Fact("its box is stated only in its parameter file", "pynbody")
                facts.advice = (
                    "Or put the run's .param file beside it, or pass arrays to Snapshot.from_arrays."
                )
        return facts

    def _note_units(self, facts: Facts) -> None:
        a = float(self._properties["a"]) if self._expands else 1.0
        length, speed, mass = (self._in_units(self._file_unit(unit), unit) for _, unit in _ARRAYS.values())
        facts.length_unit = Fact(Unit(length / a, per_h=False), "pynbody")
        facts.velocity_unit = Fact(Unit(speed, per_h=False), "pynbody")
        facts.velocity_exponent = 0  # the unit is that of this snapshot
        facts.mass_unit = Fact(Unit(mass, per_h=False), "pynbody")
        facts.expanding = Fact(self._expands, "pynbody")
        if self._expands:
            facts.box_size = Fact(
                self._in_units(self._properties["boxsize"], self._file_unit("Mpc")), "pynbody"
            )
            facts.omega_m = Fact(float(self._properties["omegaM0"]), "pynbody")
            facts.omega_lambda = Fact(float(self._properties["omegaL0"]), "pynbody")
            facts.hubble_param = Fact(float(self._properties["h"]), "pynbody")

    def _softenings(self) -> Fact[tuple[float, ...]] | None:
        """The smallest in a sample of each family. A mesh code has none."""
        if self._code not in _TIPSY_LIKE:
            return None
        softenings = [0.0] * MIN_TYPES
        for kind in _FAMILIES:
            if count := len(particles := self._family(kind)):
                sample = particles[:: math.ceil(count / _SAMPLE)].load_copy()
                softenings[kind] = float(sample["eps"].min()) * _TIPSY_REACH / SPLINE_REACH
        source = f"eps / {SPLINE_REACH / _TIPSY_REACH:g}"
        return Fact(tuple(softenings), source) if any(softenings) else None

    def has(self, kind: int, name: Field) -> bool:
        return name == "ids" or name in _ARRAYS

    def column(self, kind: int, name: Field) -> Column:
        with self._loading(f"its {name}"):
            if name == "ids":
                return ArrayColumn("iord", self._ids(kind))
            array, like = _ARRAYS[name]
            values = self._family(kind)[array]
            factor = self._in_units(values.units, self._file_unit(like)) if self._has_units else 1
            return ArrayColumn(array, np.asarray(values) if factor == 1 else np.asarray(values) * factor)

    def _ids(self, kind: int) -> NDArray[np.uint64]:
        particles = self._family(kind)
        is_stored = "iord" in particles.loadable_keys()
        ids = np.asarray(particles["iord"] if is_stored else np.arange(len(particles))).astype(np.uint64)
        if kind == GAS and not is_stored:
            # Cells, and the rows of gas that turns into stars, do not last: no later snapshot has these IDs.
            epoch = zlib.crc32(repr(self.contents().time).encode()) % 2**26
            return ids + np.uint64((MIN_TYPES + epoch) << _ROW_BITS)
        if kind != DARK_MATTER and (self._code == "Ramses" or not is_stored):
            return ids + np.uint64(kind << _ROW_BITS)  # each family counts from its own start
        return ids

    def stored_names(self, kind: int) -> list[str]:
        return list(self._family(kind).loadable_keys())

    def stored(self, kind: int, name: str) -> Column:
        with self._loading(name):
            return ArrayColumn(name, np.asarray(self._family(kind)[name]))
