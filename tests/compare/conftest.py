import shutil

import pytest

from hbt_db.compare.converting import convert
from hbt_db.resources import EXAMPLE_RUN


@pytest.fixture
def run_copy(tmp_path):
    """The example's last three snapshots and its trees, to be changed."""
    folder = tmp_path / "run"
    folder.mkdir()
    for path in [*EXAMPLE_RUN.glob("*_02[123].hdf5"), EXAMPLE_RUN / "trees.hdf5"]:
        shutil.copyfile(path, folder / path.name)
    return folder


@pytest.fixture(scope="session")
def converted(tmp_path_factory):
    """The example's SUBFIND trees and catalogues, converted. Read only."""
    return convert(EXAMPLE_RUN, tmp_path_factory.mktemp("converted") / "converted.duckdb")
