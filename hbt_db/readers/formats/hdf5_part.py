"""What the HDF5 snapshots of all codes share: a Header, and a group of datasets per particle type."""

import math
from typing import ClassVar

from hbt_db.model.constants import DARK_MATTER, MPC_IN_CM, MSUN_IN_G
from hbt_db.readers.hdf5 import Hdf5File
from hbt_db.readers.parts import (
    Column,
    Contents,
    DamagedFile,
    Fact,
    Facts,
    Field,
    Part,
    checked_counts,
    damaged,
)

_IN_CGS = {"length": MPC_IN_CM, "mass": MSUN_IN_G, "velocity": 1e5}
_WAYS_WITHOUT = {"groups": "groups=fof", "thermal_energies": "thermal_energy=false"}


def unit_size(quantity: str, in_cgs: float) -> float:
    """In Mpc, Msun or km/s. Codes differ in the fourth digit of the solar mass, but mean the same."""
    size = in_cgs / _IN_CGS[quantity]
    if not 0 < size < math.inf:
        return math.nan
    round_size = float(f"1e{round(math.log10(size))}")
    return round_size if abs(size / round_size - 1) < 1e-3 else size


class Hdf5Part(Part):
    DATASETS: ClassVar[dict[Field, tuple[str, ...]]] = {
        "ids": ("ParticleIDs",),
        "positions": ("Coordinates", "IntCoordinates"),
        "velocities": ("Velocities", "Velocity"),
        "masses": ("Masses", "Mass"),
        "thermal_energies": ("InternalEnergy",),
        "groups": ("GroupNumber",),
    }

    def __init__(self, file: Hdf5File) -> None:
        self.file, self.path = file, file.path
        self._stored_counts: tuple[int, ...] = ()

    def close(self) -> None:
        self.file.close()

    def dataset(self, kind: int, name: Field) -> str | None:
        paths = (f"PartType{kind}/{dataset}" for dataset in self.DATASETS[name])
        return next(filter(self.file.has, paths), None)

    def column(self, kind: int, name: Field) -> Column:
        dataset = self.dataset(kind, name)
        usual = f"PartType{kind}/{self.DATASETS[name][0]}"
        if dataset is None and name in _WAYS_WITHOUT:
            raise DamagedFile(
                f"{self.path}: the dataset {usual} is missing.\n"
                f"Restore the file, or do without it: --set {_WAYS_WITHOUT[name]}."
            )
        return self.file.column(dataset or usual)

    def stored_names(self, kind: int) -> list[str]:
        return self.file.names(f"PartType{kind}")

    def stored(self, kind: int, name: str) -> Column:
        return self.file.column(f"PartType{kind}/{name}")

    def stored_counts(self) -> tuple[int, ...]:
        if not self._stored_counts:
            values = self.file.required("Header", "NumPart_ThisFile")
            self._stored_counts = checked_counts(self.path, "Header/NumPart_ThisFile", values)
        return self._stored_counts

    def ignores(self, kind: int) -> bool:
        return False

    def time(self) -> float:
        return self.file.required("Header", "Time")[0]

    def contents(self) -> Contents:
        stored = self.stored_counts()
        ignored = frozenset(kind for kind, count in enumerate(stored) if count and self.ignores(kind))
        counts = tuple(0 if kind in ignored else count for kind, count in enumerate(stored))
        double_precision = False
        for kind, count in enumerate(counts):
            if count:
                positions = self.column(kind, "positions")
                if positions.shape != (count, 3):
                    claim = f"the header claims {count:,} particles of type {kind}"
                    raise damaged(self.path, f"{claim}, but {positions.name} has shape {positions.shape}")
                double_precision |= positions.dtype.itemsize > 4 or positions.dtype.kind != "f"
        # Some writers keep totals in signed 32-bit integers.
        totals = [n + 2**32 if n < 0 else n for n in self.file.numbers("Header", "NumPart_Total") or [0]]
        masses = self.file.numbers("Header", "MassTable") or []
        masses += [0.0] * len(counts)
        parts = self.file.numbers("Header", "NumFilesPerSnapshot") or [1]
        return Contents(
            counts=counts,
            totals=checked_counts(
                self.path, "Header/NumPart_Total", (totals + [0] * len(counts))[: len(counts)]
            ),
            mass_table=tuple(0.0 if kind in ignored else masses[kind] for kind in range(len(counts))),
            n_parts=max(1, checked_counts(self.path, "Header/NumFilesPerSnapshot", parts)[0]),
            time=self.time(),
            double_precision=double_precision,
            ignored_types=ignored,
        )

    def sample_dataset(self, name: Field) -> str | None:
        """This field's dataset for any type that has it, dark matter first."""
        present = [kind for kind, count in enumerate(self.stored_counts()) if count]
        present.sort(key=lambda kind: kind != DARK_MATTER)
        return next(filter(None, (self.dataset(kind, name) for kind in present)), None)

    def note(self, facts: Facts, key: str, attribute: str, *holders: str | None) -> float | None:
        """Record the attribute of the first holder that has it."""
        for holder in filter(None, holders):
            if (value := self.file.number(holder, attribute)) is not None:
                facts[key] = Fact(value, f"{holder}/{attribute}")
                return value
        return None

    def note_box(self, facts: Facts) -> None:
        if sides := self.file.numbers("Header", "BoxSize"):
            facts["box_size"] = Fact(sides[0], "Header/BoxSize")
            if max(sides) - min(sides) > 1e-6 * max(sides):
                facts["oblong"] = Fact(True, "Header/BoxSize")
