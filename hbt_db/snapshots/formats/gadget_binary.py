"""GADGET's binary snapshots: formats 1 and 2, either byte order, the classic header or GADGET-4's."""

from collections.abc import Collection, Iterator
from itertools import chain, islice, product
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from hbt_db.model.constants import BLACK_HOLES, GAS, STARS
from hbt_db.snapshots.facts import Facts
from hbt_db.snapshots.parts import Column, Contents, Part, checked_counts, damaged, not_a_snapshot
from hbt_db.snapshots.records import BinaryFile, Record, detect_framing, records

_CLASSIC_BYTES = 256
# GADGET-4's header takes 24 bytes per type and 48 more; none of those sizes is 256.
_HEADER_BYTES = (_CLASSIC_BYTES, *range(24 + 48, 24 * 32 + 48 + 1, 24))
_MAX_BLOCKS = 1000
_SAMPLE = 4096
_SMALLEST_FLOAT_BITS = 1 << 23


class _Block(NamedTuple):
    """No file says what its blocks hold, so only these are read."""

    types: tuple[Collection[int], ...] = (range(32),)  # that it may cover; its size tells which
    widths: Collection[int] = (1,)  # values per particle, likewise
    number_types: tuple[str, ...] = ("f4", "f8")


_BLOCKS = {
    "POS": _Block(widths=(3,)),
    "VEL": _Block(widths=(3,), number_types=("f2", "f4", "f8")),
    # GIZMO adds a child number and a generation.
    **dict.fromkeys(("ID", "IDch", "IDgn"), _Block(number_types=("u4", "u6", "u8"))),
    "MASS": _Block(),
    **dict.fromkeys(("U", "RHO", "HSML", "NE", "NH", "SFR"), _Block(((GAS,),))),
    "POT": _Block(),
    "ACCE": _Block(widths=(3,)),
    "Z": _Block(((GAS, STARS), (GAS, STARS, BLACK_HOLES)), range(1, 64)),  # the total, and then elements
    "AGE": _Block(((STARS,), (STARS, BLACK_HOLES), (2, 3, STARS), (2, 3, STARS, BLACK_HOLES))),
    "iM": _Block(((STARS,), (STARS, BLACK_HOLES))),
    "BHMA": _Block(((BLACK_HOLES,),)),
}


