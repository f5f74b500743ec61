import pytest

import hbt_db
from hbt_db.engine import step
from hbt_db.resources import EXAMPLE_RUN
from tests.cluster.external import ExternalCluster
from tests.cluster.runs import LATE
from tests.science import science_tables


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory, example_catalogue):
    """Two workers of two threads, for tests that leave them running. The example has compiled the kernels."""
    with ExternalCluster(tmp_path_factory.mktemp("cluster"), workers=2, threads=2) as cluster:
        yield cluster


@pytest.fixture
def output(tmp_path):
    return tmp_path / "spread.duckdb"


@pytest.fixture
def before_linking(monkeypatch):
    """Arrange for an action in the middle of a snapshot's step, the first time that it is reached."""
    actions = {}
    link = step.link

    def act_and_link(context, *arguments):
        actions.pop(context.epoch.number, lambda: None)()
        return link(context, *arguments)

    monkeypatch.setattr(step, "link", act_and_link)
    return actions


@pytest.fixture(scope="session")
def late_tables(tmp_path_factory):
    """What threads make of the example's last snapshots."""
    path = tmp_path_factory.mktemp("late") / "late.duckdb"
    hbt_db.trace(EXAMPLE_RUN, path, snapshots=LATE, threads=1)
    return science_tables(path)
