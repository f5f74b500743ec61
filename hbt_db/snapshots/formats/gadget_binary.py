"""GADGET's binary snapshots: formats 1 and 2, either byte order, the classic header or GADGET-4's."""

from dataclasses import replace
from itertools import islice
from typing import ClassVar, NamedTuple

from hbt_db.model.constants import BLACK_HOLES, GAS, STARS
from hbt_db.snapshots.facts import Fact, Facts
from hbt_db.snapshots.parts import (
    Column,
    Contents,
    Field,
    NotASnapshot,
    Part,
    Recipe,
    checked_counts,
    damaged,
)
from hbt_db.snapshots.records import BinaryFile, Record, detect_framing, records

_CLASSIC_BYTES = 256
# GADGET-4's header takes 24 bytes per type and 48 more; none of those sizes is 256.
_HEADER_BYTES = (_CLASSIC_BYTES, *range(24 + 48, 24 * 32 + 48 + 1, 24))
_MAX_BLOCKS = 1000


class _Block(NamedTuple):
    """No file says what its blocks hold, so only these are read."""

    types: tuple[int, ...] | None = None  # None for all
    width: int = 1  # values per particle
    number_types: tuple[str, ...] = ("f4", "f8")


_BLOCKS = {
    "POS": _Block(width=3),
    "VEL": _Block(width=3, number_types=("f2", "f4", "f8")),
    "ID": _Block(number_types=("u4", "u6", "u8")),
    "MASS": _Block(),
    **dict.fromkeys(("U", "RHO", "HSML", "NE", "NH", "SFR"), _Block((GAS,))),
    "POT": _Block(),
    "ACCE": _Block(width=3),
    "Z": _Block((GAS, STARS)),
    "AGE": _Block((STARS,)),
    "iM": _Block((STARS,)),
    "BHMA": _Block((BLACK_HOLES,)),
}
# In the order of a file without labels.
_LABELS: dict[Field, str] = {
    "positions": "POS",
    "velocities": "VEL",
    "ids": "ID",
    "masses": "MASS",
    "thermal_energies": "U",
}


class BinaryPart(Part):
    file: BinaryFile
    RECIPES: ClassVar = {
        "sfr": (Recipe("SFR"),),
        "metallicity": (Recipe("Z"),),
        "formation_time": (Recipe("AGE", "clock"),),
        "initial_mass": (Recipe("iM", "mass"),),
        "black_hole_mass": (Recipe("BHMA", "mass"),),
    }

    @classmethod
    def recognises(cls, file: object) -> bool:
        return isinstance(file, BinaryFile) and detect_framing(file, _HEADER_BYTES) is not None

    def __init__(self, file: BinaryFile) -> None:
        super().__init__(file)
        framing = detect_framing(file, _HEADER_BYTES)
        self.format = f"GADGET binary (format {framing})"
        self._records = islice(records(file, labelled=framing == 2), _MAX_BLOCKS)
        header = next(self._records, None)
        if header is None or header.size not in _HEADER_BYTES:
            raise NotASnapshot(self.path, "it does not begin with a GADGET header")
        self._facts = Facts()
        self._holds_entropy = False
        self._read_header(header)
        self._blocks: dict[str, Record] = {}
        self._unlabelled = (label for label in _LABELS.values() if any(self._rows(label)))

    def _read_header(self, header: Record) -> None:
        if header.size == _CLASSIC_BYTES:
            values = self.file.unpack("6I6d2d8x6I4xi4d", header.offset)
            counts, mass_table, totals = values[:6], values[6:12], values[14:20]
            time, redshift = values[12:14]
            n_parts, box_size, omega_m, omega_lambda, hubble_param = values[20:]
            self._facts.omega_m = Fact(omega_m, "header")
            self._facts.omega_lambda = Fact(omega_lambda, "header")
            self._facts.hubble_param = Fact(hubble_param, "header")
            self._holds_entropy = self.file.unpack("i", header.offset + 192) == (1,)
            # Only GADGET-4 repeats the totals here, and keeps H0 where others have flags.
            repeated_totals = tuple(n % 2**32 for n in self.file.unpack("6q", header.offset + 208))
            if any(totals) and repeated_totals == totals:
                self._facts.hubble_0 = Fact(self.file.unpack("d", header.offset + 160)[0], "header")
        else:
            n = (header.size - 48) // 24
            values = self.file.unpack(f"{2 * n}q{n + 3}di", header.offset)
            counts, totals, mass_table = values[:n], values[n : 2 * n], values[2 * n : 3 * n]
            time, redshift, box_size, n_parts = values[3 * n :]
        self._facts.redshift = Fact(redshift, "header")
        self._facts.box_size = Fact(box_size, "header")
        self._contents = Contents(
            counts=checked_counts(self.path, "the header's particle count", counts),
            totals=checked_counts(self.path, "the header's total", totals),
            mass_table=mass_table,
            n_parts=max(1, n_parts),
            time=time,
        )

    def _rows(self, label: str) -> list[int]:
        """How many particles of each type a block covers."""
        counts, types = self._contents.counts, _BLOCKS[label].types
        if label == "MASS":
            return [
                0 if mass else count for count, mass in zip(counts, self._contents.mass_table, strict=True)
            ]
        return [count if types is None or kind in types else 0 for kind, count in enumerate(counts)]

    def _find(self, label: str) -> Record | None:
        while label not in self._blocks and (record := next(self._records, None)):
            if record.size:
                self._blocks.setdefault(record.label or next(self._unlabelled, ""), record)
        return self._blocks.get(label)

    def _number_type(self, label: str, record: Record) -> str | None:
        n_values = sum(self._rows(label)) * _BLOCKS[label].width
        return next(
            (each for each in _BLOCKS[label].number_types if n_values * int(each[1]) == record.size), None
        )

    def stored_names(self, kind: int) -> list[str]:
        found = {label: self._find(label) for label in _BLOCKS if self._rows(label)[kind]}
        return [label for label, record in found.items() if record and self._number_type(label, record)]

    def stored(self, kind: int, name: str) -> Column:
        if (record := self._find(name)) is None:
            raise damaged(self.path, f"the {name} block is missing")
        rows, width = self._rows(name), _BLOCKS[name].width
        if (number_type := self._number_type(name, record)) is None:
            claim = f"the header claims {sum(rows):,} particles"
            raise damaged(self.path, f"{claim}, but the {name} block has {record.size:,} bytes")
        offset = record.offset + record.size // sum(rows) * sum(rows[:kind])
        shape = (rows[kind], width) if width > 1 else (rows[kind],)
        return self.file.column(f"the {name} block", offset, number_type, *shape)

    def has(self, kind: int, name: Field) -> bool:
        if name not in _LABELS or (name == "thermal_energies" and self._holds_entropy):
            return False
        return self._rows(_LABELS[name])[kind] > 0 and self._find(_LABELS[name]) is not None

    def column(self, kind: int, name: Field) -> Column:
        return self.stored(kind, _LABELS[name])

    def contents(self) -> Contents:
        for label in ("POS", "VEL", "ID", "MASS"):  # so that a short file is found before the work
            if any(self._rows(label)):
                self.stored(0, label)
        return self._contents

    def facts(self) -> Facts:
        return replace(self._facts)
