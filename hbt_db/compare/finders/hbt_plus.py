"""HBT+ and HBT-HERONS: SubSnap files in one part or many, and HERONS's sorted copies."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa

from hbt_db.compare.finders.base import Finder, list_batches
from hbt_db.compare.finders.facts import Facts
from hbt_db.compare.finders.hdf5 import blocks, opened
from hbt_db.compute.arrays import Array, Ragged, offsets_of
from hbt_db.errors import HbtError
from hbt_db.settings.units import rounded_unit
from hbt_db.snapshots.files import Output
from hbt_db.snapshots.parts import as_ids
from hbt_db.store.insert import as_batch

_NAME = re.compile(r"(Ordered)?SubSnap_(\d+)(?:\.(\d+))?\.hdf5")
_UNITS = ("MassInMsunh", "LengthInMpch", "VelInKmS")
_NEEDED = (
    *("TrackId", "Nbound", "Mbound", "HostHaloId", "Rank"),
    *("ComovingMostBoundPosition", "PhysicalAverageVelocity"),
)
_IS_ORPHAN = "Nbound <= 1"  # it has one particle in HBT+ and none in HERONS

# An orphan's row persists; only the first that names a target is news. HBT+ names only the track that it
# sank into, and HERONS may name no descendant for a track that sinks as it dies.
_MERGERS = f"""
INSERT INTO all_mergers BY NAME
SELECT TrackId AS track_id, min(_snapshot) AS descendant_snapshot,
       arg_min(target, _snapshot) AS descendant_track_id, arg_min({{sank}}, _snapshot) AS sank
