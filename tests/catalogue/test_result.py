import numpy as np
import pytest

import hbt_db
from hbt_db.store.connection import writing

BIG = 2**64 - 1


@pytest.fixture(scope="module")
def result(universe):
    return universe.sql(
        "FROM (VALUES ($big::UBIGINT, '<b>', 1.5::REAL, [1, 2]), (NULL, 'x', 2.5, [])) t(id, text, x, list)",
        {"big": BIG},
    )


def test_a_large_id_beside_a_null_survives_every_form(result):
    assert result.fetchall() == list(result) == [(BIG, "<b>", 1.5, [1, 2]), (None, "x", 2.5, [])]
    assert result.arrow()["id"].to_pylist() == [BIG, None]
    assert result.numpy()["id"].tolist() == result.fetchnumpy()["id"].tolist() == [BIG, None]
    assert result["id"].dtype == np.uint64 and not np.ma.isMaskedArray(result["x"])
    assert result.pandas()["id"][0] == result.df()["id"][0] == result.fetchdf()["id"][0] == BIG
    with pytest.raises(KeyError, match="Choose from: id, text"):
        result["ID"]


def test_fetchone_advances_as_in_duckdb_and_sums_are_integers(universe):
    result = universe.sql("SELECT sum(i) AS total FROM range(4) AS t(i) GROUP BY i // 2 ORDER BY 1")
    assert [result.fetchone() for _ in range(3)] == [(1,), (5,), None]
    assert result["total"].dtype == np.int64 and len(result) == 2


def test_reprs_are_short_and_keep_text_as_text(universe, result):
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    lines = repr(universe.sql("FROM range(5000)")).splitlines()
    assert len(lines) < 30 and lines[-1] == "(5,000 rows, 20 shown)"


def test_a_catalogue_holds_no_lock_and_a_result_outlives_the_file(copy, tables):
    with hbt_db.open(copy) as catalogue:
        result = catalogue.sql("FROM events")
        with writing(copy) as connection:
            connection.execute("DELETE FROM events")
        with catalogue.connect() as connection:
            assert connection.sql("FROM events").fetchall() == []
    copy.unlink()
    assert len(result.numpy()["kind"]) == len(tables.events)


def test_a_long_list_is_shown_short(universe):
    assert "7, ... 100,000 in all]" in repr(universe.sql("SELECT range(100000) AS ids"))


def test_every_public_name_exists():
    assert all(getattr(hbt_db, name) for name in dir(hbt_db))
    with pytest.raises(AttributeError):
        hbt_db.close  # noqa: B018
