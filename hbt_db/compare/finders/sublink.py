"""SubLink's tree_extended.K.hdf5, as IllustrisTNG ships them."""

import re
from pathlib import Path

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compare.finders.base import Finder, Translation, append
from hbt_db.compare.finders.hdf5 import attributes, blocks, opened
from hbt_db.compare.finders.subfind_columns import read_header, translate
from hbt_db.errors import HbtError
from hbt_db.snapshots.groups.tables import find_tables

_NAME = re.compile(r"tree_extended(?:\.(\d+))?\.hdf5")
_PLACES = (".", "trees/SubLink", "postprocessing/trees/SubLink", "../postprocessing/trees/SubLink")
_NEEDED = (
    *("SubhaloID", "DescendantID", "FirstProgenitorID", "SnapNum", "SubfindID", "SubhaloGrNr"),
    *("GroupFirstSub", "SubhaloMass", "SubhaloPos", "SubhaloVel"),
)
# Some of a simulation's trees may lack a group's central; its other subhaloes then have no known host.
_HOST = """CASE WHEN bool_or(SubfindID = GroupFirstSub) OVER (PARTITION BY SnapNum, SubhaloGrNr)
                THEN SubhaloGrNr END"""


class SubLinkFinder(Finder):
    @staticmethod
    def recognises(path: Path) -> bool:
        if path.is_dir():
            return bool(_parts(path))
        if path.suffix != ".hdf5":
            return False
        with opened(path) as file:
            return "SubfindID" in file

    def stage(self, connection: DuckDBPyConnection) -> Translation:
        if self.path.is_dir():
            parts = _parts(self.path)
            if (absent := min(set(range(len(parts) + 1)) - set(parts))) < max(len(parts), 1):
                raise HbtError(
                    f"{self.path}: has no tree_extended.{absent}.hdf5.\n"
                    "Copy all of the trees there, or name one file to take only its trees."
                )
            self.files = [parts[number] for number in range(len(parts))]
        else:
            self.is_part = self.path.name != "tree_extended.hdf5"
        units, self.facts = read_header(self._read_catalogue_headers())
        for number, path in enumerate(self.files):
            with opened(path) as file:
                for block in blocks(file, _NEEDED):
                    append(
                        connection, "their_rows", block | {"_file": np.full(len(block["SnapNum"]), number)}
                    )
        columns = translate(Translation(connection), units)
        columns.take("source_id", "SubhaloID")
        columns.take("descendant_id", "DescendantID", keep=True)
        columns.take("main_progenitor_id", "FirstProgenitorID", keep=True)
        columns.take("rank", "SubfindID", keep=True)
        columns.ours["host_id"] = _HOST
        return columns

    def _read_catalogue_headers(self) -> dict[str, float]:
        """The trees state no times and no cosmology, but the run's group catalogues do."""
        above = self.files[0].resolve().parents[:4]
        catalogues = next(
            filter(
                None,
                (find_tables(place) for top in above for place in (top, top / "output") if place.is_dir()),
            ),
            {},
        )
        header: dict[str, float] = {}
        for number, files in catalogues.items():
            with opened(files.first) as file:
                header = dict(attributes(file["Header"]))
                self.times[number] = header["Time"]
        return header


def _parts(folder: Path) -> dict[int, Path]:
    for place in _PLACES:
        paths = (folder / place).glob("tree_extended*.hdf5")
        if parts := {int(name[1] or 0): path for path in paths if (name := _NAME.fullmatch(path.name))}:
            return parts
    return {}
