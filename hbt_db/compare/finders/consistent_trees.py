"""Consistent-Trees' tree_X_Y_Z.dat, plain or gzipped, as it writes them for Rockstar."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from duckdb import DuckDBPyConnection

from hbt_db.compare.finders.aligned_text import stage_words
from hbt_db.compare.finders.base import Finder, Translation
from hbt_db.compare.finders.facts import Facts
from hbt_db.compare.finders.text import lines_of, only
from hbt_db.errors import HbtError
from hbt_db.store.text import identifier

_NAME = re.compile(r"(tree_\d+_\d+_\d+\.dat)(\.gz)?")
_NEEDED = ("scale", "id", "desc_id", "pid", "x", "y", "z", "vx", "vy", "vz")
_IS_WHOLE_NUMBER = re.compile(r"(.*_)?(u?p)?id|num_prog|phantom|mmp\??|snap_(num|idx)", re.IGNORECASE)
_MASS = re.compile(r"m(vir|\d+[bcm])(_all)?", re.IGNORECASE)
_SPHERES = {"vir": "_vir", "200c": "200c", "200b": "200m", "200m": "200m"}
_STATED = {
    "omega_m": r"Omega_M\s*=",
    "omega_lambda": r"Omega_L\s*=",
    "hubble_param": r"h0\s*=",
    "box_size": r"Full box size\s*=",
}
_KPC = 1e-3
_WHOLE = "The file is cut off; copy it again."


@dataclass(frozen=True)
class _Header:
    names: list[str]
    facts: Facts
    n_trees: int
    n_lines: int


class ConsistentTreesFinder(Finder):
    @staticmethod
    def recognises(path: Path) -> bool:
        if path.is_dir():
            return bool(_tree_files(path))
        return path.name == "locations.dat" or next(lines_of(path), "").lower().startswith("#scale(0)")

    def stage(self, connection: DuckDBPyConnection) -> Translation:
        self._find_files(connection)
        self._headers = [_read_header(path) for path in self.files]
        first = self._headers[0]
        self.facts = first.facts
        kinds = {name: "BIGINT" if _IS_WHOLE_NUMBER.fullmatch(name) else "DOUBLE" for name in first.names}
        for file, (path, header) in enumerate(zip(self.files, self._headers, strict=True)):
            if (header.names, header.facts) != (first.names, first.facts):
                raise HbtError(
                    f"{path}: its columns or cosmology are not those of {self.files[0].name}.\n"
                    "Keep the trees of one simulation in a folder of their own."
                )
            stage_words(connection, path, kinds, header.n_lines, file)
        return self._translate(Translation(connection))

    def _find_files(self, connection: DuckDBPyConnection) -> None:
        folder = self.path if self.path.is_dir() else self.path.parent
        present, index = _tree_files(folder), folder / "locations.dat"
        listed = set()
        if index.is_file():
            names = "SELECT DISTINCT #4 FROM read_csv(?, delim = ' ', header = true, all_varchar = true)"
            listed = {name for (name,) in connection.execute(names, [only(index)]).fetchall()}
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

    def _translate(self, columns: Translation) -> Translation:
        masses = [match for name in columns.theirs if (match := _MASS.fullmatch(name))]
        if absent := [name for name in _NEEDED if not columns.find(name)] + ([] if masses else ["Mvir"]):
            raise HbtError(
                f"{self.files[0]}: has no {', '.join(absent)}.\nName Consistent-Trees' own output."
            )
        # Some versions call the main mass Mvir whatever its definition, which then shows in M..._all.
        main = masses[0]
        definition = next((match[1] for match in masses if match[2]), main[1]).lower()
        mass, radius = main[0], "R" + main[1]
        for other in masses[1:]:
            if other[1].lower() in _SPHERES and not other[2]:
                columns.take("m" + _SPHERES[other[1].lower()], other[0], keep=True)
        if definition in _SPHERES:
            columns.take("m" + _SPHERES[definition], mass)
            columns.take("r" + _SPHERES[definition], radius, _KPC, keep=True)
        for name in ("x", "y", "z", "vx", "vy", "vz", "spin", "b_to_a", "c_to_a"):
            columns.take(name, name)
        for ours, theirs in (("scale_factor", "scale"), ("source_id", "id"), ("v_max", "vmax")):
            columns.take(ours, theirs)
        for ours, theirs in (("descendant_id", "desc_id"), ("parent_id", "pid"), ("central_id", "upid")):
            columns.take(ours, theirs, keep=True)
        for spelling in ("Snap_num", "Snap_idx"):
            columns.take("snapshot", spelling)
        columns.take("m_bound", mass)
        columns.take("is_main", "mmp?", keep=True)
        columns.take("sigma_v", "vrms", 3**-0.5, keep=True)
        columns.take("r_max", "Rvmax", _KPC)
        columns.take("r_half", "Halfmass_Radius", _KPC)
        for axis in "xyz":
            if total := columns.find("J" + axis):
                columns.ours["j" + axis] = f"{identifier(total)} / {identifier(mass)}"
        return columns

    def require_whole(self, connection: DuckDBPyConnection) -> None:
        """A cut loses whole trees, and the earliest haloes of the last one that is left."""
        roots = "SELECT _file, count(*) FROM their_rows WHERE desc_id < 0 GROUP BY ALL"
        counts = dict(connection.execute(roots).fetchall())
        for file, (path, header) in enumerate(zip(self.files, self._headers, strict=True)):
            if (count := counts.get(file, 0)) != header.n_trees:
                raise HbtError(f"{path}: declares {header.n_trees:,} trees, but holds {count:,}.\n{_WHOLE}")
            with path.open("rb") as stream:
                stream.seek(-1, os.SEEK_END)
                if path.suffix != ".gz" and not stream.read().isspace():
                    raise HbtError(f"{path}: its last line is not whole.\n{_WHOLE}")
        if "num_prog" not in map(str.lower, self._headers[0].names):
            return
        bereft = connection.execute(
            """WITH last_trees AS (
                   SELECT _file, id, desc_id, num_prog, their_rows.rowid AS place FROM their_rows
                   JOIN (SELECT _file, max(rowid) AS root FROM their_rows WHERE desc_id < 0 GROUP BY ALL)
                   USING (_file) WHERE their_rows.rowid >= root
               )
               SELECT _file, id, num_prog FROM last_trees
               LEFT JOIN (SELECT desc_id AS id, count(*) AS n FROM last_trees GROUP BY ALL) USING (id)
               WHERE num_prog > coalesce(n, 0) ORDER BY place"""
        ).fetchone()
        if bereft:
            file, halo, count = bereft
            raise HbtError(
                f"{self.files[file]}: halo {halo} lacks some of its {count} progenitors.\n{_WHOLE}"
            )


def _tree_files(folder: Path) -> dict[str, Path]:
    """By their plain names. Of a file and its gzipped copy, the plain one is taken."""
    found = {name[1]: path for path in sorted(folder.iterdir())[::-1] if (name := _NAME.fullmatch(path.name))}
    return dict(sorted(found.items()))


def _read_header(path: Path) -> _Header:
    comments, lines = [], lines_of(path)
    while (line := next(lines, "")).startswith("#"):
        comments.append(line)
    if not comments or not line.strip().isdigit():
        raise HbtError(
            f"{path}: line {len(comments) + 1} should count its trees, after the header.\n"
            "Name Consistent-Trees' tree_X_Y_Z.dat: a halo list or Rockstar's own output is not a tree file."
        )
    names: list[str] = []
    for word in comments[0][1:].split():
        name = re.sub(r"\(\d+\)$", "", word)
        names.append(f"{name}_{len(names)}" if name.lower() in map(str.lower, names) else name)
    text = "".join(comments[1:])
    found = {name: re.search(rf"{words}\s*([\d.]+(e[-+]?\d+)?)", text) for name, words in _STATED.items()}
    facts = Facts(**{name: float(number[1]) for name, number in found.items() if number})  # type: ignore[arg-type]
    return _Header(names, facts, int(line), len(comments) + 1)
