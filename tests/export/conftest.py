import pytest

from tests.export.catalogues import every_turn, random_history


@pytest.fixture(scope="session")
def turns(tmp_path_factory):
    return every_turn().write(tmp_path_factory.mktemp("turns") / "turns.duckdb")


@pytest.fixture(scope="session")
def history(tmp_path_factory):
    return random_history(1).write(tmp_path_factory.mktemp("history") / "history.duckdb")
