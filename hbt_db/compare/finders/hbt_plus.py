"""HBT+ and HBT-HERONS: SubSnap files in one part or many, and HERONS's sorted copies."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compare.finders.base import (
    Columns,
    Finder,
    Translation,
    append,
    as_lists,
    list_batches,
    rounded_unit,
)
from hbt_db.compare.finders.facts import Facts
from hbt_db.compare.finders.hdf5 import blocks, opened
from hbt_db.compute.arrays import offsets_of
from hbt_db.errors import HbtError
from hbt_db.snapshots.parts import as_ids
from hbt_db.store.text import literal

_NAME = re.compile(r"(Ordered)?SubSnap_(\d+)(?:\.(\d+))?\.hdf5")
_UNITS = ("MassInMsunh", "LengthInMpch", "VelInKmS")
_NEEDED = (
    *("TrackId", "Nbound", "Mbound", "HostHaloId", "Rank"),
    *("ComovingMostBoundPosition", "PhysicalAverageVelocity"),
)
_IS_ORPHAN = "Nbound <= 1"  # it has one particle in HBT+ and none in HERONS
# HBT+ has only the second, and HERONS may leave the first at -1 for a track that sinks as it dies.
_TARGETS = ("DescendantTrackId", "SinkTrackId")

# An orphan's row persists; only the first that names a target is news.
_MERGERS = f"""
INSERT INTO all_mergers BY NAME
SELECT TrackId AS track_id, min(_snapshot) AS descendant_snapshot,
       arg_min(target, _snapshot) AS descendant_track_id, arg_min({{sank}}, _snapshot) AS sank
