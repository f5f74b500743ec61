"""GADGET's binary snapshots: formats 1 and 2, either byte order, the classic header or GADGET-4's."""

from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.model.constants import GAS
from hbt_db.readers.parts import (
    Column,
    Contents,
    Fact,
    Facts,
    Field,
    NotASnapshot,
    Part,
    checked_counts,
    damaged,
)
from hbt_db.readers.records import BinaryFile, Record, detect_framing, records

_CLASSIC_BYTES = 256
# GADGET-4's header takes 24 bytes per type and 48 more; none of those sizes is 256.
_HEADER_BYTES = (_CLASSIC_BYTES, *range(24 + 48, 24 * 32 + 48 + 1, 24))
# In the order of the file: label, kind of number, values per particle.
_BLOCKS: dict[Field, tuple[str, str, int]] = {
    "positions": ("POS", "f", 3),
    "velocities": ("VEL", "f", 3),
    "ids": ("ID", "u", 1),
    "masses": ("MASS", "f", 1),
    "thermal_energies": ("U", "f", 1),
}
_MAX_BLOCKS = 1000


class BinaryPart(Part):
    def __init__(self, path: Path) -> None:
        self.path, self.file = path, BinaryFile(path)
        try:
            framing = detect_framing(self.file, _HEADER_BYTES)
            if framing is None:
                raise NotASnapshot(
                    path, "it is neither HDF5 nor GADGET binary" if self.file.size else "it is empty"
                )
            self.format = f"GADGET binary (format {framing})"
            self._records = records(self.file, labelled=framing == 2)
            header = next(self._records)
            if header.size not in _HEADER_BYTES:
                raise NotASnapshot(path, f"its header has {header.size} bytes")
            self._facts: Facts = {}
            self._read_header(header)
            self._blocks: dict[str, Record] = {}
            self._unlabelled = (_BLOCKS[name][0] for name in _BLOCKS if any(self._rows(name)))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.file.close()

    def _read_header(self, header: Record) -> None:
        self._holds_entropy = False
        if header.size == _CLASSIC_BYTES:
            values = self.file.unpack("6I6d2d8x6I4xi4d", header.offset)
            counts, self._mass_table, totals = values[:6], values[6:12], values[14:20]
            self._time, redshift, self._n_parts, box_size = *values[12:14], *values[20:22]
            for key, value in zip(("omega_m", "omega_lambda", "hubble_param"), values[22:], strict=True):
                self._facts[key] = Fact(value, "header")
            self._holds_entropy = self.file.unpack("i", header.offset + 192) == (1,)
            # Only GADGET-4 repeats the totals here, and keeps H0 where others have flags.
            if (
                any(totals)
                and tuple(n % 2**32 for n in self.file.unpack("6q", header.offset + 208)) == totals
            ):
                self._facts["hubble_0"] = Fact(self.file.unpack("d", header.offset + 160)[0], "header")
        else:
            n = (header.size - 48) // 24
            values = self.file.unpack(f"{2 * n}q{n + 3}di", header.offset)
            counts, totals, self._mass_table = values[:n], values[n : 2 * n], values[2 * n : 3 * n]
            self._time, redshift, box_size, self._n_parts = values[3 * n :]
        self._counts = checked_counts(self.path, "the header's particle count", counts)
        self._totals = checked_counts(self.path, "the header's total", totals)
        self._facts |= {"redshift": Fact(redshift, "header"), "box_size": Fact(box_size, "header")}

    def _rows(self, name: Field) -> list[int]:
        """How many particles of each type the field's block covers."""
        if name == "masses":
            return [0 if mass else count for count, mass in zip(self._counts, self._mass_table, strict=True)]
        return [
            count * (name != "thermal_energies" or kind == GAS) for kind, count in enumerate(self._counts)
        ]

    def _block(self, label: str) -> Record:
        for _ in range(_MAX_BLOCKS):
            if label in self._blocks:
                return self._blocks[label]
            if (record := next(self._records, None)) is None:
                break
            if record.size:
                self._blocks.setdefault(record.label or next(self._unlabelled, ""), record)
        raise damaged(self.path, f"the {label} block is missing")

    def column(self, kind: int, name: Field) -> Column:
        label, number, width = _BLOCKS[name]
        if name == "thermal_energies" and self._holds_entropy:
            raise HbtError(f"{self.path}: holds entropies, not thermal energies.\nSet thermal_energy=false.")
        block, rows = self._block(label), self._rows(name)
        item_bytes, excess = divmod(block.size, sum(rows) * width)
        if excess or item_bytes not in ((2, 4, 8) if name == "velocities" else (4, 8)):
            claim = f"the header claims {sum(rows):,} particles"
            raise damaged(self.path, f"{claim}, but the {label} block has {block.size:,} bytes")
        offset = block.offset + sum(rows[:kind]) * width * item_bytes
        shape = (rows[kind], width) if width > 1 else (rows[kind],)
        return self.file.column(f"the {label} block", offset, f"{number}{item_bytes}", *shape)

    def contents(self) -> Contents:
        needed = (name for name in _BLOCKS if name != "thermal_energies" and any(self._rows(name)))
        columns = {name: self.column(0, name) for name in needed}
        double_precision = bool(columns) and columns["positions"].dtype.itemsize == 8
        parts = max(1, self._n_parts)
        return Contents(self._counts, self._totals, self._mass_table, parts, self._time, double_precision)

    def facts(self) -> Facts:
        return dict(self._facts)
