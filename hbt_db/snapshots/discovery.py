"""Chooses, among what a folder holds, the snapshots of the run."""

import re
from collections.abc import Callable
from itertools import islice
from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.snapshots.files import (
    Series,
    find_foreign_outputs,
    find_outputs,
    foreign_output_of,
    output_of_file,
)
from hbt_db.snapshots.recognition import is_foreign, is_snapshot
from hbt_db.snapshots.run import missing_numbers

Outputs = dict[tuple[str, str], Series]
Warn = Callable[[str], None]

# Outputs that are named like snapshots, but are catalogues or hold only some particles.
_NOT_SNAPSHOTS = re.compile(
    r"(fof|group|subhalo|eagle_subfind|SubSnap|SrcSnap|OrderedSubSnap)(s|_.*)?|.*(prevmostboundonly|subbox).*"
)
_GROUP_ORDERED = "-groupordered"


def find_snapshots(path: Path, base: str | None, warn: Warn) -> tuple[Series, Outputs]:
    """The run's snapshots, and everything that lies beside them."""
    try:
        path.stat()
    except OSError as error:
        raise HbtError(f"{path}: {error.strerror}.\nGive the folder that holds the snapshots.") from None
    number, output = foreign_output_of(path)
    if is_foreign(output.first):
        return {number: output}, {}
    if not path.is_dir():
        number, output = output_of_file(path)
        return {number: output}, _beside(path.parent)
    for folder in (path, path / "output", path / "snapshots", path / "data"):
        if not folder.is_dir():
            continue
        outputs = find_outputs(folder)
        if series := _series_in(folder, outputs, base, warn):
            return series, _beside(folder) if folder.name.startswith("snapdir_") else outputs
    if runs := [folder.name for folder in islice(path.iterdir(), 100) if _holds_snapshots(folder)]:
        raise HbtError(
            f"{path}: holds no snapshots itself.\nGive one of its folders: {', '.join(sorted(runs))}."
        )
    raise HbtError(
        f"{path}: holds no snapshots.\n"
        "Give the folder with files such as snapshot_000.hdf5, snapdir_000/, run.000512 or output_00080/, "
        "or one such file. Other codes' particles can go to Snapshot.from_arrays."
    )


def _series_in(folder: Path, outputs: Outputs, base: str | None, warn: Warn) -> Series | None:
    """Other codes' names are tried only where no snapshot is named in GADGET's way."""
    named = (series for (name, _), series in outputs.items() if not _NOT_SNAPSHOTS.fullmatch(name))
    if not any(_has_any(series, is_snapshot) for series in named):
        foreign = find_foreign_outputs(folder)
        if foreign := {name: series for name, series in foreign.items() if _has_any(series, is_foreign)}:
            return _choose(folder, foreign, base, is_foreign, warn)
    return _choose(folder, outputs, base, is_snapshot, warn)


def _holds_snapshots(folder: Path) -> bool:
    try:
        return any("snap" in base for base, _ in find_outputs(folder))
    except HbtError:
        return False


def _beside(folder: Path) -> Outputs:
    return find_outputs(folder.parent if folder.name.startswith("snapdir_") else folder)


def _choose(
    folder: Path, outputs: Outputs, base: str | None, is_readable: Callable[[Path], bool], warn: Warn
) -> Series | None:
    candidates = {
        "".join(name): series for name, series in outputs.items() if not _NOT_SNAPSHOTS.fullmatch(name[0])
    }
    if base is not None and outputs:
        named = {
            "".join(name): series for name, series in outputs.items() if base in (name[0], "".join(name))
        }
        if not named:
            choices = ", ".join(candidates) or "none"
            raise HbtError(
                f"{folder}: has no snapshots named {base}.\nSet snapshot_base to one of: {choices}."
            )
        candidates = {base: named[base]} if base in named else named
    else:
        # Groups found in post-processing refer to a reordered copy of each snapshot.
        for name in [name for name in candidates if _GROUP_ORDERED in name]:
            candidates.pop(name.replace(_GROUP_ORDERED, ""), None)
    if len(candidates) > 1 or (base is None and "snap" not in "".join(candidates)):
        readable = {name: series for name, series in candidates.items() if _has_any(series, is_readable)}
        candidates = readable or {name: series for name, series in candidates.items() if "snap" in name}
    if len(candidates) < 2:
        return next(iter(candidates.values()), None)
    longest, *others = sorted(candidates, key=lambda name: -len(candidates[name]))
    strays = {number: output.first.name for name in others for number, output in candidates[name].items()}
    fills_hole = not strays.keys().isdisjoint(missing_numbers(list(candidates[longest])))
    if len(candidates[longest]) > 1 and all(len(candidates[name]) == 1 for name in others) and not fills_hole:
        warn(f"{folder}: ignoring {', '.join(strays.values())}, named unlike the other snapshots.")
        return candidates[longest]
    listing = ", ".join(f"{name} ({len(series)} snapshots)" for name, series in candidates.items())
    raise HbtError(
        f"{folder}: holds several series of snapshots: {listing}.\n"
        f"Choose one, as in --set snapshot_base={longest.removesuffix('.hdf5')}."
    )


def _has_any(series: Series, is_readable: Callable[[Path], bool]) -> bool:
    return any(is_readable(output.first) for output in islice(series.values(), 3))
