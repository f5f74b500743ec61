import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hbt_db
from tests.catalogue.universe import Universe, load_tables, store


@pytest.fixture(scope="session")
def universe(tmp_path_factory):
    return hbt_db.open(store(tmp_path_factory.mktemp("universe") / "universe.duckdb", Universe().tables))


@pytest.fixture(scope="session")
def tables(universe):
    return load_tables(universe.path)


@pytest.fixture
def copy(universe, tmp_path):
    return Path(shutil.copy(universe.path, tmp_path / "copy.duckdb"))


@pytest.fixture
def cli():
    """Runs the command line in a process of its own."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "hbt_db", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run
