"""SUBFIND's catalogues, as GADGET-4 and AREPO write them in HDF5, and GADGET-4's trees."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hbt_db.compare.finders.base import Columns, Finder, Members
from hbt_db.compare.finders.facts import Facts
from hbt_db.compare.finders.hdf5 import attributes, blocks, is_file_with, opened
from hbt_db.compare.finders.subfind_columns import RADII, Units, read_header, translate
from hbt_db.compare.finders.subfind_members import hosts_and_ranks, read_members
from hbt_db.compute.arrays import U64
from hbt_db.errors import HbtError
from hbt_db.model.constants import G
from hbt_db.settings import InputSettings
from hbt_db.snapshots.file_run import FileRun
from hbt_db.snapshots.files import Output, Series, find_outputs
from hbt_db.snapshots.groups.tables import TABLE_NAMES, find_tables, read_table
from hbt_db.snapshots.parts import DamagedFile
from hbt_db.store.fetching import column
from hbt_db.store.text import identifier
from hbt_db.store.traced_run import input_settings, traced_folder

_TREE_PART = re.compile(r"trees\.(\d+)\.hdf5")
_SUBHALO = ("SubhaloMass", "SubhaloPos", "SubhaloVel")
_TREE = ("SnapNum", "SubhaloNr", "GroupNr", "TreeID", "TreeIndex", "TreeDescendant", *_SUBHALO)
# Links count rows from the start of their forest.
_LINKS = {
    "node_id": "TreeIndex",
    "descendant_id": "TreeDescendant",
    "main_progenitor_id": "TreeMainProgenitor",
}
_STRANGER = """
SELECT SnapNum FROM their_trees AS t LEFT JOIN their_tables AS c USING (SnapNum, SubhaloNr)
WHERE SnapNum IN ? AND (abs(t.SubhaloMass / c.SubhaloMass - 1) < 1e-5) IS NOT true ORDER BY 1 LIMIT 1
"""
_REMEDY = "Copy the run's own trees there, whole, or move them away to import without links."

_GADGET4_ONLY = ("SubhaloRankInGr", "SubhaloGroupNr")
_EVIDENCE = ("SubhaloMass", "SubhaloVmax", "SubhaloHalfmassRad")
# The upper quartile of (circular speed at the half-mass radius / v_max)^2 is 0.90 to 0.95 in both codes.
_LEAST_PLAUSIBLE, _MOST_PLAUSIBLE = 0.85, 1.02
_FEWEST_TO_JUDGE = 10


class SubfindFinder(Finder):
    @staticmethod
    def recognises(path: Path) -> bool:
        if path.is_dir():
            return bool(_find_trees(path) or _catalogues(path))
        return is_file_with(path, "TreeHalos")

    def read(self) -> None:
        trees = _find_trees(self.path)
        folder = self.path if self.path.is_dir() else self.path.parent
        folder = folder.parent if folder.name == "treedata" else folder
        self._catalogues, self.has_trees = _catalogues(folder), trees is not None
        self._run = self._open_run(folder) if self._catalogues and self.request.times else None
        if trees:
            units = self._read_trees(trees)
        if self._run:
            units = self._survey(self._run)
        elif not trees:
            lacking = ", and no SUBFIND catalogues beside their snapshots" if self.request.times else ""
            raise self.refusal(f"holds no trees.hdf5{lacking}", "Name the run's own folder")
        self._read_catalogues()
        translate(self, units)
        self.take(source_id="SubhaloNr", rank="SubhaloNr", host_id="GroupNr")
        for ours, theirs in _LINKS.items():
            if theirs.lower() in self.theirs:
                self.ours[ours] = f"CASE WHEN {theirs} >= 0 THEN (TreeID::BIGINT << 32) + {theirs} END"
        if self.expanding and (trees or self._has_physical_radii(units)):
            self.physical = set(RADII)

    def members(self, number: int, watched: U64) -> Members:
        if not self._run or number not in self.listed:
            return Members((), np.empty(0, np.uint64), np.empty((0, 3)))
        ignored = input_settings(self.connection).ignore_types or ()
        return read_members(
            self._run, number, self._catalogues[number], watched, ignored, self.request.scratch
        )

    def _open_run(self, folder: Path) -> FileRun | None:
        """The snapshots beside the catalogues, or else those that were traced."""
        inputs = replace(input_settings(self.connection), groups=InputSettings().groups)
        if not all(name in TABLE_NAMES or name[0].startswith("subhalo_") for name in find_outputs(folder)):
            return FileRun(folder, inputs)
        if (traced := traced_folder(self.connection)) and Path(traced).exists():
            return FileRun(traced, replace(inputs, group_folder=str(folder.absolute())))
        return None

    def _survey(self, run: FileRun) -> Units:
        """Take the times and units from the snapshots. Only those that are there can be imported."""
        self.expanding, self.facts = run.simulation.expanding, Facts(box_size=run.simulation.box_size)
        for number in sorted(set(self._catalogues) & set(run.numbers)):
            try:
                epoch = run.epoch(number)
            except DamagedFile:  # the simulation may still be writing it
                if number in (self.request.times or ()) or len(self._catalogues) == 1:
                    raise
            else:
                self.times[number] = epoch.scale_factor if self.expanding else epoch.time
                self.listed.add(number)
        self._catalogues = {number: self._catalogues[number] for number in sorted(self.listed)}
        first = min(self.listed, default=run.numbers[0])
        scales = run.scales(first)
        # A catalogue's speeds lack the snapshot's sqrt(a).
        return Units(scales.mass, scales.length, scales.velocity / run.epoch(first).scale_factor ** 0.5)

    def _has_physical_radii(self, units: Units) -> bool:
        """As GADGET-4's are, and AREPO's are not.

        Codes borrow SUBFIND from each other, names and all. So the earliest catalogue whose values tell
        decides, and only failing that do the names of fields.
        """
        is_gadget4, gravity = False, G * units.mass / (units.length * units.speed**2)
        for number, files in self._catalogues.items():
            columns = read_table(files, "Subhalo", [], (*_EVIDENCE, *_GADGET4_ONLY))
            is_gadget4 |= any(name in columns for name in _GADGET4_ONLY)
            if not all(name in columns for name in _EVIDENCE):
                continue
            mass, v_max, r_half = (columns[name].astype(float) for name in _EVIDENCE)
            if (usable := (v_max > 0) & (r_half > 0)).sum() >= _FEWEST_TO_JUDGE:
                ratio = np.quantile(gravity * mass[usable] / (2 * r_half * v_max**2)[usable], 0.75)
                fits = [_LEAST_PLAUSIBLE < ratio / a < _MOST_PLAUSIBLE for a in (1, self.times[number])]
                if fits[0] != fits[1]:
                    return bool(fits[0])
        return is_gadget4

    def _read_trees(self, trees: Output) -> Units:
        self.files = [first := trees.first]
        with opened(first) as file:
            header, parameters = attributes(file["Header"]), attributes(file["Parameters"])
            self.times = dict(enumerate(file["TreeTimes/Time"][...].tolist()))
        units, self.facts = read_header(parameters)
        self.expanding = bool(parameters.get("ComovingIntegrationOn", 1))
        if not self.expanding:  # only the snapshots then give times in our unit
            self.times = {}
        count = 0
        for path in trees.paths(header["NumFiles"]):
            with opened(path) as file:
                is_empty = not attributes(file["Header"])["Nhalos_ThisFile"]
                for block in () if is_empty else blocks(file["TreeHalos"], _TREE):
                    self.append("their_trees", block)
                    count += len(block["SnapNum"])
        if count != (declared := header["Nhalos_Total"]) or not count:
            raise HbtError(f"{first}: declares {declared:,} subhaloes, and holds {count:,}.\n{_REMEDY}")
        return units

    def _read_catalogues(self) -> None:
        """The trees hold every snapshot, and the catalogues more columns."""
        connection = self.connection
        numbers = [n for n in self._catalogues if n in set(self.times) - self.skipped and self.is_wanted(n)]
        connection.execute("CREATE TEMP TABLE their_tables (SnapNum INT, SubhaloNr BIGINT)")
        for number in numbers:
            self.append("their_tables", _read_catalogue(number, self._catalogues[number]))
        connection.execute("ALTER TABLE their_tables ADD COLUMN IF NOT EXISTS SubhaloMass REAL")
        if not self.has_trees:
            connection.execute("ALTER TABLE their_tables RENAME TO their_rows")
            return
        for stranger in column(connection, _STRANGER, [numbers]):
            cause = f"its subhaloes are not those of the catalogue of snapshot {stranger}"
            raise HbtError(f"{self.files[0]}: {cause}.\n{_REMEDY}")
        in_trees = connection.table("their_trees").columns
        shared = [identifier(name) for name in connection.table("their_tables").columns if name in in_trees]
        connection.execute(
            f"""CREATE TEMP TABLE their_rows AS
                SELECT {", ".join(f"coalesce(t.{name}, c.{name}) AS {name}" for name in shared)},
                       t.* EXCLUDE ({", ".join(shared)}), COLUMNS(c.* EXCLUDE ({", ".join(shared)}, _))
                FROM their_trees AS t FULL JOIN (SELECT *, NULL AS _ FROM their_tables) AS c
                    ON c.SnapNum = t.SnapNum AND c.SubhaloNr = t.SubhaloNr;
                DROP TABLE their_trees; DROP TABLE their_tables"""
        )


def _find_trees(path: Path) -> Output | None:
    """From their folder, or any of their files."""
    whole, folder = (path / "trees.hdf5", path) if path.is_dir() else (path, path.parent)
    if whole.is_file() and not _TREE_PART.fullmatch(whole.name):
        return Output(whole)
    paths = [*folder.glob("trees.*"), *folder.glob("treedata/trees.*")]
    parts = {int(name[1]): each for each in paths if (name := _TREE_PART.fullmatch(each.name))}
    return Output(parts=parts) if parts else None


def _catalogues(folder: Path) -> Series:
    return {
        number: files
        for number, files in sorted(find_tables(folder).items())
        if files.first.name.startswith(("fof_subhalo_tab", "groups")) and files.first.suffix == ".hdf5"
    }


def _read_catalogue(number: int, files: Output) -> Columns:
    """A row for each subhalo, with the columns of its group."""
    subhaloes = read_table(files, "Subhalo", _SUBHALO, optional=None)
    count = len(subhaloes.get("SubhaloMass", ()))
    columns = {"SnapNum": np.full(count, number, np.int32), "SubhaloNr": np.arange(count)}
    if not count:
        return columns
    groups = read_table(files, "Group", ["GroupNsubs"], optional=None)
    host, _ = hosts_and_ranks(files.first, groups["GroupNsubs"], count)
    of_group = {name: values[host] for name, values in groups.items()}
    return columns | {"GroupNr": host} | subhaloes | of_group
