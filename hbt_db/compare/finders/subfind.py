"""SUBFIND, as GADGET-4 and AREPO write it in HDF5."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compare.finders.base import Columns, History, Output, as_lists, by_type, components, known
from hbt_db.compare.finders.subfind_radii import EVIDENCE, GADGET4_ONLY, radii_are_physical
from hbt_db.compare.finders.subfind_trees import read_trees
from hbt_db.compute.arrays import offsets_of
from hbt_db.errors import HbtError
from hbt_db.settings import InputSettings
from hbt_db.snapshots.file_run import FileRun
from hbt_db.snapshots.files import find_outputs
from hbt_db.snapshots.groups.tables import TABLE_NAMES, find_tables, member_id_columns, read_table
from hbt_db.snapshots.parts import DamagedFile, as_ids, read_whole

_SUBHALO = ("SubhaloLenType", "SubhaloMass", "SubhaloPos", "SubhaloVel", "SubhaloIDMostbound")
_SUBHALO_EXTRAS = (
    *("SubhaloVmax", "SubhaloVmaxRad", "SubhaloHalfmassRad"),
    *("SubhaloMassType", "SubhaloHalfmassRadType", "SubhaloSFR"),
)
_SPHERES = {"200c": "Crit200", "200m": "Mean200", "_vir": "TopHat200"}
_GROUP_EXTRAS = [f"Group_{quantity}_{name}" for quantity in "MR" for name in _SPHERES.values()]

Table = dict[str, NDArray[Any]]


class SubfindFinder:
    expanding: bool | None

    def __init__(
        self, folder: Path, inputs: InputSettings, traced_run: str | None, traced: Collection[int]
    ) -> None:
        inputs = replace(inputs, groups=InputSettings().groups)
        self._ignored_types = inputs.ignore_types or ()
        if folder.is_dir() and traced_run and _holds_only_catalogues(folder):
            self._run = FileRun(traced_run, replace(inputs, group_folder=str(folder.absolute())))
        else:
            self._run = FileRun(folder, inputs)
        self._catalogues = {
            number: catalogue
            for number in self._run.numbers
            if (catalogue := self._run.group_catalogue(number))
            and catalogue.first.name.startswith(("fof_subhalo_tab", "groups"))
            and catalogue.first.suffix == ".hdf5"
        }
        if not self._catalogues:
            raise HbtError(
                f"{folder}: holds no SUBFIND catalogues in HDF5.\n"
                "Name the folder with fof_subhalo_tab_NNN.hdf5 or groups_NNN/."
            )
        self.box_size, self.expanding = self._run.simulation.box_size, self._run.simulation.expanding
        self.times: dict[int, float] = {}
        for number in self._catalogues:
            try:
                epoch = self._run.epoch(number)
            except DamagedFile:
                if number in traced or not self.times:
                    raise
                continue  # the simulation may still be writing it
            self.times[number] = epoch.scale_factor if self.expanding else epoch.time

    def _units(self, number: int) -> tuple[float, float, float]:
        """Of masses, comoving lengths and speeds; a catalogue's speeds lack the snapshot's sqrt(a)."""
        scales = self._run.scales(number)
        return scales.mass, scales.length, scales.velocity / self._run.epoch(number).scale_factor ** 0.5

    @cached_property
    def _has_physical_radii(self) -> bool:
        """The earliest catalogue whose values tell decides; failing that, the names of its fields do."""
        is_gadget4 = False
        for number in self.times if self.expanding else ():
            columns = read_table(self._catalogues[number], "Subhalo", [], (*EVIDENCE, *GADGET4_ONLY)).columns
            mass, length, speed = self._units(number)
            verdict = radii_are_physical(columns, self.times[number], mass / (length * speed**2))
            if verdict is not None:
                return verdict
            is_gadget4 |= any(name in columns for name in GADGET4_ONLY)
        return is_gadget4

    def read(self, number: int) -> Output:
        files = self._catalogues[number]
        particles = self._run.read(number).particles  # with groups, which proves the catalogue to be its own
        table = read_table(files, "Subhalo", _SUBHALO, _SUBHALO_EXTRAS)
        if not table.count:
            return Output({}, None, None, particles.ids, particles.positions)
        theirs = table.columns
        groups = read_table(
            files, "Group", ["GroupLenType", "GroupNsubs", "GroupMass"], _GROUP_EXTRAS
        ).columns
        counts = groups["GroupNsubs"].astype(np.int64)
        if counts.sum() != table.count or counts.min() < 0:
            raise _inconsistent(files.first, "GroupNsubs does not add up to the number of subhaloes")
        host = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(table.count) - np.repeat(counts.cumsum() - counts, counts)
        most_bound = as_ids(theirs["SubhaloIDMostbound"])
        lengths = theirs["SubhaloLenType"].astype(np.int64)
        group_lengths = groups["GroupLenType"].astype(np.int64)

        listed = lengths
        if table.lists_members:
            ids = np.concatenate([as_ids(read_whole(column)) for column in member_id_columns(files)])
            first = _first_rows(lengths.sum(axis=1), group_lengths.sum(axis=1), host, rank)
            starts = first[:, None] + lengths.cumsum(axis=1) - lengths
        else:
            ids = particles.ids
            is_read = ~np.isin(np.arange(lengths.shape[1]), self._ignored_types)
            listed = lengths * is_read
            offsets = _type_offsets(self._run.rows_per_stored_type(number), lengths.shape[1])
            starts = _first_rows(listed, group_lengths * is_read, host, rank) + offsets
        if lengths.min() < 0 or (starts + listed).max() > len(ids):
            raise _inconsistent(files.first, "SubhaloLenType reaches beyond the particles")
        members, has_most_bound = _members(ids, starts, listed, most_bound)
        has_most_bound |= (listed < lengths).any(axis=1)  # it may be of a type that is left out
        if not has_most_bound.all():
            cause = f"subhalo {np.argmin(has_most_bound)} does not hold its own most bound particle"
            raise _inconsistent(files.first, f"{cause}, so the snapshot is not in the catalogue's order")

        mass, length, speed = self._units(number)
        subhaloes: Columns = {
            "subhalo_id": np.arange(table.count),
            "host_id": host,
            "rank": rank,
            "n_bound": lengths.sum(axis=1),
            "m_bound": theirs["SubhaloMass"].astype(float) * mass,
            **components("", theirs["SubhaloPos"].astype(float) * length),
            **components("v", theirs["SubhaloVel"].astype(float) * speed),
            "most_bound_id": most_bound,
        }
        radius = length / self._run.epoch(number).scale_factor if self._has_physical_radii else length
        subhaloes |= _structure(theirs, mass, radius, speed)
        lists = as_lists(members, listed.sum(axis=1))
        return Output(subhaloes, _hosts(groups, mass, length), lists, particles.ids, particles.positions)

    def history(self) -> Iterator[History]:
        number = next(iter(self.times))
        first = self._catalogues[number].first
        folder = first.parent.parent if first.parent.name.startswith("groups_") else first.parent
        mass, _, speed = self._units(number)

        def masses_of(number: int) -> NDArray[Any] | None:
            if number not in self.times:
                return None
            return read_table(self._catalogues[number], "Subhalo", ["SubhaloMass"]).columns.get(
                "SubhaloMass", np.empty(0)
            )

        return read_trees(folder, mass, speed, masses_of)


def _holds_only_catalogues(folder: Path) -> bool:
    names = find_outputs(folder)
    return bool(find_tables(folder)) and all(
        name in TABLE_NAMES or name[0].startswith("subhalo_") for name in names
    )


def _inconsistent(path: Path, cause: str) -> HbtError:
    return HbtError(
        f"{path}: {cause}.\nCheck that the catalogue and the snapshot belong together, and are whole."
    )


def _structure(theirs: Table, mass: float, radius: float, speed: float) -> Columns:
    """Whichever of the sizes, speeds and galaxy properties the catalogue has."""
    scalars = {
        "v_max": ("SubhaloVmax", speed),
        "r_max": ("SubhaloVmaxRad", radius),
        "r_half": ("SubhaloHalfmassRad", radius),
    }
    columns = {
        ours: known(theirs[name].astype(float) * unit)
        for ours, (name, unit) in scalars.items()
        if name in theirs
    }
    if "SubhaloMassType" in theirs:
        radii = theirs.get("SubhaloHalfmassRadType")
        masses = theirs["SubhaloMassType"].astype(float) * mass
        columns |= by_type(
            theirs["SubhaloLenType"], masses, None if radii is None else radii.astype(float) * radius
        )
    if "SubhaloSFR" in theirs:
        columns["sfr"] = theirs["SubhaloSFR"].astype(float)  # both codes write Msun/yr, whatever their units
    return columns


def _hosts(groups: Table, mass: float, length: float) -> Columns:
    hosts = {
        "host_id": np.arange(len(groups["GroupMass"])),
        "n_particles": groups["GroupLenType"].sum(axis=1, dtype=np.int64),
        "m_fof": groups["GroupMass"].astype(float) * mass,
    }
    for suffix, name in _SPHERES.items():
        for quantity, unit in (("m", mass), ("r", length)):
            if (stored := groups.get(f"Group_{quantity.upper()}_{name}")) is not None:
                hosts[quantity + suffix] = known(stored.astype(float) * unit)
    return hosts


def _first_rows(
    lengths: NDArray[Any], group_lengths: NDArray[Any], host: NDArray[Any], rank: NDArray[Any]
) -> NDArray[Any]:
    """A subhalo starts at its group's first row, after the earlier subhaloes of that group."""
    before = lengths.cumsum(axis=0) - lengths
    return (group_lengths.cumsum(axis=0) - group_lengths)[host] + before - before[np.arange(len(host)) - rank]


def _type_offsets(counts: list[int], n_types: int) -> NDArray[np.int64]:
    return offsets_of(np.array([*counts, *[0] * n_types]))[:n_types]


def _members(
    ids: NDArray[np.uint64], starts: NDArray[Any], lengths: NDArray[Any], most_bound: NDArray[np.uint64]
) -> tuple[NDArray[np.uint64], NDArray[np.bool_]]:
    """The flat particle lists, and whether each holds its most bound particle.

    The files order members by binding energy only within a type, so types are interleaved evenly.
    """
    runs, sizes = lengths.ravel(), lengths.sum(axis=1)
    place = np.arange(runs.sum()) - np.repeat(runs.cumsum() - runs, runs)
    members = ids[np.repeat(starts.ravel(), runs) + place]
    subhalo = np.repeat(np.arange(len(sizes)), sizes)
    is_first = members == most_bound[subhalo]
    if np.count_nonzero(lengths.any(axis=0)) > 1:
        members = members[
            np.lexsort((np.where(is_first, -1, (place + 0.5) / np.repeat(runs, runs)), subhalo))
        ]
    return members, np.bincount(subhalo[is_first], minlength=len(sizes)) > 0
