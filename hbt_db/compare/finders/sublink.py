"""SubLink's tree_extended.K.hdf5, as IllustrisTNG ships them."""

import re
from pathlib import Path

import numpy as np

from hbt_db.compare.finders.base import Finder
from hbt_db.compare.finders.hdf5 import attributes, blocks, is_file_with, opened
from hbt_db.compare.finders.subfind_columns import read_header, translate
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
        return bool(_parts(path)) if path.is_dir() else is_file_with(path, "SubfindID")

    def read(self) -> None:
        if self.path.is_dir():
            parts = _parts(self.path)
            if absent := set(range(max(parts, default=0) + 1)) - set(parts):
                remedy = "Copy all of the trees there, or name one file to take only its trees"
                raise self.refusal(f"has no tree_extended.{min(absent)}.hdf5", remedy)
            self.files = [parts[number] for number in range(len(parts))]
        else:
            self.is_part = self.path.name != "tree_extended.hdf5"
        units, self.facts = read_header(self._read_catalogue_headers())
        for number, path in enumerate(self.files):
            with opened(path) as file:
                for block in blocks(file, _NEEDED):
                    self.append("their_rows", block | {"_file": np.full(len(block["SnapNum"]), number)})
        translate(self, units)
        self.take(source_id="SubhaloID")
        self.take(descendant_id="DescendantID", main_progenitor_id="FirstProgenitorID", keep=True)
        self.take(rank="SubfindID", keep=True)
        self.ours["host_id"] = _HOST

    def _read_catalogue_headers(self) -> dict[str, float]:
        """The trees state no times and no cosmology, but the run's group catalogues do."""
        places = [place for top in self.files[0].resolve().parents[:4] for place in (top, top / "output")]
        catalogues = next((found for place in places if place.is_dir() and (found := find_tables(place))), {})
        header: dict[str, float] = {}
        for number, files in catalogues.items():
            with opened(files.first) as file:
                header = attributes(file["Header"])
                self.times[number] = header["Time"]
        return header


def _parts(folder: Path) -> dict[int, Path]:
    for place in _PLACES:
        paths = (folder / place).glob("tree_extended*.hdf5")
        if parts := {int(name[1] or 0): path for path in paths if (name := _NAME.fullmatch(path.name))}:
            return parts
    return {}
