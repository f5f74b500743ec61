"""GADGET-4's merger trees. SUBFIND has no tracks, so each main branch becomes one."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compare.finders.base import History, opened
from hbt_db.errors import HbtError

_COLUMNS = (
    "SnapNum",
    "SubhaloNr",
    "SubhaloMass",
    "SubhaloVmax",
    "TreeIndex",
    "TreeDescendant",
    "TreeMainProgenitor",
)
_REMEDY = "Copy the run's own trees there, whole, or move them away to import without links."


def read_trees(
    folder: Path, mass_unit: float, speed_unit: float, masses_of: Callable[[int], NDArray[Any] | None]
) -> Iterator[History]:
    """Nothing if the run has no trees. `masses_of` gives a snapshot's SubhaloMass, to check them against."""
    names = ("trees.hdf5", "treedata/trees.0.hdf5", "trees.0.hdf5")
    first = next((folder / name for name in names if (folder / name).is_file()), None)
    if first is None:
        if stray := next(folder.glob("treedata/trees.*.hdf5"), None):
            raise HbtError(
                f"{stray.with_name('trees.0.hdf5')}: not found, but {stray.name} is there.\n{_REMEDY}"
            )
        return
    if not (halos := _read_parts(first)):
        return
    snapshot, subhalo_id, rows = halos["SnapNum"], halos["SubhaloNr"], np.arange(len(halos["SnapNum"]))
    order = np.lexsort((subhalo_id, snapshot))
    for of_snapshot in np.split(order, np.flatnonzero(np.diff(snapshot[order])) + 1):
        masses, listed = masses_of(number := int(snapshot[of_snapshot[0]])), subhalo_id[of_snapshot]
        if masses is not None and not (
            0 <= listed[0] <= listed[-1] < len(masses)
            and np.allclose(masses[listed], halos["SubhaloMass"][of_snapshot], rtol=1e-5, atol=0)
        ):
            raise HbtError(
                f"{first}: its subhaloes are not those of the catalogue of snapshot {number}.\n{_REMEDY}"
            )

    # Links count rows from the start of the forest.
    descendant, progenitor = (
        np.where(halos[name] < 0, rows, rows - halos["TreeIndex"] + halos[name])
        for name in ("TreeDescendant", "TreeMainProgenitor")
    )
    has_descendant = halos["TreeDescendant"] >= 0
    if any(links.min() < 0 or links.max() >= len(rows) for links in (descendant, progenitor)) or np.any(
        snapshot[descendant[has_descendant]] <= snapshot[has_descendant]
    ):
        raise HbtError(f"{first}: some links point outside the trees, or back in time.\n{_REMEDY}")

    leaf = np.where(descendant[progenitor] == rows, progenitor, rows)
    while not np.array_equal(earlier := leaf[leaf], leaf):
        leaf = earlier
    track_of_leaf = np.empty(len(rows), np.int64)
    track_of_leaf[order] = np.cumsum(leaf[order] == order) - 1  # numbered by birth, then by row
    track = track_of_leaf[leaf]
    merges = np.flatnonzero(track[descendant] != track)
    nodes = {
        "snapshot": snapshot,
        "subhalo_id": subhalo_id,
        "track_id": track,
        "m_bound": halos["SubhaloMass"].astype(float) * mass_unit,
        "v_max": halos["SubhaloVmax"].astype(float) * speed_unit,
    }
    mergers = {
        "track_id": track[merges],
        "descendant_snapshot": snapshot[descendant[merges]],
        "descendant_track_id": track[descendant[merges]],
    }
    yield History(nodes, mergers)


def _read_parts(first: Path) -> dict[str, NDArray[Any]]:
    with opened(first) as file:
        count = int(np.ravel(file["Header"].attrs["NumFiles"])[0])
    pieces = []
    for part in range(count):
        path = first.with_name(f"trees.{part}.hdf5") if count > 1 else first
        if not path.is_file():
            raise HbtError(f"{path}: not found, but {first.name} declares {count} parts.\n{_REMEDY}")
        with opened(path) as file:
            if np.ravel(file["Header"].attrs["Nhalos_ThisFile"])[0]:
                pieces.append([file["TreeHalos"][name][...] for name in _COLUMNS])
    return dict(zip(_COLUMNS, map(np.concatenate, zip(*pieces, strict=True)), strict=True)) if pieces else {}
