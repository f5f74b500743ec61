import pytest

import hbt_db
from hbt_db.resources import EXAMPLE_RUN
from tests.story import Story


@pytest.fixture(scope="session")
def example_catalogue(tmp_path_factory):
    """The path of the traced example run. Copy it before writing."""
    path = tmp_path_factory.mktemp("example") / "example.duckdb"
    hbt_db.trace(EXAMPLE_RUN, path, threads=2)
    return path


@pytest.fixture
def story(tmp_path):
    return Story(tmp_path)