FROM (SELECT *, coalesce({{descendant}}, {{sink}}) AS target FROM their_rows)
WHERE {_IS_ORPHAN} AND target NOT NULL GROUP BY TrackId
"""


class HbtPlusFinder(Finder):
    expanding = None
    borrows_hosts = True

    @staticmethod
    def recognises(path: Path) -> bool:
        return any(_NAME.fullmatch(file.name) for file in _candidates(path))

    def read(self) -> None:
        self._parts = _find_files(self.path)
        for number, (first, *_) in self._parts.items():
            with opened(first) as file:
                self.times[number] = float(_single(file, "Cosmology/ScaleFactor"))
                if "Particles/ParticleIDs" in file or "SubhaloParticles" in file:
                    self.listed.add(number)
        for number in sorted(set(self._parts) - self.skipped):
            self._read_snapshot(number)
        mass, length, speed = self._read_facts(first)
        self.take(snapshot="_snapshot", subhalo_id="_row", source_id="TrackId", track_id="TrackId")
        self.take(host_id="HostHaloId", rank="Rank", parent_id="NestedParentTrackId")
        self.take(n_bound="Nbound", n_bound_by_type="NboundType", most_bound_id="MostBoundParticleId")
        self.take(mass, m_bound="Mbound", m_bound_by_type="MboundType")
        self.take(length, position="ComovingMostBoundPosition", r_max="RmaxComoving", r_half="RHalfComoving")
        self.take(speed, velocity="PhysicalAverageVelocity", v_max="VmaxPhysical")
        self.take(length * speed, angular_momentum="SpecificAngularMomentum")
        self.ours["is_orphan"] = _IS_ORPHAN
        if "physicalmostboundvelocity" in self.theirs:
            for name in ("vx", "vy", "vz"):
                of_particle = self.ours[name].replace("Average", "MostBound")
                self.ours[name] = f"if({_IS_ORPHAN}, {of_particle}, {self.ours[name]})"
        descendant, sink = (
            f"nullif({name}, -1)" if name.lower() in self.theirs else "NULL"
            for name in ("DescendantTrackId", "SinkTrackId")
        )
        sank = f"{sink} NOT NULL"
        if {"descendanttrackid", "snapshotofsink"} <= set(self.theirs):  # not an orphan that sinks later
            sink = f"if(SnapshotOfSink <= SnapshotOfDeath, {sink}, NULL)"
        self.connection.execute(_MERGERS.format(descendant=descendant, sink=sink, sank=sank))

    def _read_facts(self, path: Path) -> list[float]:
        """Returns the units of mass, length and speed."""
        log = _read_log(path)
        with opened(path) as file:
            if "Units" in file:
                log |= {name: rounded_unit(float(_single(file, f"Units/{name}"))) for name in _UNITS}
            omega_m, omega_lambda = (
                float(f"{_single(file, name):.7g}") if name in file else None
                for name in ("Cosmology/OmegaM0", "Cosmology/OmegaLambda0")
            )
        if not set(_UNITS) <= set(log):
            remedy = f"Put the log there, or write one with {', '.join(_UNITS)} (by default 1e10, 1 and 1)"
            raise self.refusal("it states no units, and no Parameters.log beside it does", remedy)
        box_size = log.get("BoxSize", 0) * log["LengthInMpch"] or None
        self.facts = Facts(box_size=box_size, omega_m=omega_m, omega_lambda=omega_lambda)
        return [log[name] for name in _UNITS]

    def _read_snapshot(self, number: int) -> None:
        tracks = np.empty(0, np.int64)
        for path in self._parts[number]:
            with opened(path) as file:
                total = _single(file, "NumberOfSubhalosInAllFiles") if "NumberOfFiles" in file else None
                parents = _parents(file)
                for block in blocks(file["Subhalos"], _NEEDED):
                    if parents is not None:
                        block["NestedParentTrackId"] = np.array([parents[n] for n in block["TrackId"]], "i8")
                    rows = len(tracks) + np.arange(len(block["TrackId"]))
                    self.append("their_rows", block | {"_row": rows, "_snapshot": np.full(len(rows), number)})
                    tracks = np.append(tracks, block["TrackId"])
        if total not in (None, len(tracks)) or len(np.unique(tracks)) != len(tracks):
            cause = f"the parts of snapshot {number} do not hold each track once"
            raise self.refusal(cause, "Check that they all come from one run of the finder")

    def lists(self, number: int) -> Iterator[pa.RecordBatch]:
        first_row = 0
        for path in self._parts[number] if number in self.listed else ():
            with opened(path) as file:
                lengths = file["Subhalos"]["Nbound"][...].astype(np.int64)
                for rows in list_batches(lengths):
                    ids = Ragged(_read_ids(file, rows, lengths), offsets_of(lengths[rows]))
                    subhaloes = first_row + np.arange(rows.start, rows.stop)
                    yield as_batch({"subhalo_id": subhaloes, "particle_ids": ids})
                first_row += len(lengths)


def _read_ids(file: h5py.File, rows: slice, lengths: Array) -> Array:
    if "SubhaloParticles" in file:
        stored = zip(file["SubhaloParticles"][rows], lengths[rows], strict=False)
        # An orphan may list a tracer that it does not count.
        ids = np.concatenate([each if n > 1 else np.zeros(n, each.dtype) for each, n in stored])
    else:
        ids = file["Particles/ParticleIDs"][lengths[: rows.start].sum() : lengths[: rows.stop].sum()]
    if len(ids) != lengths[rows].sum():
        raise HbtError(f"{file.filename}: its particle lists are not of length Nbound.\nCopy the file again.")
    return as_ids(ids)


def _parents(file: h5py.File) -> dict[int, int] | None:
    """HBT+ lists each subhalo's satellites, where HERONS also names each one's parent."""
    table = file["Subhalos"]
    if "NestedSubhalos" not in file or "NestedParentTrackId" in table.dtype.names or not len(table):
        return None
    nests = zip(table["TrackId"], file["NestedSubhalos"][...], strict=True)
    return defaultdict(lambda: -1, {child: track for track, nest in nests for child in nest})


def _single(file: h5py.File, name: str) -> Any:
    return np.ravel(file[name][()])[0]


def _candidates(folder: Path) -> list[Path]:
    return [*folder.glob("*.hdf5"), *folder.glob("[0-9]*/*.hdf5")]


def _find_files(folder: Path) -> dict[int, list[Path]]:
    """The parts of each snapshot. HERONS's sorted copy serves only where the original is gone."""
    found: dict[tuple[int, bool], Output] = defaultdict(Output)
    for path in _candidates(folder):
        if name := _NAME.fullmatch(path.name):
            found[int(name[2]), bool(name[1])].add(int(name[3]) if name[3] else None, path)
    if not found:
        raise HbtError(
            f"{folder}: holds no SubSnap_NNN.hdf5, NNN/SubSnap_NNN.K.hdf5 or OrderedSubSnap_NNN.hdf5.\n"
            "Name the folder that HBT+ or HBT-HERONS wrote (its SubhaloPath)."
        )
    files = {}
    for (number, is_sorted_copy), output in sorted(found.items()):
        if number not in files:
            with opened(output.first) as file:
                count = 1 if is_sorted_copy or "NumberOfFiles" not in file else _single(file, "NumberOfFiles")
            files[number] = output.paths(count)
    return files


def _read_log(path: Path) -> dict[str, float]:
    """The parameters that are numbers without a sign."""
    logs = (folder / "Parameters.log" for folder in path.absolute().parents[:2])
    text = next((log.read_text(encoding="utf-8-sig", errors="replace") for log in logs if log.is_file()), "")
    found = re.findall(r"^\s*(\w+)[ \t]+(\d+\.?\d*(?:[eE][-+]?\d+)?)\s", text + "\n", re.MULTILINE)
    return {name: float(value) for name, value in found}
