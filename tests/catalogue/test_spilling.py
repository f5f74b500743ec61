"""Indexing, checking and queries within a memory limit that their working data exceeds."""

import duckdb
import pyarrow.parquet as pq
import pytest

import hbt_db
from hbt_db.store.connection import reading, writing
from hbt_db.store.index import rebuild_index
from tests.catalogue.large import build_large

LIMIT = "60MB"
SORT = "FROM subhaloes AS s, range(2) ORDER BY hash(track_id, snapshot, range)"


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    path = build_large(tmp_path_factory.mktemp("large") / "large.duckdb", 200_000, wide=1000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HBT_DB_MEMORY_LIMIT", LIMIT)
        with writing(path) as connection:
            rebuild_index(connection)
        path.parent.chmod(0o555)
        yield hbt_db.open(path)


@pytest.mark.slow
def test_the_index_is_sound_and_queries_answer(large):
    assert large.check() == []
    quality = large.query("tree_quality")
    assert (
        dict(zip(quality["measure"], quality["value"], strict=True))["tracks"]
        == large.info()["rows"]["tracks"]
    )


def test_a_result_larger_than_memory_is_streamed_to_a_file(large, cli, tmp_path):
    with reading(large.path) as connection, pytest.raises(duckdb.OutOfMemoryException):
        connection.execute(f"SET temp_directory = ''; CREATE TEMP TABLE sorted AS {SORT}")
    assert cli("sql", large.path, SORT, "-o", tmp_path / "all.parquet").stderr == ""
    assert pq.read_metadata(tmp_path / "all.parquet").num_rows == 2 * large.info()["rows"]["subhaloes"]
    assert list(large.path.parent.iterdir()) == [large.path]


def test_a_limit_that_is_no_size_is_refused(universe, monkeypatch):
    monkeypatch.setenv("HBT_DB_MEMORY_LIMIT", "plenty")
    with pytest.raises(hbt_db.HbtError, match="like 4GB"):
        universe.info()
