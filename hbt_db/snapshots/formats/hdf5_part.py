"""What the HDF5 snapshots of all codes share: a Header, and a group of datasets per particle type."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

from hbt_db.model.constants import DARK_MATTER, MPC_IN_CM, MSUN_IN_G
from hbt_db.snapshots.facts import Fact, Facts
from hbt_db.snapshots.hdf5 import Hdf5File
from hbt_db.snapshots.parts import Column, Contents, DamagedFile, Field, Part, checked_counts

_IN_CGS = {"length": MPC_IN_CM, "mass": MSUN_IN_G, "velocity": 1e5}


def unit_size(quantity: str, in_cgs: float) -> float:
    """In Mpc, Msun or km/s. Codes differ in the fourth digit of the solar mass, but mean the same."""
    size = in_cgs / _IN_CGS[quantity]
    if not 0 < size < math.inf:
        return math.nan
    round_size = float(f"1e{round(math.log10(size))}")
    return round_size if abs(size / round_size - 1) < 1e-3 else size


class Hdf5Part(Part):
    file: Hdf5File
    DATASETS: ClassVar[dict[Field, tuple[str, ...]]]  # the names that each field may have

    @classmethod
    def recognises(cls, file: object) -> bool:
        return isinstance(file, Hdf5File) and file.has("Header", "NumPart_ThisFile") and cls.wrote(file)

    @classmethod
    @abstractmethod
    def wrote(cls, file: Hdf5File) -> bool:
        """Whether the snapshot is this code's."""

    def dataset(self, kind: int, name: Field) -> str | None:
        paths = (f"PartType{kind}/{dataset}" for dataset in self.DATASETS.get(name, ()))
        return next(filter(self.file.has, paths), None)

    def has(self, kind: int, name: Field) -> bool:
        return self.dataset(kind, name) is not None

    def column(self, kind: int, name: Field) -> Column:
        if dataset := self.dataset(kind, name):
            return self.file.column(dataset)
        remedy = "Get a copy that has it"
        if name == "groups":
            remedy += ", or do without it: --set groups=fof"
        elif name == "thermal_energies":
            remedy += ", or do without it: --set thermal_energy=false"
        elif kind != DARK_MATTER:
            remedy += f", or leave these particles out: --set ignore_types={kind}"
        raise DamagedFile(
            f"{self.path}: the dataset PartType{kind}/{self.DATASETS[name][0]} is missing.\n{remedy}."
        )

    def stored_names(self, kind: int) -> list[str]:
        return self.file.names(f"PartType{kind}")

    def stored(self, kind: int, name: str) -> Column:
        return self.file.column(f"PartType{kind}/{name}")

    @cached_property
    def counts(self) -> tuple[int, ...]:
        values = self.file.required("Header", "NumPart_ThisFile")
        return checked_counts(self.path, "Header/NumPart_ThisFile", values)

    def by_type(self, attribute: str) -> list[float]:
        """A list in the header, padded or cut to the number of types."""
        values = self.file.numbers("Header", attribute) or []
        return (values + [0.0] * len(self.counts))[: len(self.counts)]

    def time(self) -> float:
        return self.file.required("Header", "Time")[0]

    def contents(self) -> Contents:
        # Some writers keep totals in signed 32-bit integers.
        totals = [n + 2**32 if n < 0 else n for n in self.by_type("NumPart_Total")]
        n_parts = self.file.numbers("Header", "NumFilesPerSnapshot") or [1]
        return Contents(
            counts=self.counts,
            totals=checked_counts(self.path, "Header/NumPart_Total", totals),
            mass_table=tuple(self.by_type("MassTable")),
            n_parts=max(1, checked_counts(self.path, "Header/NumFilesPerSnapshot", n_parts)[0]),
            time=self.time(),
        )

    def sample_dataset(self, name: Field) -> str | None:
        """This field's dataset for any type that has it, dark matter first."""
        present = [kind for kind, count in enumerate(self.counts) if count]
        present.sort(key=lambda kind: kind != DARK_MATTER)
        return next(filter(None, (self.dataset(kind, name) for kind in present)), None)

    def attribute(self, name: str, *holders: str) -> Fact[float] | None:
        """The number in the first of these groups that has it."""
        for holder in holders:
            if (value := self.file.number(holder, name)) is not None:
                return Fact(value, f"{holder}/{name}")
        return None

    def flag(self, name: str, *holders: str) -> Fact[bool] | None:
        fact = self.attribute(name, *holders)
        return None if fact is None else Fact(bool(fact.value), fact.source)

    def note_box(self, facts: Facts) -> None:
        if sides := self.file.numbers("Header", "BoxSize"):
            facts.box_size = Fact(sides[0], "Header/BoxSize")
            if max(sides) - min(sides) > 1e-6 * max(sides):
                facts.oblong = Fact(True, "Header/BoxSize")
