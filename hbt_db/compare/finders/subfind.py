"""SUBFIND's catalogues, as GADGET-4 and AREPO write them in HDF5, and GADGET-4's trees."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.compare.finders.base import TIME_TOLERANCE, Columns, Finder, Members, Translation, append
from hbt_db.compare.finders.facts import Facts
from hbt_db.compare.finders.hdf5 import attributes, blocks, opened
from hbt_db.compare.finders.subfind_columns import RADII, Units, read_header, translate
from hbt_db.compare.finders.subfind_members import hosts_and_ranks, read_members
from hbt_db.compare.finders.subfind_radii import EVIDENCE, GADGET4_ONLY, radii_are_physical
from hbt_db.errors import HbtError
from hbt_db.settings import InputSettings
from hbt_db.snapshots.file_run import FileRun
from hbt_db.snapshots.files import Output, Series, find_outputs
from hbt_db.snapshots.groups.tables import TABLE_NAMES, find_tables, read_table
from hbt_db.snapshots.parts import DamagedFile
from hbt_db.store.text import identifier

_TREE_FILES = ("trees.hdf5", "treedata/trees.0.hdf5", "trees.0.hdf5")
_SUBHALO = ("SubhaloMass", "SubhaloPos", "SubhaloVel")
_TREE = ("SnapNum", "SubhaloNr", "GroupNr", "TreeID", "TreeIndex", "TreeDescendant", *_SUBHALO)
# Links count rows from the start of their forest.
_LINKS = {
    "node_id": "TreeIndex",
    "descendant_id": "TreeDescendant",
    "main_progenitor_id": "TreeMainProgenitor",
}
_REMEDY = "Copy the run's own trees there, whole, or move them away to import without links."


class SubfindFinder(Finder):
    @staticmethod
    def recognises(path: Path) -> bool:
        if path.is_dir():
            return bool(_first_tree_file(path) or _catalogues(path))
        if path.suffix != ".hdf5":
            return False
        with opened(path) as file:
            return "TreeHalos" in file

    def stage(self, connection: DuckDBPyConnection) -> Translation:
        trees = _first_tree_file(self.path) if self.path.is_dir() else self.path
        folder = self.path if self.path.is_dir() else self.path.parent
        folder = folder.parent if folder.name == "treedata" else folder
        self._catalogues, self.has_trees = _catalogues(folder), trees is not None
        self._run = self._open_run(folder) if self._catalogues and self.request.times else None
        if trees:
            self.files = [trees]
            units = self._stage_trees(connection, trees)
        if self._run:
            units = self._survey(self._run)
        elif not trees:
            raise HbtError(
                f"{self.path}: holds no SUBFIND catalogues beside their snapshots, and no trees.hdf5.\n"
                "Name the folder in which GADGET-4 wrote its trees or, to import, the run's own folder."
            )
        for number, files in self._catalogues.items():
            if self._is_wanted(number):
                append(connection, "their_catalogues", _read_catalogue(number, files))
        self._join(connection)
        columns = translate(Translation(connection), units)
        columns.take("source_id", "SubhaloNr")
        columns.take("rank", "SubhaloNr")
        columns.take("host_id", "GroupNr")
        for ours, theirs in _LINKS.items():
            if columns.find(theirs):
                columns.ours[ours] = f"CASE WHEN {theirs} >= 0 THEN (TreeID::BIGINT << 32) + {theirs} END"
        if self.expanding and (trees or self._has_physical_radii(units)):
            columns.physical = {*RADII, "r_half_by_type"}
        return columns

    def members(self, connection: DuckDBPyConnection, number: int, watched: NDArray[np.uint64]) -> Members:
        if self._run and number in self._catalogues:
            return read_members(self._run, number, self._catalogues[number], watched, self.request)
        return Members((), np.empty(0, np.uint64), np.empty((0, 3)))

    def _open_run(self, folder: Path) -> FileRun | None:
        """The snapshots beside the catalogues, or else those that were traced."""
        inputs = replace(self.request.inputs, groups=InputSettings().groups)
        if not all(name in TABLE_NAMES or name[0].startswith("subhalo_") for name in find_outputs(folder)):
            return FileRun(folder, inputs)
        if self.request.traced_run and Path(self.request.traced_run).exists():
            return FileRun(self.request.traced_run, replace(inputs, group_folder=str(folder.absolute())))
        return None

    def _survey(self, run: FileRun) -> Units:
        """Take the times and units from the snapshots. Only those that are there can be imported."""
        self.expanding, self.facts = run.simulation.expanding, Facts(box_size=run.simulation.box_size)
        self._catalogues = {
            number: files for number, files in self._catalogues.items() if number in run.numbers
        }
        for number in list(self._catalogues):
            try:
                epoch = run.epoch(number)
            except DamagedFile:
                if number in (self.request.times or ()) or len(self._catalogues) == 1:
                    raise
                del self._catalogues[number]  # the simulation may still be writing it
            else:
                self.times[number] = epoch.scale_factor if self.expanding else epoch.time
        first = min(self._catalogues, default=run.numbers[0])
        scales = run.scales(first)
        # A catalogue's speeds lack the snapshot's sqrt(a).
        return Units(scales.mass, scales.length, scales.velocity / run.epoch(first).scale_factor ** 0.5)

    def _is_wanted(self, number: int) -> bool:
        if number not in self.times:
            return False
        wanted = self.request.times
        return wanted is None or bool(
            np.isclose(self.times[number], [*wanted.values()], TIME_TOLERANCE, 0).any()
        )

    def _has_physical_radii(self, units: Units) -> bool:
        """The earliest catalogue whose values tell decides; failing that, the names of its fields do."""
        is_gadget4 = False
        gravity_unit = units.mass / (units.length * units.speed**2)
        for number, files in self._catalogues.items():
            columns = read_table(files, "Subhalo", [], (*EVIDENCE, *GADGET4_ONLY)).columns
            verdict = radii_are_physical(columns, self.times[number], gravity_unit)
            if verdict is not None:
                return verdict
            is_gadget4 |= any(name in columns for name in GADGET4_ONLY)
        return is_gadget4

    def _stage_trees(self, connection: DuckDBPyConnection, first: Path) -> Units:
        with opened(first) as file:
            header, parameters = attributes(file["Header"]), attributes(file["Parameters"])
            self.times = dict(enumerate(file["TreeTimes/Time"][...].tolist()))
        units, self.facts = read_header(parameters)
        self.expanding = bool(parameters.get("ComovingIntegrationOn", 1))
        if not self.expanding:  # only the snapshots then give times in our unit
            self.times = {}
        count = 0
        for part in range(n_parts := header["NumFiles"]):
            path = first.with_name(f"trees.{part}.hdf5") if n_parts > 1 else first
            if not path.is_file():
                raise HbtError(f"{path}: not found, but {first.name} declares {n_parts} parts.\n{_REMEDY}")
            with opened(path) as file:
                for block in (
                    blocks(file["TreeHalos"], _TREE) if attributes(file["Header"])["Nhalos_ThisFile"] else ()
                ):
                    append(connection, "their_trees", block)
                    count += len(block["SnapNum"])
        if count != (declared := header["Nhalos_Total"]) or not count:
            raise HbtError(f"{first}: declares {declared:,} subhaloes, and holds {count:,}.\n{_REMEDY}")
        return units

    def _join(self, connection: DuckDBPyConnection) -> None:
        """The trees hold every snapshot, and the catalogues more columns."""
        key = {"SnapNum": np.empty(0, np.int32), "SubhaloNr": np.empty(0, np.int64)}
        append(connection, "their_catalogues", key | {"SubhaloMass": np.empty(0, np.float32)})
        if not self.has_trees:
            connection.execute("ALTER TABLE their_catalogues RENAME TO their_rows")
            return
        stranger = connection.execute(
            """SELECT SnapNum FROM their_trees AS t LEFT JOIN their_catalogues AS c USING (SnapNum, SubhaloNr)
               WHERE SnapNum IN ? AND (abs(t.SubhaloMass / c.SubhaloMass - 1) < 1e-5) IS NOT true
               ORDER BY 1""",
            [[number for number in self._catalogues if self._is_wanted(number)]],
        ).fetchone()
        if stranger:
            raise HbtError(
                f"{self.files[0]}: its subhaloes are not those of the catalogue of snapshot {stranger[0]}.\n"
                f"{_REMEDY}"
            )
        in_trees = connection.table("their_trees").columns
        shared = [
            identifier(name) for name in connection.table("their_catalogues").columns if name in in_trees
        ]
        connection.execute(
            f"""CREATE TEMP TABLE their_rows AS
                SELECT {", ".join(f"coalesce(t.{name}, c.{name}) AS {name}" for name in shared)},
                       t.* EXCLUDE ({", ".join(shared)}), COLUMNS(c.* EXCLUDE ({", ".join(shared)}, _))
                FROM their_trees AS t FULL JOIN (SELECT *, NULL AS _ FROM their_catalogues) AS c
                    ON c.SnapNum = t.SnapNum AND c.SubhaloNr = t.SubhaloNr;
                DROP TABLE their_trees; DROP TABLE their_catalogues"""
        )


def _first_tree_file(folder: Path) -> Path | None:
    found = [folder / name for name in _TREE_FILES if (folder / name).is_file()]
    if not found and (stray := next(folder.glob("treedata/trees.*.hdf5"), None)):
        raise HbtError(f"{stray.with_name('trees.0.hdf5')}: not found, but {stray.name} is there.\n{_REMEDY}")
    return next(iter(found), None)


def _catalogues(folder: Path) -> Series:
    return {
        number: files
        for number, files in sorted(find_tables(folder).items())
        if files.first.name.startswith(("fof_subhalo_tab", "groups")) and files.first.suffix == ".hdf5"
    }


def _read_catalogue(number: int, files: Output) -> Columns:
    """A row for each subhalo, with the columns of its group."""
    names: dict[str, dict[str, None]] = {"Group": {}, "Subhalo": {}}
    for path in read_table(files, "Subhalo", []).paths:
        with opened(path) as file:
            for table, found in names.items():
                found.update(dict.fromkeys(file.get(table, ())))
    subhaloes = read_table(files, "Subhalo", _SUBHALO, list(names["Subhalo"]))
    columns = {"SnapNum": np.full(subhaloes.count, number, np.int32), "SubhaloNr": np.arange(subhaloes.count)}
    if not subhaloes.count:
        return columns
    groups = read_table(files, "Group", ["GroupNsubs"], list(names["Group"])).columns
    host, _ = hosts_and_ranks(files.first, groups["GroupNsubs"], subhaloes.count)
    of_group = {name: values[host] for name, values in groups.items()}
    return columns | {"GroupNr": host} | subhaloes.columns | of_group
