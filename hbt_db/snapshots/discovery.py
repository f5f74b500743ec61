"""Chooses, among what a folder holds, the snapshots of the run."""

import re
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

from hbt_db.errors import HbtError
from hbt_db.snapshots import files
from hbt_db.snapshots.files import Outputs, Series, find_outputs
from hbt_db.snapshots.recognition import FOREIGN, FORMATS, is_snapshot
from hbt_db.snapshots.run import missing_numbers

SUBFOLDERS = ("", "output", "snapshots", "data")  # of a run's folder, in which its snapshots are looked for
# Outputs that are named like snapshots, but are catalogues or hold only some particles.
_NOT_SNAPSHOTS = re.compile(
    r"(fof|group|subhalo|eagle_subfind|SubSnap|SrcSnap|OrderedSubSnap)(s|_.*)?|.*(prevmostboundonly|subbox).*"
)
_GROUP_ORDERED = "-groupordered"


def find_snapshots(path: Path, base: str | None, warn: Callable[[str], None]) -> tuple[Series, Outputs]:
    """The run's snapshots, and everything that lies beside them."""
    try:
        path.stat()
    except OSError as error:
        raise HbtError(f"{path}: {error.strerror}.\nGive the folder that holds the snapshots.") from None
    number, output = files.foreign_output_of(path)
    if is_snapshot(output.first, FOREIGN):
        return {number: output}, {}
    if not path.is_dir():
        number, output = files.output_of_file(path)
        return {number: output}, find_outputs(_above_parts(path.parent))
    for folder in filter(Path.is_dir, (path / name for name in SUBFOLDERS)):
        outputs = find_outputs(folder)
        if candidates := _candidates(folder, outputs, base):
            beside = outputs if _above_parts(folder) == folder else find_outputs(folder.parent)
            return _choose(folder, candidates, base, warn), beside
    remedy = (
        "Give the folder with files such as snapshot_000.hdf5, snapdir_000/, run.000512 or output_00080/, "
        "or one such file. Other codes' particles can go to Snapshot.from_arrays."
    )
    if runs := sorted({file.parent.name for file in islice(path.glob("*/snap*"), 1000)}):
        remedy = f"Give one of its folders: {', '.join(runs)}."
    raise HbtError(f"{path}: holds no snapshots.\n{remedy}")


def _above_parts(folder: Path) -> Path:
    return folder.parent if folder.name.startswith("snapdir_") else folder


def _candidates(folder: Path, outputs: Outputs, base: str | None) -> Outputs:
    """Other codes' names are tried only where none is GADGET's. Failing both, damage is to be reported."""

    def readable(found: Outputs, formats: Any) -> Outputs:
        return {
            name: series
            for name, series in found.items()
            if base in (name[0], "".join(name)) or not _NOT_SNAPSHOTS.fullmatch(name[0])
            if formats is None or any(is_snapshot(each.first, formats) for each in islice(series.values(), 3))
        }

    return (
        readable(outputs, FORMATS)
        or readable(files.find_foreign_outputs(folder), FOREIGN)
        or {name: series for name, series in readable(outputs, None).items() if "snap" in name[0]}
    )


def _choose(folder: Path, found: Outputs, base: str | None, warn: Callable[[str], None]) -> Series:
    series = {"".join(name): each for name, each in found.items()}
    if base in series:
        return series[base]
    names = ["".join(name) for name in found if base in (None, name[0])]
    if not names:
        raise HbtError(
            f"{folder}: has no snapshots named {base}.\nSet snapshot_base to one of: {', '.join(series)}."
        )
    # Groups found in post-processing refer to a reordered copy of each snapshot.
    originals = [name.replace(_GROUP_ORDERED, "") for name in names if _GROUP_ORDERED in name]
    longest, *others = sorted(set(names).difference(originals), key=lambda name: (-len(series[name]), name))
    strays = {number: output.first.name for name in others for number, output in series[name].items()}
    fills_hole = not strays.keys().isdisjoint(missing_numbers(list(series[longest])))
    if others and (len(series[longest]) == 1 or len(series[others[0]]) > 1 or fills_hole):
        listing = ", ".join(f"{name} ({len(series[name])} snapshots)" for name in (longest, *others))
        raise HbtError(
            f"{folder}: holds several series of snapshots: {listing}.\n"
            f"Choose one, as in --set snapshot_base={longest.removesuffix('.hdf5')}."
        )
    if strays:
        warn(f"{folder}: ignoring {', '.join(strays.values())}, named unlike the other snapshots.")
    return series[longest]
