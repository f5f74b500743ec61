"""`Catalogue.connect`, and what a notebook hands to SQL."""

import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pytest

import hbt_db
from hbt_db.store.connection import writing

WRITER = "import duckdb, sys; duckdb.connect(sys.argv[1]).execute('DELETE FROM events')"


def test_a_kept_connection_locks_nobody_out_and_keeps_its_tables(copy, tables):
    connection = hbt_db.open(copy).connect()
    connection.sql("CREATE TEMP TABLE kept AS FROM events")
    connection.sql("CREATE TEMP VIEW live AS FROM events")
    connection.register("mine", pd.DataFrame({"track_id": [3, 4]}))
    for mistake in ("SELECT error('stop') FROM events", "CREATE TABLE t (a INT)", "BEGIN; FROM nowhere"):
        with pytest.raises(hbt_db.HbtError):
            connection.sql(mistake)
    connection.sql("BEGIN; FROM events")

    subprocess.run([sys.executable, "-c", WRITER, copy], check=True, timeout=120)
    with writing(copy) as writer:
        writer.execute("DELETE FROM tracks WHERE track_id > 3")

    assert len(connection.sql("FROM kept")) == len(tables.events) and len(connection.sql("FROM live")) == 0
    assert connection.sql("SELECT track_id FROM mine JOIN tracks USING (track_id)").fetchall() == [(3,)]
    connection.close()
    with pytest.raises(hbt_db.HbtError, match="closed"):
        connection.sql("FROM kept")


def test_a_block_gives_duckdbs_own_connection_and_frees_the_file_after(copy):
    wanted = pd.DataFrame({"track_id": [3, 4]})  # noqa: F841
    with pytest.raises(ZeroDivisionError), hbt_db.open(copy).connect() as connection:
        assert isinstance(connection, duckdb.DuckDBPyConnection)
        assert connection.sql("FROM wanted JOIN tracks USING (track_id)").count("*").fetchall() == [(1,)]
        raise ZeroDivisionError
    with writing(copy):
        pass
    with pytest.raises(AttributeError, match="with catalogue"):
        hbt_db.open(copy).connect().table("tracks")


def test_variables_join_but_hide_no_table(universe, tables):
    hosts = pd.DataFrame({"track_id": [3, 4]})
    as_arrow = universe.sql("FROM tracks LIMIT 2").arrow()  # noqa: F841
    as_result = universe.sql("FROM tracks LIMIT 3")  # noqa: F841
    frame = hosts  # noqa: F841
    for asker in (universe, universe.connect()):
        assert len(asker.sql("FROM frame JOIN tracks USING (track_id)")) == 1
        assert len(asker.sql("FROM as_arrow, as_result AS a, as_result AS b")) == 18
        assert len(asker.sql("FROM hosts")) == len(tables.hosts)


def test_a_temporary_table_of_one_call_is_said_to_be_gone(universe):
    with pytest.warns(hbt_db.HbtWarning, match="connect"):
        universe.sql("CREATE TEMP TABLE t AS SELECT 1")
    assert universe.sql("CREATE TEMP TABLE t AS SELECT 1; FROM t").fetchall() == [(1,)]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (np.uint64(2**64 - 1), 2**64 - 1),
        (np.float32(0.1), 0.10000000149011612),
        (np.True_, True),
        (np.array(3), 3),
        (np.ma.masked, None),
        (np.ma.array([1, 2], mask=[False, True]), [1, None]),
        ([np.int32(1), np.int8(2)], [1, 2]),
        (pd.Series([1.5, 2.5]), [1.5, 2.5]),
    ],
    ids=repr,
)
def test_numpy_values_are_parameters(universe, given, expected):
    assert universe.sql("SELECT ?", [given]).fetchall() == [(expected,)]
    assert universe.sql("SELECT $x", {"x": given}).fetchall() == [(expected,)]


def test_a_result_feeds_the_next_query(universe):
    row = universe.sql("FROM subhaloes LIMIT 5").numpy()
    assert len(universe.sql("FROM tracks WHERE track_id IN ?", [row["track_id"]])) == 5
    assert len(universe.sql("FROM tracks WHERE track_id IN (?, ?)", row["track_id"][:2])) == 2
    assert len(universe.sql("FROM subhaloes WHERE v_max = ?", [row["v_max"][0]])) > 0
    assert len(universe.query("progenitors", track_id=row["track_id"][0], snapshot=row["snapshot"][0])) == 1
