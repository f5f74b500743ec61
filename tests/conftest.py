import gc
import shutil
from functools import partial

import pytest

import hbt_db
from hbt_db.compare.importing import import_finder
from hbt_db.compare.matching import match
from hbt_db.measure.running import measure
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.store import drafting
from hbt_db.store.connection import writing
from hbt_db.store.schema.library import store_library
from tests.story import Story

gc.set_threshold(50_000)  # each full collection walks the objects of every library that any test has loaded


@pytest.fixture(scope="session", autouse=True)
def empty_catalogues_by_copying(tmp_path_factory):
    """Declaring tables and views would be half the time of most tests. Commands in subprocesses still do."""
    empty = tmp_path_factory.mktemp("empty") / "empty.duckdb"
    with writing(empty, create=True) as connection:
        store_library(connection)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(drafting, "write_empty_tables", partial(shutil.copyfile, empty))
        yield


@pytest.fixture(scope="session")
def example_catalogue(tmp_path_factory):
    """The path of the traced example run. Copy it before writing."""
    path = tmp_path_factory.mktemp("example") / "example.duckdb"
    hbt_db.trace(EXAMPLE_RUN, path, threads=2)
    return path


@pytest.fixture
def story(tmp_path):
    return Story(tmp_path)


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
