import shutil

import pytest

from hbt_db.analysis.importing import import_finder
from hbt_db.analysis.matching import match
from hbt_db.analysis.measuring.running import measure
from hbt_db.resources import EXAMPLE_RUN


@pytest.fixture
def catalogue(example_catalogue, tmp_path):
    return shutil.copy(example_catalogue, tmp_path / "it's a copy.duckdb")


@pytest.fixture(scope="session")
def compared(example_catalogue, tmp_path_factory):
    """The example with SUBFIND imported, and its last snapshots matched and measured. Read only."""
    path = shutil.copy(example_catalogue, tmp_path_factory.mktemp("compared") / "compared.duckdb")
    import_finder(path, EXAMPLE_RUN, finder="subfind")
    match(path, snapshots="21:23")
    measure(path, snapshots="22:23")
    return path


@pytest.fixture
def run_copy(tmp_path):
    """The example's last three snapshots and its trees, to be changed."""
    folder = tmp_path / "run"
    folder.mkdir()
    for path in [*EXAMPLE_RUN.glob("*_02[123].hdf5"), EXAMPLE_RUN / "trees.hdf5"]:
        shutil.copyfile(path, folder / path.name)
    return folder
