import shutil

import pytest

import hbt_db
from tests.measure.tracing import trace_hydro


@pytest.fixture(scope="session")
def traced_hydro(tmp_path_factory):
    return trace_hydro(tmp_path_factory.mktemp("hydro") / "traced.duckdb").path


@pytest.fixture(scope="session")
def measured_hydro(traced_hydro):
    """Read only."""
    catalogue = hbt_db.open(shutil.copy(traced_hydro, traced_hydro.with_name("measured.duckdb")))
    catalogue.measure(threads=2)
    return catalogue


@pytest.fixture
def hydro(traced_hydro, tmp_path):
    """Traced, not yet measured, and free to be changed."""
    return hbt_db.open(shutil.copy(traced_hydro, tmp_path / "it's a copy.duckdb"))
