"""Finds numbered outputs in a folder, by their names alone."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.snapshots.parts import DamagedFile, damaged

_STEM = r"(?P<base>.+?)_(?P<number>[0-9]{1,9})(?:_z[0-9]+p[0-9]+)?"
_FILE = re.compile(_STEM + r"(?:\.(?P<part>[0-9]{1,7}))?(?P<suffix>\.hdf5|\.h5)?")
_PART = re.compile(r"(?P<stem>.+)\.(?P<part>[0-9]+)(?P<suffix>\.hdf5|\.h5)?")
_NUMBERED_FOLDER = re.compile(_STEM)

# As other codes name them: run.000512 (Tipsy), output_00080 (RAMSES), snap12.std.
_FOREIGN = re.compile(r"(?P<base>.*?)[._-]?(?P<number>[0-9]{1,9})(?P<suffix>(\.[A-Za-z][A-Za-z0-9]*)*)")
RAMSES_PART = re.compile(r"part_(?P<number>[0-9]+)\.out(?P<process>[0-9]+)")


@dataclass
class Output:
    """The files of one snapshot or catalogue."""

    whole: Path | None = None
    parts: dict[int, Path] = field(default_factory=dict)
    rival: Path | None = None  # another file that claims the same place

    @property
    def first(self) -> Path:
        """Parts come before a whole file, which may be no more than a map of them."""
        path = self.parts[min(self.parts)] if self.parts else self.whole
        assert path is not None
        return path

    def add(self, part: int | None, path: Path) -> None:
        held = self.whole if part is None else self.parts.get(part)
        if held is not None:
            self.rival = self.rival if os.path.realpath(held) == os.path.realpath(path) else path
        elif part is None:
            self.whole = path
        else:
            self.parts[part] = path

    def paths(self, n_parts: int) -> list[Path]:
        """All parts in order, given how many the first one declares."""
        if self.rival:
            raise HbtError(f"{self.rival}: has the same number as {self.first}.\nMove one of them away.")
        if not self.parts and n_parts == 1:
            return [self.first]
        for index in range(n_parts):
            if index not in self.parts:
                raise DamagedFile(
                    f"{self._name_of_part(index)}: not found, "
                    f"but {self.first.name} declares {n_parts} parts.\n"
                    f"Copy the missing part into {self.first.parent}, then repeat the command."
                )
        return [self.parts[index] for index in range(n_parts)]

    def _name_of_part(self, index: int) -> Path:
        if RAMSES_PART.fullmatch(self.first.name):
            return self.first.with_suffix(f".out{index + 1:05}")
        return Path(re.sub(r"(\.[0-9]+)?(\.hdf5|\.h5)?$", rf".{index}\2", str(self.first), count=1))


Series = dict[int, Output]  # by snapshot number
Outputs = dict[tuple[str, str], Series]  # by base name and suffix


def find_outputs(folder: Path) -> Outputs:
    """Every series in the folder and its per-snapshot folders."""
    found: Outputs = defaultdict(lambda: defaultdict(Output))
    for path, match in _numbered_files(folder):
        part = None if match["part"] is None else int(match["part"])
        found[match["base"], match["suffix"] or ""][int(match["number"])].add(part, path)
    return {name: dict(sorted(series.items())) for name, series in sorted(found.items())}


def find_foreign_outputs(folder: Path) -> Outputs:
    """Series of numbered files or folders, in which a number after a dot is a step and not a part."""
    found: Outputs = defaultdict(lambda: defaultdict(Output))
    for name in _names(folder):
        if match := _FOREIGN.fullmatch(name):
            found[match["base"], match["suffix"]][int(match["number"])] = _foreign_output(folder / name)
    return {name: dict(sorted(series.items())) for name, series in sorted(found.items())}


def _foreign_output(path: Path) -> Output:
    # Gasoline's users often keep each output, with its arrays, in a folder named after it.
    if (inner := path / path.name.removesuffix(".dir")).exists():
        return Output(whole=inner)
    files = (*path.glob("part_*"), *path.glob("group_*/part_*"))
    parts = {int(match["process"]) - 1: file for file in files if (match := RAMSES_PART.fullmatch(file.name))}
    return Output(parts=parts) if parts else Output(whole=path)


def foreign_output_of(path: Path) -> tuple[int, Output]:
    """A file of RAMSES stands for its whole folder."""
    if path.is_file() and path.parent.name.startswith("output_") and any(path.parent.glob("part_*.out*")):
        path = path.parent
    match = _FOREIGN.fullmatch(path.name)
    return int(match["number"]) if match else 0, _foreign_output(path)


def output_of_file(path: Path) -> tuple[int, Output]:
    """The number and all parts of the output that a file belongs to, whatever its name."""
    output = Output(whole=path)
    if part := _PART.fullmatch(path.name):
        output = Output()
        for other in filter(None, map(_PART.fullmatch, _names(path.parent))):
            if other.group("stem", "suffix") == part.group("stem", "suffix"):
                output.add(int(other["part"]), path.parent / other[0])
    numbered = _FILE.fullmatch(path.name)
    return int(numbered["number"]) if numbered else 0, output


def _numbered_files(folder: Path) -> Iterator[tuple[Path, re.Match[str]]]:
    for name in _names(folder):
        path = folder / name
        numbered = _NUMBERED_FOLDER.fullmatch(name)
        if numbered and path.is_dir():
            for inner in _names(path):
                match = _FILE.fullmatch(inner)
                # A copy such as old_snapdir_005 or backup_2024 is not a part of the run.
                belongs = name.startswith(("snap", "snip", "groups")) or inner.startswith(f"{name}.")
                if match and belongs and int(match["number"]) == int(numbered["number"]):
                    yield path / inner, match
        elif match := _FILE.fullmatch(name):
            yield path, match


def _names(folder: Path) -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if not name.startswith(("bak-", ".")))
    except OSError as error:
        raise HbtError(f"{folder}: {error.strerror}.\nGive a readable folder of simulation output.") from None


def is_same_time(time: float | None, other: float | None) -> bool:
    return time is None or other is None or math.isclose(time, other, rel_tol=1e-6, abs_tol=1e-12)


def require_same_time(path: Path, time: float | None, expected: float | None) -> None:
    if not is_same_time(time, expected):
        raise damaged(path, f"belongs to another snapshot: its time is {time:g}, not {expected:g}")
