"""HBT+ and HBT-HERONS: SubSnap files in one part or many, and HERONS's sorted copies."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hbt_db.compare.finders.base import History, Output, as_lists, by_type, components, known, opened
from hbt_db.errors import HbtError
from hbt_db.snapshots.parts import as_ids

_NAME = re.compile(r"(Ordered)?SubSnap_(\d+)(?:\.(\d+))?\.hdf5")
_UNITS = ("MassInMsunh", "LengthInMpch", "VelInKmS")
_HISTORY = ("TrackId", "Nbound", "Mbound", "VmaxPhysical")
_PROPERTIES = ("HostHaloId", "Rank", "ComovingMostBoundPosition", "PhysicalAverageVelocity")
_OPTIONAL = ("RmaxComoving", "RHalfComoving", "MostBoundParticleId", "NboundType", "MboundType")
_TARGETS = ("DescendantTrackId", "SinkTrackId")  # HBT+ has only the second
_HERONS_SOLAR_MASS = 1.98841e33 / 1.989e33  # in GADGET's, which is ours


class HbtPlusFinder:
    box_size: float | None = None
    expanding: bool | None = None

    def __init__(self, folder: Path) -> None:
        self._files = _find_files(folder)
        self.times = {}
        for number, parts in self._files.items():
            with opened(parts[0]) as file:
                self.times[number] = float(_single(file, "Cosmology/ScaleFactor"))
        self._mass, self._length, self._velocity = _units(next(iter(self._files.values()))[0])

    def read(self, number: int) -> Output:
        table = self._table(number, _HISTORY + _PROPERTIES, _OPTIONAL)
        rows = _resolved(table)
        table = {name: values[rows] for name, values in table.items()}
        positions = table["ComovingMostBoundPosition"].astype(float) * self._length
        hostless = table["HostHaloId"] < 0
        subhaloes = {
            "subhalo_id": rows,
            "host_id": np.ma.masked_array(table["HostHaloId"], hostless),
            "rank": np.where(hostless, 0, table["Rank"]),
            "n_bound": table["Nbound"],
            "m_bound": table["Mbound"].astype(float) * self._mass,
            **components("", positions),
            **components("v", table["PhysicalAverageVelocity"] * self._velocity),
            "v_max": table["VmaxPhysical"] * self._velocity,
        }
        for ours, theirs in (("r_max", "RmaxComoving"), ("r_half", "RHalfComoving")):
            if theirs in table:
                subhaloes[ours] = known(table[theirs] * self._length)
        if "NboundType" in table and "MboundType" in table:
            subhaloes |= by_type(table["NboundType"], table["MboundType"].astype(float) * self._mass)
        lists = self._lists(number, rows, table["Nbound"])
        if "MostBoundParticleId" in table:
            subhaloes["most_bound_id"] = as_ids(table["MostBoundParticleId"])
        elif lists is not None:
            subhaloes["most_bound_id"] = lists.values.to_numpy()[lists.offsets.to_numpy()[:-1]]
        ids = subhaloes.get("most_bound_id", np.empty(0, np.uint64))
        return Output(subhaloes, None, lists, ids, positions)

    def history(self) -> Iterator[History]:
        merged = np.empty(0, np.int64)
        for number in self._files:
            table = self._table(number, _HISTORY, _TARGETS)
            rows, tracks = _resolved(table), table["TrackId"].astype(np.int64)
            target = next((table[name] for name in _TARGETS if name in table), np.full(len(tracks), -1))
            # An orphan's row persists; only the first that names a target is news.
            has_merged = (table["Nbound"] <= 1) & (target >= 0)
            news = np.flatnonzero(has_merged & ~np.isin(tracks, merged))
            merged = tracks[has_merged]
            nodes = {
                "snapshot": np.full(len(rows), number),
                "subhalo_id": rows,
                "track_id": tracks[rows],
                "m_bound": table["Mbound"][rows].astype(float) * self._mass,
                "v_max": table["VmaxPhysical"][rows] * self._velocity,
            }
            mergers = {
                "track_id": tracks[news],
                "descendant_snapshot": np.full(len(news), number),
                "descendant_track_id": target[news],
            }
            yield History(nodes, mergers)

    def _table(
        self, number: int, needed: tuple[str, ...], optional: tuple[str, ...]
    ) -> dict[str, NDArray[Any]]:
        pieces = defaultdict(list)
        for path in self._files[number]:
            with opened(path) as file:
                stored = file["Subhalos"]
                present = stored if isinstance(stored, h5py.Group) else stored.dtype.names or ()
                if absent := [name for name in needed if name not in present]:
                    raise HbtError(
                        f"{path}: Subhalos has no {', '.join(absent)}.\nImport the finder's own output."
                    )
                names = [name for name in needed + optional if name in present]
                columns = stored if isinstance(stored, h5py.Group) else stored.fields(names)[...]
                for name in names:
                    pieces[name].append(columns[name][...])
                total = _single(file, "NumberOfSubhalosInAllFiles") if "NumberOfFiles" in file else None
        table = {name: np.concatenate(values) for name, values in pieces.items()}
        tracks = table["TrackId"]
        if total not in (None, len(tracks)) or len(np.unique(tracks)) != len(tracks):
            raise HbtError(
                f"{path}: the parts of snapshot {number} do not hold each track once.\n"
                "Check that they all come from one run of the finder."
            )
        return table

    def _lists(self, number: int, rows: NDArray[np.int64], lengths: NDArray[Any]) -> Any:
        lists: list[NDArray[Any]] = []
        for path in self._files[number]:
            with opened(path) as file:
                if "Particles/ParticleIDs" in file:
                    ends = np.cumsum(file["Subhalos/Nbound"][...])
                    lists += np.split(file["Particles/ParticleIDs"][...], ends[:-1])
                elif "SubhaloParticles" in file:
                    lists += list(file["SubhaloParticles"][...])
                else:
                    return None
        kept = [lists[row] for row in rows if row < len(lists)]
        if [len(ids) for ids in kept] != lengths.tolist():
            raise HbtError(f"{path}: its particle lists are not of length Nbound.\nCopy the file again.")
        return as_lists(as_ids(np.concatenate(kept)) if kept else np.empty(0, np.uint64), lengths)


def _resolved(table: dict[str, NDArray[Any]]) -> NDArray[np.int64]:
    """An orphan has one particle in HBT+ and none in HERONS."""
    return np.flatnonzero(table["Nbound"] > 1)


def _single(file: h5py.File, name: str) -> Any:
    return np.ravel(file[name][()])[0]


def _find_files(folder: Path) -> dict[int, list[Path]]:
    found: dict[int, dict[tuple[bool, Path], dict[int, Path]]] = defaultdict(lambda: defaultdict(dict))
    for path in [*folder.glob("*.hdf5"), *folder.glob("[0-9]*/*.hdf5")]:
        if name := _NAME.fullmatch(path.name):
            found[int(name[2])][bool(name[1]), path.parent][int(name[3] or 0)] = path
    if not found:
        raise HbtError(
            f"{folder}: holds no SubSnap_NNN.hdf5, NNN/SubSnap_NNN.K.hdf5 or OrderedSubSnap_NNN.hdf5.\n"
            "Name the folder that HBT+ or HBT-HERONS wrote (its SubhaloPath)."
        )
    files = {}
    for number, copies in sorted(found.items()):
        is_sorted_copy, _ = original = min(copies)
        parts = copies[original]
        first = parts[min(parts)]
        with opened(first) as file:
            count = (
                int(_single(file, "NumberOfFiles")) if "NumberOfFiles" in file and not is_sorted_copy else 1
            )
        if (absent := next(k for k in range(len(parts) + 1) if k not in parts)) < count:
            raise HbtError(
                f"{first.with_name(f'SubSnap_{number:03}.{absent}.hdf5')}: not found, but {first.name} "
                f"declares {count} parts.\nCopy the missing part there, then repeat the command."
            )
        files[number] = [parts[k] for k in range(count)]
    return files


def _units(path: Path) -> list[float]:
    with opened(path) as file:
        if "Units" in file:
            return [_rounded(float(_single(file, f"Units/{name}"))) for name in _UNITS]
    logs = [
        log for log in (folder / "Parameters.log" for folder in path.absolute().parents[:2]) if log.is_file()
    ]
    text = logs[0].read_text(encoding="utf-8-sig", errors="replace") if logs else ""
    found = [
        re.search(rf"^\s*{name}\s+(\d[\d.]*(?:[eE][-+]?\d+)?)\s", text + "\n", re.MULTILINE)
        for name in _UNITS
    ]
    if not all(found):
        raise HbtError(
            f"{path}: it states no units, and no Parameters.log beside it does.\nPut the finder's log there, "
            "or write one with the lines MassInMsunh, LengthInMpch and VelInKmS (by default 1e10, 1 and 1)."
        )
    return [float(value[1]) for value in found if value]


def _rounded(unit: float) -> float:
    """HERONS states GADGET's 1e10 Msun/h as 1.0003e10, because its Sun is lighter."""
    power = 10.0 ** np.rint(np.log10(unit))
    is_power = any(abs(unit * sun / power - 1) < 1e-5 for sun in (1, _HERONS_SOLAR_MASS))
    return float(power) if is_power else unit
