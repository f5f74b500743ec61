"""The files that one process of RAMSES writes: its particles, and the leaf cells of its mesh."""

import re
from functools import cached_property
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.model.constants import DARK_MATTER, STARS
from hbt_db.snapshots.parts import damaged, read_text
from hbt_db.snapshots.records import BinaryFile, Record, records

VELOCITIES = tuple(f"velocity_{axis}" for axis in "xyz")
POSITIONS = tuple(f"position_{axis}" for axis in "xyz")
_DESCRIBED = re.compile(r"^\s*(?:\d+,|variable #\s*\d+:)\s*(\w+)", re.MULTILINE)
_INTEGERS = ("identity", "levelp", "family", "tag", "partp")
_FAMILIES = {DARK_MATTER: 1, STARS: 2}
_MHD_VARIABLES = 11
_FRAME = 8  # bytes around each record
# Among the records of the octs of one level and process.
_CENTRES, _SONS, _REFINEMENT_MAP, _RECORDS_PER_GROUP = slice(3, 6), slice(13, 21), slice(29, 37), 37
_CORNERS = np.array(list(product((-1, 1), repeat=3)))[:, ::-1]  # x varies fastest


def _described(path: Path) -> list[str]:
    return _DESCRIBED.findall(read_text(path)) if path.exists() else []


def _values(file: BinaryFile, record: Record, kind: str, count: int) -> NDArray[Any]:
    """The code can be built for several precisions, so a record's size gives that of its numbers."""
    if not count:
        return np.empty(0, f"{kind}8")
    if record.size / count not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
        raise damaged(file.path, f"the record at byte {record.offset:,} does not hold {count:,} numbers")
    return file.column("a record", record.offset, f"{kind}{record.size // count}", count).read()


def _take(file: BinaryFile, stream: Any, count: int) -> list[Record]:
    if len(taken := list(islice(stream, count))) < count:
        raise damaged(file.path, "is truncated")
    return taken


class ParticleFile:
    """All families are mixed in it. Tracers, debris and the clouds about sinks are not used."""

    def __init__(self, file: BinaryFile, folder: Path) -> None:
        self._file = file
        file.order = "<"
        stream = records(file, labelled=False)
        header = _take(file, stream, 8)
        self._count, self.n_sinks = (file.unpack("i", header[k].offset)[0] for k in (2, 7))
        if names := _described(folder / "part_file_descriptor.txt"):
            self.arrays = dict(zip(names, _take(file, stream, len(names)), strict=True))
        else:  # before 2018
            names = [*POSITIONS, *VELOCITIES, "mass", "identity", "levelp"]
            stored = [*_take(file, stream, len(names)), *stream]
            has_families = any(record.size == self._count for record in stored)
            names += ["family", "tag"] * has_families + ["birth_time", "metallicity"]
            self.arrays = dict(zip(names, stored, strict=False))

    def values(self, name: str) -> NDArray[Any]:
        if name not in self.arrays:
            raise damaged(self._file.path, f"its particles have no {name}")
        return _values(self._file, self.arrays[name], "i" if name in _INTEGERS else "f", self._count)

    @cached_property
    def masks(self) -> dict[int, NDArray[np.bool_]]:
        """Which particles are dark matter, and which are stars."""
        if "family" in self.arrays:
            families = self.values("family")
            return {kind: families == family for kind, family in _FAMILIES.items()}
        # A cloud has minus the ID of its sink. Some versions negate that of a young star too.
        ids = self.values("identity")
        is_born = self.values("birth_time") != 0 if "birth_time" in self.arrays else np.zeros(len(ids), bool)
        is_real = ((ids > 0) | (is_born & (ids < -self.n_sinks))) & (self.values("mass") > 0)
        return {DARK_MATTER: is_real & ~is_born, STARS: is_real & is_born}