class BinaryPart(Part):
    file: BinaryFile
    DATASETS: ClassVar = {
        "ids": ("ID",),
        "positions": ("POS",),
        "velocities": ("VEL",),
        "masses": ("MASS",),
        "thermal_energies": ("U",),
        "child_numbers": ("IDch",),
        "electrons": ("NE",),
        "sfr": ("SFR",),
        "metallicity": ("Z",),
        "formation_time": ("AGE",),
        "initial_mass": ("iM",),
        "black_hole_mass": ("BHMA",),
    }

    @classmethod
    def recognises(cls, file: object) -> bool:
        return isinstance(file, BinaryFile) and detect_framing(file, _HEADER_BYTES) is not None

    def __init__(self, path: Path, file: BinaryFile) -> None:
        super().__init__(path, file)
        framing = detect_framing(file, _HEADER_BYTES)
        self._records: Iterator[Record] = islice(records(file, labelled=framing == 2), _MAX_BLOCKS)
        header = next(self._records, None)
        if header is None or header.size not in _HEADER_BYTES:
            raise not_a_snapshot(path, "it does not begin with a GADGET header")
        self._facts = Facts(f"GADGET binary (format {framing})")
        self._holds_entropy = False
        self._contents = self._read_header(header)
        self._blocks: dict[str, Record] = {}
        of_gizmo = ("IDch", "IDgn") if framing == 1 and self._is_gizmo() else ()
        labels = ("POS", "VEL", "ID", *of_gizmo, "MASS", "U")
        self._unlabelled = (label for label in labels if any(self._rows(label)))

    def _is_gizmo(self) -> bool:
        """Whether two blocks like the IDs follow them, with mostly small integers: no float has such bits."""
        first = list(islice(self._records, 5))
        self._records = chain(first, self._records)
        count, sizes = sum(self._contents.counts), [record.size for record in first[2:]]
        if not count or sizes not in ([4 * count] * 3, [8 * count] * 3):
            return False
        number_type, rows = f"u{sizes[0] // count}", min(count, _SAMPLE)
        samples = (self.file.column("IDs", each.offset, number_type, rows).read() for each in first[3:])
        return all(np.median(sample) < _SMALLEST_FLOAT_BITS for sample in samples)

    def _read_header(self, header: Record) -> Contents:
        if header.size == _CLASSIC_BYTES:
            values = self.file.unpack("6I6d2d8x6I4xi4d", header.offset)
            counts, mass_table, totals = values[:6], values[6:12], values[14:20]
            time, redshift = values[12:14]
            n_parts, box_size, omega_m, omega_lambda, hubble_param = values[20:]
            self._facts.note("header", omega_m=omega_m, omega_lambda=omega_lambda, hubble_param=hubble_param)
            self._holds_entropy = self.file.unpack("i", header.offset + 192) == (1,)
            # Only GADGET-4 repeats the totals here, and keeps H0 where others have flags.
            repeated_totals = tuple(n % 2**32 for n in self.file.unpack("6q", header.offset + 208))
            if any(totals) and repeated_totals == totals:
                self._facts.note("header", hubble_0=self.file.unpack("d", header.offset + 160)[0])
        else:
            n = (header.size - 48) // 24
            values = self.file.unpack(f"{2 * n}q{n + 3}di", header.offset)
            counts, totals, mass_table = values[:n], values[n : 2 * n], values[2 * n : 3 * n]
            time, redshift, box_size, n_parts = values[3 * n :]
        self._facts.note("header", redshift=redshift, box_size=box_size)
        counts = checked_counts(self.path, "the header's particle count", counts)
        totals = checked_counts(self.path, "the header's total", totals)
        return Contents(counts, totals, mass_table, max(1, n_parts), time)

    def _rows(self, label: str, types: Collection[int] | None = None) -> list[int]:
        """How many particles of each type a block covers: at most, unless the types are given."""
        counts, types = self._contents.counts, types or _BLOCKS[label].types[-1]
        if label == "MASS":
            types = [kind for kind, mass in enumerate(self._contents.mass_table) if not mass]
        return [count if kind in types else 0 for kind, count in enumerate(counts)]

    def _find(self, label: str) -> Record | None:
        while label not in self._blocks and (record := next(self._records, None)):
            if record.size:
                self._blocks.setdefault(record.label or next(self._unlabelled, ""), record)
        return self._blocks.get(label)

    def _shape(self, label: str) -> tuple[list[int], int, str] | None:
        """The first rows, width and type that fit its size. Velocities tell two floats from a double."""
        block, record = _BLOCKS[label], self._find(label)
        usual = self._shape("VEL") if len(block.types) > 1 else None
        number_types = sorted(block.number_types, key=lambda each: each not in (usual or ()))
        for number_type, width, types in product(number_types, block.widths, block.types):
            rows = self._rows(label, types)
            if record and sum(rows) * width * int(number_type[1]) == record.size:
                return rows, width, number_type
        return None

    def holds(self, kind: int, name: str) -> bool:
        """Energies of the wrong size count, so that they are refused instead of being passed over."""
        if name == "U":
            return kind == GAS and not self._holds_entropy and self._find(name) is not None
        shape = self._shape(name)
        return shape is not None and shape[0][kind] > 0

    def stored_names(self, kind: int) -> list[str]:
        return [label for label in _BLOCKS if self.holds(kind, label)]

    def stored(self, kind: int, name: str) -> Column:
        if (record := self._find(name)) is None:
            raise damaged(self.path, f"the {name} block is missing")
        if (shape := self._shape(name)) is None:
            claim = f"the header claims {sum(self._rows(name)):,} particles"
            raise damaged(self.path, f"{claim}, but the {name} block has {record.size:,} bytes")
        rows, width, number_type = shape
        offset = record.offset + record.size // sum(rows) * sum(rows[:kind])
        return self.file.column(f"the {name} block", offset, number_type, rows[kind], *[width] * (width > 1))

    def contents(self) -> Contents:
        for label in ("POS", "VEL", "ID", "MASS"):  # so that a short file is found before the work
            if any(self._rows(label)):
                self.stored(0, label)
        return self._contents

    def facts(self) -> Facts:
        return self._facts
