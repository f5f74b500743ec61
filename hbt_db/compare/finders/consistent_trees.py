"""Consistent-Trees' tree_X_Y_Z.dat, plain or gzipped, as it writes them for Rockstar."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from hbt_db.compare.finders.base import Finder
from hbt_db.compare.finders.facts import Facts
from hbt_db.compare.finders.text import lines_of
from hbt_db.compute.arrays import Array
from hbt_db.errors import HbtError
from hbt_db.store.fetching import column
from hbt_db.store.text import identifier

_NAME = re.compile(r"(tree_\d+_\d+_\d+\.dat)(\.gz)?")
_NEEDED = ("scale", "id", "desc_id", "pid", "x", "y", "z", "vx", "vy", "vz")
_IS_WHOLE_NUMBER = re.compile(r"(.*_)?(u?p)?id|num_prog|phantom|mmp\??|snap_(num|idx)", re.IGNORECASE)
_MASS = re.compile(r"m(vir|\d+[bcm])(_all)?", re.IGNORECASE)
_SPHERES = {"vir": "_vir", "200c": "200c", "200b": "200m", "200m": "200m"}
_STATED = {"omega_m": "Omega_M", "omega_lambda": "Omega_L", "hubble_param": "h0", "box_size": "Full box size"}
_KPC = 1e-3
_LINES_AT_ONCE = 32768
# A cut between two lines loses only the earliest haloes of a tree, so it leaves no descendant dangling.
_CUT_IN_LAST_TREE = """
SELECT _file FROM their_rows
JOIN (SELECT _file, max(rowid) AS root FROM their_rows WHERE desc_id < 0 GROUP BY ALL) USING (_file)
WHERE their_rows.rowid >= root GROUP BY _file HAVING sum(num_prog) >= count(*)
"""


class ConsistentTreesFinder(Finder):
    @staticmethod
    def recognises(path: Path) -> bool:
        if path.is_dir():
            return bool(_tree_files(path))
        return path.name == "locations.dat" or next(lines_of(path), "").lower().startswith("#scale(0)")

    def read(self) -> None:
        self._find_files()
        for number, file in enumerate(map(_TreeFile, self.files)):
            if number == 0:
                names, self.facts = file.names, file.facts
            elif (file.names, file.facts) != (names, self.facts):
                cause = f"the columns or cosmology of {file.path.name} are not those of {self.files[0].name}"
                raise self.refusal(cause, "Keep the trees of one simulation in a folder of their own")
            for rows in file.blocks():
                columns = {name: rows[name] for name in names}
                self.append("their_rows", columns | {"_file": np.full(len(rows), number, np.int32)})
        self._translate()
        for file in column(self.connection, _CUT_IN_LAST_TREE) if "num_prog" in self.theirs else ():
            raise _damage(self.files[file], "its last tree lacks some of the progenitors that it counts")

    def _find_files(self) -> None:
        folder = self.path if self.path.is_dir() else self.path.parent
        present, index = _tree_files(folder), folder / "locations.dat"
        lines = islice(lines_of(index), 1, None) if index.is_file() else ()
        listed = {name for line in lines for name in line.split()[3:4]}
        if self.path not in (folder, index):
            name = self.path.name.removesuffix(".gz")
            self.is_part = bool(_NAME.fullmatch(name)) and {*listed, *present, "tree_0_0_0.dat"} != {name}
        elif absent := sorted(listed - set(present)) or ([] if present else ["tree_0_0_0.dat"]):
            raise HbtError(
                f"{folder / absent[0]}: not found.\n"
                "Copy all of the trees there, or name one file to take only its part of the box."
            )
        else:
            self.files = list(present.values())

    def _translate(self) -> None:
        masses = [match for name in self.theirs.values() if (match := _MASS.fullmatch(name))]
        if absent := [name for name in _NEEDED if name not in self.theirs] + ([] if masses else ["Mvir"]):
            raise self.refusal(f"has no {', '.join(absent)}", "Name Consistent-Trees' own output")
        # Some versions call the main mass Mvir whatever its definition, which then shows in M..._all.
        main, *others = masses
        definition = next((match[1] for match in masses if match[2]), main[1]).lower()
        for other in others:
            if other[1].lower() in _SPHERES and not other[2]:
                self.take(None, keep=True, **{"m" + _SPHERES[other[1].lower()]: other[0]})
        if sphere := _SPHERES.get(definition):
            self.take(None, **{"m" + sphere: main[0]})
            self.take(_KPC, keep=True, **{"r" + sphere: "R" + main[1]})
        self.take(None, **{name: name for name in (*"xyz", "vx", "vy", "vz", "spin", "b_to_a", "c_to_a")})
        self.take(scale_factor="scale", source_id="id", m_bound=main[0], v_max="vmax")
        self.take(snapshot="Snap_idx" if "snap_idx" in self.theirs else "Snap_num")
        self.take(descendant_id="desc_id", parent_id="pid", central_id="upid", is_main="mmp?", keep=True)
        self.take(3**-0.5, sigma_v="vrms", keep=True)
        self.take(_KPC, r_max="Rvmax", r_half="Halfmass_Radius")
        for name in {"jx", "jy", "jz"} & set(self.theirs):
            self.ours[name] = f"{name} / {identifier(main[0])}"


def _tree_files(folder: Path) -> dict[str, Path]:
    """By their plain names. Of a file and its gzipped copy, the plain one is taken."""
    found = {name[1]: path for path in sorted(folder.iterdir())[::-1] if (name := _NAME.fullmatch(path.name))}
    return dict(sorted(found.items()))


class _TreeFile:
    def __init__(self, path: Path) -> None:
        self.path, self._lines, comments = path, lines_of(path), []
        while (line := next(self._lines, "")).startswith("#"):
            comments.append(line)
        self._line_number = len(comments) + 1
        if not comments or not line.strip().isdigit():
            raise HbtError(
                f"{path}: line {self._line_number} should count its trees, after the header.\n"
                "Name Consistent-Trees' tree_X_Y_Z.dat, not a halo list or Rockstar's own output."
            )
        self._n_trees, text = int(line), "".join(comments[1:])
        self.names: list[str] = []
        for place, word in enumerate(comments[0][1:].split()):
            name = re.sub(r"\(\d+\)$", "", word)
            self.names.append(f"{name}_{place}" if name.lower() in map(str.lower, self.names) else name)
        facts: dict[str, Any] = {}
        for name, words in _STATED.items():
            if number := re.search(rf"{words}\s*=\s*([\d.]+(e[-+]?\d+)?)", text):
                facts[name] = float(number[1])
        self.facts = Facts(**facts)

    def blocks(self) -> Iterator[Array]:
        """Its haloes as records; at least one block."""
        kinds = np.dtype([(name, "i8" if _IS_WHOLE_NUMBER.fullmatch(name) else "f8") for name in self.names])
        lines = self._halo_lines()
        yield np.empty(0, kinds)
        try:
            for first in lines:
                yield np.loadtxt(chain([first], islice(lines, _LINES_AT_ONCE)), kinds, ndmin=1)
        except ValueError as error:
            cause = str(error).partition(" at row")[0].replace("the dtype passed", "the header")
            raise _damage(self.path, f"line {self._line_number:,}: {cause}") from None

    def _halo_lines(self) -> Iterator[str]:
        n_trees, line = 0, "\n"
        for line in self._lines:
            self._line_number += 1
            n_trees += line.startswith("#tree")
            if line[0] != "#" and not line.isspace():
                yield line
        if line.startswith("#tree") or not line[-1].isspace():
            raise _damage(self.path, "its last line is not whole")
        if n_trees != self._n_trees:
            raise _damage(self.path, f"declares {self._n_trees:,} trees, but holds {n_trees:,}")


def _damage(path: Path, cause: str) -> HbtError:
    return HbtError(f"{path}: {cause}.\nThe file is cut off or damaged; copy it again.")