FROM (SELECT *, coalesce({{targets}}, NULL) AS target FROM their_rows)
WHERE {_IS_ORPHAN} AND target NOT NULL GROUP BY TrackId
"""


class HbtPlusFinder(Finder):
    expanding = None
    borrows_hosts = True

    @staticmethod
    def recognises(path: Path) -> bool:
        return any(_NAME.fullmatch(file.name) for file in _candidates(path))

    def stage(self, connection: DuckDBPyConnection) -> Translation:
        self._parts = _find_files(self.path)
        for number, parts in self._parts.items():
            self._stage_snapshot(connection, number, parts)
        first = next(iter(self._parts.values()))[0]
        log = _read_log(first)
        mass, length, speed = _units(first, log)
        with opened(first) as file:
            omega_m, omega_lambda = (
                float(f"{_single(file, name):.7g}") if name in file else None
                for name in ("Cosmology/OmegaM0", "Cosmology/OmegaLambda0")
            )
        box_size = log.get("BoxSize", 0) * length or None
        self.facts = Facts(box_size=box_size, omega_m=omega_m, omega_lambda=omega_lambda)

        columns = Translation(connection)
        targets = [f"nullif({name}, -1)" for name in _TARGETS if columns.find(name)] or ["NULL"]
        if len(targets) == 2 and columns.find("SnapshotOfSink"):  # not an orphan that sinks later
            targets[1] = f"if(SnapshotOfSink <= SnapshotOfDeath, {targets[1]}, NULL)"
        sank = "SinkTrackId >= 0" if columns.find("SinkTrackId") else "false"
        connection.execute(_MERGERS.format(targets=", ".join(targets), sank=sank))
        for name in ("source_id", "track_id"):
            columns.take(name, "TrackId")
        columns.take("snapshot", "_snapshot")
        columns.take("subhalo_id", "_row")
        columns.take("host_id", "HostHaloId")
        columns.take("rank", "Rank")
        columns.take("parent_id", "NestedParentTrackId")
        columns.take("n_bound", "Nbound")
        columns.take("m_bound", "Mbound", mass)
        columns.take_vector("", "ComovingMostBoundPosition", length)
        columns.take_vector("v", "PhysicalAverageVelocity", speed)
        columns.take_vector("j", "SpecificAngularMomentum", length * speed)
        columns.take("v_max", "VmaxPhysical", speed)
        columns.take("r_max", "RmaxComoving", length)
        columns.take("r_half", "RHalfComoving", length)
        columns.take("most_bound_id", "MostBoundParticleId")
        columns.take("n_bound_by_type", "NboundType")
        columns.take_list("m_bound_by_type", "MboundType", mass)
        columns.ours["is_orphan"] = _IS_ORPHAN
        for place, name in (
            enumerate(("vx", "vy", "vz"), 1) if columns.find("PhysicalMostBoundVelocity") else ()
        ):
            of_particle = f"PhysicalMostBoundVelocity[{place}] * {literal(speed)}"
            columns.ours[name] = f"if({_IS_ORPHAN}, {of_particle}, {columns.ours[name]})"
        return columns

    def _stage_snapshot(self, connection: DuckDBPyConnection, number: int, parts: list[Path]) -> None:
        tracks = np.empty(0, np.int64)
        for path in parts:
            with opened(path) as file:
                self.times[number] = float(_single(file, "Cosmology/ScaleFactor"))
                total = _single(file, "NumberOfSubhalosInAllFiles") if "NumberOfFiles" in file else None
                start = len(tracks)
                lacking = _lacking_columns(file)
                for block in blocks(file["Subhalos"], _NEEDED):
                    rows = len(tracks) + np.arange(len(block["TrackId"]))
                    block |= {name: values[rows - start] for name, values in lacking.items()}
                    append(
                        connection,
                        "their_rows",
                        block | {"_row": rows, "_snapshot": np.full(len(rows), number)},
                    )
                    tracks = np.append(tracks, block["TrackId"])
        if total not in (None, len(tracks)) or len(np.unique(tracks)) != len(tracks):
            raise HbtError(
                f"{path}: the parts of snapshot {number} do not hold each track once.\n"
                "Check that they all come from one run of the finder."
            )

    def lists(self, number: int) -> Iterator[Columns]:
        first_row = 0
        for path in self._parts[number]:
            with opened(path) as file:
                lengths = file["Subhalos"]["Nbound"][...].astype(np.int64)
                for rows in list_batches(lengths) if _has_lists(file) else ():
                    is_resolved = lengths[rows] > 1
                    lists = as_lists(_read_ids(file, rows, lengths), lengths[rows]).filter(is_resolved)
                    yield {
                        "subhalo_id": first_row + rows.start + np.flatnonzero(is_resolved),
                        "particle_ids": lists,
                    }
                first_row += len(lengths)


def _has_lists(file: h5py.File) -> bool:
    return "Particles/ParticleIDs" in file or "SubhaloParticles" in file


def _read_ids(file: h5py.File, rows: slice, lengths: Any) -> Any:
    if "SubhaloParticles" in file:
        stored = file["SubhaloParticles"][rows]
        # An orphan may list a tracer that it does not count.
        ids = np.concatenate(
            [
                each if n > 1 else np.zeros(n, each.dtype)
                for each, n in zip(stored, lengths[rows], strict=False)
            ]
        )
    else:
        offsets = offsets_of(lengths)
        ids = file["Particles/ParticleIDs"][offsets[rows.start] : offsets[rows.stop]]
    if len(ids) != lengths[rows].sum():
        raise HbtError(f"{file.filename}: its particle lists are not of length Nbound.\nCopy the file again.")
    return as_ids(ids)


def _lacking_columns(file: h5py.File) -> Columns:
    """HBT+ lists each subhalo's satellites, where HERONS also names each one's parent."""
    table = file["Subhalos"]
    if "NestedSubhalos" not in file or "NestedParentTrackId" in table.dtype.names or not len(table):
        return {}
    tracks = table["TrackId"]
    parent_of = {
        child: track
        for track, nest in zip(tracks, file["NestedSubhalos"][...], strict=True)
        for child in nest
    }
    return {"NestedParentTrackId": np.array([parent_of.get(track, -1) for track in tracks], np.int64)}


def _single(file: h5py.File, name: str) -> Any:
    return np.ravel(file[name][()])[0]


def _candidates(folder: Path) -> list[Path]:
    return [*folder.glob("*.hdf5"), *folder.glob("[0-9]*/*.hdf5")]


def _find_files(folder: Path) -> dict[int, list[Path]]:
    found: dict[int, dict[tuple[bool, Path], dict[int, Path]]] = defaultdict(lambda: defaultdict(dict))
    for path in _candidates(folder):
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


def _read_log(path: Path) -> dict[str, float]:
    """The parameters that are numbers without a sign."""
    logs = (folder / "Parameters.log" for folder in path.absolute().parents[:2])
    text = next((log.read_text(encoding="utf-8-sig", errors="replace") for log in logs if log.is_file()), "")
    found = re.findall(r"^\s*(\w+)[ \t]+(\d+\.?\d*(?:[eE][-+]?\d+)?)\s", text + "\n", re.MULTILINE)
    return {name: float(value) for name, value in found}


def _units(path: Path, log: dict[str, float]) -> list[float]:
    with opened(path) as file:
        if "Units" in file:
            return [rounded_unit(float(_single(file, f"Units/{name}"))) for name in _UNITS]
    if not all(name in log for name in _UNITS):
        raise HbtError(
            f"{path}: it states no units, and no Parameters.log beside it does.\nPut the finder's log there, "
            "or write one with the lines MassInMsunh, LengthInMpch and VelInKmS (by default 1e10, 1 and 1)."
        )
    return [log[name] for name in _UNITS]