class Mesh:
    """The cells that are not refined, level by level. The files also hold their neighbours' border cells."""

    def __init__(self, amr: Path, hydro: Path, process: int, folder: Path) -> None:
        self._amr, self._hydro = amr, hydro
        self._levels: list[tuple[int, list[Record], NDArray[np.bool_]]] = []  # centres, and (8, octs) leaves
        with BinaryFile(amr) as file:
            stream = records(file, labelled=False)
            octs = self._read_header(file, stream)
            for level, domain in np.argwhere(octs).tolist():
                group = _take(file, stream, _RECORDS_PER_GROUP)
                if domain == process:
                    count = int(octs[level, domain])
                    # A copy may have been cut down to the records that pynbody reads.
                    marks = group[_SONS] if group[_SONS][0].size == 4 * count else group[_REFINEMENT_MAP]
                    is_leaf = np.array([_values(file, record, "i", count) == 0 for record in marks])
                    self._levels.append((level + 1, group[_CENTRES], is_leaf))
        self.count = sum(int(is_leaf.sum()) for _, _, is_leaf in self._levels)
        self._locate_variables(octs, process, folder)

    def _read_header(self, file: BinaryFile, stream: Any) -> NDArray[np.int64]:
        """The number of octs by level and domain: the processes, and then the boundaries."""
        header = _take(file, stream, 23)
        n_processes, n_levels, n_boundaries = (file.unpack("i", header[k].offset)[0] for k in (0, 3, 5))
        self._has_margin = np.array(file.unpack("3i", header[2].offset)) > 1  # a coarse cell of boundary
        octs = _values(file, header[21], "i", n_levels * n_processes).reshape(n_levels, -1)
        if n_boundaries:
            counts = _values(file, _take(file, stream, 3)[2], "i", n_levels * n_boundaries)
            octs = np.hstack([octs, counts.reshape(n_levels, -1)])
        is_bisected = file.unpack("4s", _take(file, stream, 2)[1].offset) == (b"bise",)
        _take(file, stream, 8 if is_bisected else 4)
        return octs.astype(np.int64)

    def _locate_variables(self, octs: NDArray[np.int64], process: int, folder: Path) -> None:
        """Each level and domain has two integers, and then a record for each corner and variable."""
        with BinaryFile(self._hydro) as file:
            *header, gamma = _take(file, records(file, labelled=False), 6)
            [self._n_variables] = file.unpack("i", header[1].offset)
            [self.gamma] = _values(file, gamma, "f", 1).tolist()
        self._width, start = gamma.size, gamma.offset + gamma.size + _FRAME // 2
        data = np.where(octs > 0, 8 * self._n_variables * (_FRAME + self._width * octs), 0)
        ends = start + np.cumsum(2 * (_FRAME + 4) + data).reshape(octs.shape)
        if ends[-1, -1] != file.size:
            raise damaged(self._hydro, f"is truncated, or does not go with {self._amr.name}")
        self._starts = (ends - data + _FRAME // 2)[:, process].tolist()
        names = _described(folder / "hydro_file_descriptor.txt")
        names = names or ["density", *VELOCITIES, *["pressure"] * (self._n_variables < _MHD_VARIABLES)]
        self.names = [name.replace("thermal_pressure", "pressure") for name in names]

    def values(self, name: str) -> NDArray[Any]:
        pieces = []
        with BinaryFile(self._hydro) as file:
            for level, _, is_leaf in self._levels:
                for corner, leaves in enumerate(is_leaf):
                    place = corner * self._n_variables + self.names.index(name)
                    offset = self._starts[level - 1] + place * (_FRAME + self._width * len(leaves))
                    pieces.append(file.column(name, offset, f"f{self._width}", len(leaves)).read()[leaves])
        return np.concatenate(pieces, dtype=np.float64)

    def sides(self) -> NDArray[np.float64]:
        """In box lengths."""
        return np.concatenate([np.full(is_leaf.sum(), 0.5**level) for level, _, is_leaf in self._levels])

    def positions(self) -> NDArray[np.float64]:
        """In box lengths."""
        pieces = []
        with BinaryFile(self._amr) as file:
            for level, axes, is_leaf in self._levels:
                centres = np.column_stack([_values(file, axis, "f", is_leaf.shape[1]) for axis in axes])
                for corner, leaves in zip(_CORNERS, is_leaf, strict=True):
                    pieces.append(centres[leaves] - self._has_margin + corner * 0.5 ** (level + 1))
        return np.concatenate(pieces)
