"""Saving, opening and comparing runs."""

from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from hbt_db.settings import load_settings
from hbt_db.snapshots import open_run
from tests.snapshots.model import make_run
from tests.snapshots.writers import WRITERS, Style


@dataclass
class Saved:
    folder: Path
    settings: dict

    def open(self, **settings):
        overrides = {"thermal_energy": True} | self.settings | settings
        return open_run(self.folder, load_settings(overrides=overrides).inputs)

    def read_all(self, **settings):
        run = self.open(**settings)
        return [run.read(number) for number in run.numbers]

    def files(self, number, kind="snapshot"):
        """The parts of one snapshot, or of its catalogue ("tab" or "ids")."""
        paths = [path for path in self.folder.rglob(f"*_*{number:03}*") if path.is_file()]
        if any(path.name.endswith(".0.hdf5") for path in paths):
            paths = [path for path in paths if path.suffixes != [".hdf5"]]
        kinds = {
            path: next((k for k in ("tab", "ids") if f"_{k}_" in path.name), "snapshot") for path in paths
        }
        return sorted(
            path for path in paths if kinds[path] == kind and f"{number:03}" in path.name.split("_z")[0]
        )


def save(folder, code="gadget4", outputs=None, **style):
    return Saved(folder, WRITERS[code](folder, outputs or make_run(), Style(**style)))


def assert_identical(snapshots, others):
    for snapshot, other in zip(snapshots, others, strict=True):
        assert (snapshot.simulation, snapshot.epoch) == (other.simulation, other.epoch)
        for field in fields(snapshot.particles):
            ours, theirs = (getattr(each.particles, field.name) for each in (snapshot, other))
            np.testing.assert_array_equal(ours, theirs, strict=True, err_msg=field.name)
