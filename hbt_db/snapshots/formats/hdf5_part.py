"""What the HDF5 snapshots of all codes share: a Header, and a group of datasets per particle type."""

from functools import cached_property

from hbt_db.model.constants import DARK_MATTER, MPC_IN_CM, MSUN_IN_G
from hbt_db.settings.units import Unit, rounded_unit
from hbt_db.snapshots.facts import Facts
from hbt_db.snapshots.hdf5 import Hdf5File
from hbt_db.snapshots.parts import Column, Contents, Part, checked_counts

_IN_CGS = {"length_unit": MPC_IN_CM, "mass_unit": MSUN_IN_G, "velocity_unit": 1e5}


def note_unit(facts: Facts, source: str, name: str, in_cgs: float, per_h: bool = False) -> None:
    facts.note(source, **{name: Unit(rounded_unit(in_cgs / _IN_CGS[name]), per_h)})


class Hdf5Part(Part):
    file: Hdf5File

    @classmethod
    def recognises(cls, file: object) -> bool:
        return isinstance(file, Hdf5File) and file.has("Header", "NumPart_ThisFile")

    def holds(self, kind: int, name: str) -> bool:
        return self.file.has(f"PartType{kind}/{name}")

    def stored_names(self, kind: int) -> list[str]:
        return self.file.names(f"PartType{kind}")

    def stored(self, kind: int, name: str) -> Column:
        return self.file.column(f"PartType{kind}/{name}")

    @cached_property
    def counts(self) -> tuple[int, ...]:
        values = self.file.numbers("Header", "NumPart_ThisFile")
        return checked_counts(self.path, "Header/NumPart_ThisFile", values)

    def by_type(self, attribute: str) -> list[float]:
        """A list in the header, padded or cut to the number of types."""
        return (self.file.numbers("Header", attribute) + [0.0] * len(self.counts))[: len(self.counts)]

    def time(self) -> float:
        return self.file.required("Header", "Time")

    def contents(self) -> Contents:
        # Some writers keep totals in signed 32-bit integers.
        totals = [n + 2**32 if n < 0 else n for n in self.by_type("NumPart_Total")]
        n_parts = [self.file.number("Header", "NumFilesPerSnapshot") or 1]
        return Contents(
            counts=self.counts,
            totals=checked_counts(self.path, "Header/NumPart_Total", totals),
            mass_table=tuple(self.by_type("MassTable")),
            n_parts=checked_counts(self.path, "Header/NumFilesPerSnapshot", n_parts)[0],
            time=self.time(),
        )

    def sample_dataset(self, field: str) -> str | None:
        """The path of this field's dataset for any type that has it, dark matter first."""
        for kind in sorted(range(len(self.counts)), key=lambda kind: kind != DARK_MATTER):
            if self.counts[kind] and (name := self.dataset(kind, field)):
                return f"PartType{kind}/{name}"
        return None

    def note(self, facts: Facts, *holders: str | None, **attributes: str) -> None:
        """Each fact from the first of these groups or datasets that has its attribute."""
        for name, attribute in attributes.items():
            if holder := next((each for each in holders if each and self.file.has(each, attribute)), None):
                facts.note(f"{holder}/{attribute}", **{name: self.file.number(holder, attribute)})

    def note_box(self, facts: Facts) -> None:
        self.note(facts, "Header", box_size="BoxSize")
        sides = self.file.numbers("Header", "BoxSize")
        if sides and max(sides) - min(sides) > 1e-6 * max(sides):
            facts.oblong = "Header/BoxSize"
