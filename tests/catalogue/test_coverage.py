"""What is not covered is brought up to date or refused, whatever the SQL looks like."""

import shutil

import duckdb
import pytest

import hbt_db
from hbt_db import HbtError, HbtWarning
from hbt_db.resources import EXAMPLE_HYDRO_RUN
from hbt_db.store.connection import transaction, writing
from hbt_db.store.coverage import record
from hbt_db.store.index import rebuild_index, update_index
from tests.catalogue.universe import NUMBERS

TREES = [
    'SELECT DISTINCT t.* FROM subhaloes s, main."tracks" t WHERE s.track_id = t.track_id ORDER BY ALL',
    "FROM tree_nodes",
    "FROM mergers ORDER BY ALL",
    "FROM progenitors(5)",
    "SELECT snapshot, track_id, m_infall FROM mock_haloes ORDER BY ALL",
]


def index_only_up_to(path, last):
    """As a trace leaves it that is killed in an extension."""
    later = {
        "snapshots": "snapshot",
        "subhaloes": "snapshot",
        "events": "snapshot",
        "links": "descendant_snapshot",
    }
    with writing(path) as connection, transaction(connection):
        for table, column in later.items():
            connection.execute(f"CREATE TEMP TABLE later_{table} AS FROM {table} WHERE {column} > {last}")
            connection.execute(f"DELETE FROM {table} WHERE {column} > {last}")
        rebuild_index(connection)
        for table in later:
            connection.execute(f"INSERT INTO {table} FROM later_{table}")


@pytest.mark.parametrize("last", [NUMBERS[0], NUMBERS[7], NUMBERS[-2]])
def test_trees_that_lag_are_completed_for_a_reader_and_then_by_a_writer(copy, universe, last):
    index_only_up_to(copy, last)
    catalogue = hbt_db.open(copy)
    expected = [universe.sql(sql).fetchall() for sql in TREES]
    with catalogue.connect() as connection:
        assert [connection.sql(sql).fetchall() for sql in TREES] == expected
    assert not catalogue.info()["indexed"]
    with pytest.raises(HbtError, match="would stand in"):
        catalogue.sql(f"ATTACH '{universe.path}' AS b (READ_ONLY); FROM b.tree_nodes")
    with duckdb.connect(copy, read_only=True) as plain, pytest.raises(duckdb.Error, match="not numbered yet"):
        plain.sql("FROM tree_nodes").fetchall()

    with writing(copy) as connection, transaction(connection):
        update_index(connection)
    with duckdb.connect(copy, read_only=True) as plain:
        assert [plain.sql(sql).fetchall() for sql in TREES] == expected


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """Measured up to snapshot 26, and traced to 31."""
    path = tmp_path_factory.mktemp("extended") / "cat.duckdb"
    hbt_db.trace(EXAMPLE_HYDRO_RUN, path, snapshots="21:26", threads=1).measure(threads=1)
    return hbt_db.trace(EXAMPLE_HYDRO_RUN, path, snapshots="21:31", threads=1)


def test_named_queries_use_measured_snapshots_or_are_refused(extended):
    result = extended.query("stellar_to_halo_mass")
    assert result.snapshot == 26 and result["median_m_star"].max() > 0
    for name, given in [
        ("stellar_to_halo_mass", {"snapshot": 31}),
        ("galaxy_mergers", {}),
        ("infall_circularities", {}),
    ]:
        with pytest.raises(HbtError, match="hbt-db measure"):
            extended.query(name, **given)


def test_sql_of_any_shape_hears_of_what_is_not_measured(extended, tmp_path):
    copy = hbt_db.open(shutil.copy(extended.path, tmp_path))
    with duckdb.connect(copy.path) as plain:
        plain.execute("CREATE VIEW stars AS FROM galaxies; CREATE VIEW arrivals AS FROM infalls")
    with pytest.warns(HbtWarning, match="galaxies have not been measured in snapshot 31"):
        copy.sql("CREATE TEMP TABLE mine AS FROM stars WHERE snapshot = 31; FROM mine")
    with pytest.raises(HbtError, match="up to snapshot 26"):
        copy.sql("SELECT count(*) FROM arrivals")
    with pytest.raises(HbtError, match="up to snapshot 26"), copy.connect() as connection:
        connection.sql("FROM subhaloes LEFT JOIN passages USING (track_id)").fetchall()


def test_check_info_and_exports_name_what_lags(extended, tmp_path, cli):
    with pytest.warns(HbtWarning, match="the last snapshot lacks .*galaxies"):
        assert extended.check() == []
    assert "snapshots 21,26; hbt-db measure adds" in cli("info", extended.path).stdout
    with pytest.warns(HbtWarning, match="Leaving out"):
        names = {file.stem for file in extended.export("parquet", tmp_path / "out").files}
    assert "galaxies" in names and "infalls" not in names


@pytest.mark.parametrize(
    ("rows", "lacking"),
    [
        ("sizes WHERE snapshot = 9", 9),
        ("sizes WHERE snapshot = 9 AND distance > 0", 9),
        ("sizes WHERE snapshot IN (7, 22)", 7),
        ("subhaloes LEFT JOIN (FROM sizes) USING (snapshot) WHERE snapshot BETWEEN 2 AND 4", 4),
        ("sizes", 21),
        ("sizes WHERE snapshot = 22 AND finder = 'nobody'", "nobody"),
        ("sizes WHERE snapshot = 22", None),
        ("sizes JOIN subhaloes USING (snapshot) WHERE snapshot = snapshot_at(0) AND finder = 'hbt-db'", None),
    ],
)
def test_sql_hears_of_an_earlier_snapshot_that_was_never_measured(copy, rows, lacking, recwarn):
    with writing(copy) as connection:
        connection.execute("UPDATE sizes SET snapshot = 22; DELETE FROM measured")
        record(connection, "sizes", [22], 1)
    hbt_db.open(copy).sql(f"SELECT count(*) FROM {rows}")
    said = [str(each.message) for each in recwarn if each.category is HbtWarning]
    words = "nobody's sizes" if lacking == "nobody" else f"measured in snapshot {lacking}, only in 22"
    assert [words in message for message in said] == [True] * bool(lacking)
