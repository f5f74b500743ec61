import pytest

from hbt_db.engine.host import batching
from tests.cluster.external import ExternalCluster


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory, example_catalogue):
    """Two workers of two threads, for tests that leave them running. The example has compiled the kernels."""
    with ExternalCluster(tmp_path_factory.mktemp("cluster"), workers=2, threads=2) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """The example would else be one task."""
    monkeypatch.setattr(batching, "SMALLEST_BATCH", 1000)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "spread.duckdb"
