import shutil

import pytest

import hbt_db


@pytest.fixture(scope="session")
def example(example_catalogue, tmp_path_factory):
    """The example run with its orbits measured. Copy it before writing."""
    catalogue = hbt_db.open(shutil.copy(example_catalogue, tmp_path_factory.mktemp("orbits")))
    catalogue.measure(only="infalls")
    return catalogue
