"""Two catalogues of the example run, as release 0.1.0 wrote them. Never write them anew."""

import lzma
import shutil
import tempfile
from pathlib import Path

import pytest

import hbt_db


@pytest.fixture(autouse=True)
def copies_of_the_test_alone(tmp_path_factory, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path_factory.getbasetemp()))


def unpack(name, folder):
    path = folder / f"{name}.duckdb"
    path.write_bytes(lzma.decompress(Path(__file__).with_name(f"{name}.duckdb.xz").read_bytes()))
    return path


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """Snapshots 0 to 23, with SUBFIND imported and matched, and sizes in 11 and 23. Do not write to it."""
    return unpack("whole", tmp_path_factory.mktemp("released"))


@pytest.fixture(scope="session")
def migrated(released):
    catalogue = hbt_db.open(shutil.copy(released, released.with_name("migrated.duckdb")))
    assert catalogue.migrate()
    return catalogue


@pytest.fixture
def half(tmp_path):
    """Snapshots 0 to 11."""
    return unpack("half", tmp_path)
