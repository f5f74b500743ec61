"""Our Galacticus file beside one that Galacticus wrote. HBT_DB_DATA names the folder that holds it."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest

from hbt_db.export import export
from tests.export.catalogues import every_turn

SAMPLE = Path(os.environ.get("HBT_DB_DATA", ""), "public/splitForests-milliMillennium-tree12000000.hdf5")
pytestmark = pytest.mark.skipif("HBT_DB_DATA" not in os.environ, reason="HBT_DB_DATA is not set")

OLD_NAMES = {"descendentIndex": "descendantIndex", "treesAreSelfContained": "forestsAreSelfContained"}
NOT_IN_A_CATALOGUE = {"sigma_8", "powerSpectrumIndex", "transferFunction"}


def layout(items):
    """The type and row shape of each dataset or attribute; the sample's one reference is left out."""
    arrays = {OLD_NAMES.get(name, name): value for name, value in items if value.dtype != object}
    return {name: (value.dtype, np.shape(value)[1:]) for name, value in arrays.items()}


def test_same_groups_datasets_and_attributes(tmp_path):
    script = every_turn()
    script.simulation["omega_baryon"] = 0.045
    export(script.write(tmp_path / "cat.duckdb"), "galacticus", tmp_path)
    with h5py.File(SAMPLE) as theirs, h5py.File(tmp_path / "trees.0.hdf5") as ours:
        assert set(ours) == set(theirs) and dict(ours.attrs) == dict(theirs.attrs)
        for group in ("forestHalos", "forestIndex"):
            assert layout(theirs[group].items()).items() <= layout(ours[group].items()).items()
        for group in ("/", "forestHalos", "units", "cosmology"):
            wanted = [item for item in theirs[group].attrs.items() if item[0] not in NOT_IN_A_CATALOGUE]
            assert layout(wanted).items() <= layout(ours[group].attrs.items()).items()
        in_our_units = dict(theirs["units"].attrs)
        in_our_units["massUnitsInSI"] /= 1e10
        assert dict(ours["units"].attrs) == pytest.approx(in_our_units, rel=1e-4)
